"""What a function runs against, all on loopback: a table, TLS in front of it, and a Lambda Runtime API."""

import http.client
import json
import os
import queue
import socket
import ssl
import subprocess
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import certifi

Json = dict[str, Any]
# With BENCH_BINARIES=target/debug, a figure that only counts can be taken without a release build.
BINARIES = os.environ.get("BENCH_BINARIES")
APPEALS = f"{BINARIES or 'target/release'}/appeals"
OURS = f"{BINARIES}/appeals-lambda" if BINARIES else ".aws-sam/build/Function/bootstrap"
PORTAL = "arn:aws:iam::111122223333:role/portal"
ADMIN = "admin@example.com"
FUNCTION_ARN = "arn:aws:lambda:us-east-1:111122223333:function:bench"
MADE_UP_ACCOUNT = {
    "AWS_REGION": "us-east-1",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_ACCESS_KEY_ID": "made-up",
    "AWS_SECRET_ACCESS_KEY": "made-up",
    "AWS_EC2_METADATA_DISABLED": "true",
}
FEDERATION = {"type": "external_account", "audience": "//iam.googleapis.com/projects/1"}
SECRETS = {
    "APPEALS_SECRET_HOOK": "whsec_" + "A" * 32,
    "APPEALS_SECRET_GOOGLE": json.dumps(FEDERATION),
}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = 1 << 16

    def body(self) -> bytes:
        return self.rfile.read(int(self.headers.get("content-length", 0)))

    def reply(self, status: int, headers: dict[str, str], body: bytes) -> None:
        self.send_response(status)
        for name, value in {**headers, "content-length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def handle(self) -> None:
        # Functions are killed when they are done with.
        with suppress(OSError):
            super().handle()

    def log_message(self, *_: Any) -> None:
        pass


def listen(
    handler: type[Handler], wrap: Callable[[socket.socket], socket.socket] = lambda plain: plain
) -> int:
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    server.socket = wrap(server.socket)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port


def peak_bytes(pid: int) -> int:
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])


class Certificates:
    """A throwaway authority, and an RSA certificate for 127.0.0.1."""

    def __init__(self, folder: Path) -> None:
        self.authority, self.bundle = folder / "authority.pem", folder / "bundle.pem"
        new = "openssl req -x509 -newkey rsa:2048 -nodes -days 2"
        signed = "-CA authority.pem -CAkey authority.key"
        leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
        for command in (
            f"{new} -subj /CN=bench -keyout authority.key -out authority.pem -addext keyUsage=keyCertSign",
            f"{new} -subj /CN=table -keyout table.key -out table.pem {signed} {leaf}",
        ):
            subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        # Every contender trusts Mozilla's roots and this one. Ours has the former compiled in.
        self.bundle.write_text(certifi.contents() + self.authority.read_text())
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(folder / "table.pem", folder / "table.key")


class Server:
    """`appeals serve`: the embedded engine, and unless a flag says otherwise the stream and the sweep."""

    def __init__(self, data: Path, flags: Sequence[str] = ()) -> None:
        ports = ["--listen", "127.0.0.1:0", "--dynamodb-listen", "127.0.0.1:0"]
        command = [APPEALS, "serve", "--data", str(data), "--admin", ADMIN, *ports, *flags]
        self.process = subprocess.Popen(
            command, env=SECRETS, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )
        assert self.process.stderr
        self.dynamodb, self.api = (self.process.stderr.readline().split("//")[1].strip() for _ in range(2))

    def call(self, person: str, method: str, path: str, body: Json | None = None) -> Json:
        connection = http.client.HTTPConnection(self.api)
        connection.request(method, f"/api/v1beta1{path}", json.dumps(body), {"x-auth-email": person})
        response = connection.getresponse()
        answer: Json = json.load(response)
        assert response.status == 200, answer
        return answer

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


class Browser:
    """One person, signed in to a server's page."""

    def __init__(self, server: Server, person: str) -> None:
        self.connection = http.client.HTTPConnection(server.api)
        headers = {"origin": f"http://{server.api}", "content-type": "application/x-www-form-urlencoded"}
        self.connection.request("POST", "/ui/sign-in", f"email={person}", headers)
        response = self.connection.getresponse()
        response.read()
        self.cookie = response.headers["set-cookie"].split(";")[0]

    def get(self, target: str) -> str:
        self.connection.request("GET", target, headers={"cookie": self.cookie})
        response = self.connection.getresponse()
        assert response.status == 200, (target, response.status)
        return response.read().decode()


class Endpoint:
    """A server's DynamoDB behind TLS. It keeps each request's body, and shows each exchange to `watch`."""

    def __init__(
        self,
        server: Server,
        certificates: Certificates,
        watch: Callable[[bytes, int, bytes], None] = lambda request, status, answer: None,
    ) -> None:
        self.certificates = certificates
        self.calls: list[bytes] = []
        calls = self.calls

        class Relay(Handler):
            def setup(self) -> None:
                super().setup()
                self.engine = http.client.HTTPConnection(server.dynamodb)

            def do_POST(self) -> None:
                request = self.body()
                calls.append(request)
                self.engine.request("POST", "/", request, dict(self.headers))
                answer = self.engine.getresponse()
                body = answer.read()
                watch(request, answer.status, body)
                self.reply(answer.status, {"content-type": "application/x-amz-json-1.0"}, body)

        port = listen(Relay, lambda plain: certificates.context.wrap_socket(plain, server_side=True))
        self.url = f"https://127.0.0.1:{port}"


class Function:
    """One execution environment."""

    def __init__(
        self, command: list[str], endpoint: Endpoint, settings: dict[str, str], timeout: int = 29
    ) -> None:
        self.timeout = timeout
        events: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        answers: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.events, self.answers = events, answers

        class RuntimeApi(Handler):
            def do_GET(self) -> None:
                event = events.get()
                headers = {
                    "lambda-runtime-aws-request-id": str(uuid.uuid4()),
                    "lambda-runtime-deadline-ms": str(int((time.time() + timeout) * 1000)),
                    "lambda-runtime-invoked-function-arn": FUNCTION_ARN,
                    "content-type": "application/json",
                }
                self.reply(200, headers, event)

            def do_POST(self) -> None:
                answers.put(self.body())
                self.reply(202, {}, b"")

        environment = {
            **MADE_UP_ACCOUNT,
            "AWS_ENDPOINT_URL": endpoint.url,
            "AWS_LAMBDA_RUNTIME_API": f"127.0.0.1:{listen(RuntimeApi)}",
            "AWS_LAMBDA_FUNCTION_NAME": "bench",
            "AWS_LAMBDA_FUNCTION_MEMORY_SIZE": "128",
            "AWS_LAMBDA_FUNCTION_VERSION": "1",
            **settings,
        }
        self.started = time.perf_counter()
        self.process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)

    def call(self, person: str, method: str, target: str, body: Json | None = None) -> Json:
        path, _, query = f"/v1beta1{target}".partition("?")
        signer = {"userArn": "arn:aws:sts::111122223333:assumed-role/portal/bench"}
        context = {
            "requestId": "bench",
            "stage": "$default",
            "http": {"method": method, "path": path},
            "authorizer": {"iam": signer},
        }
        event = {
            "version": "2.0",
            "rawPath": path,
            "rawQueryString": query,
            "headers": {"x-auth-email": person, "host": "example.com"},
            "requestContext": context,
            "body": json.dumps(body),
        }
        answer = self.invoke(event)
        assert answer.get("statusCode") == 200, answer
        parsed: Json = json.loads(answer["body"])
        return parsed

    def invoke(self, event: Json) -> Json:
        self.events.put(json.dumps(event).encode())
        answer: Json = json.loads(self.answers.get(timeout=self.timeout + 1))
        return answer

    def cpu_seconds(self) -> float:
        threads = Path(f"/proc/{self.process.pid}/task").iterdir()
        return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9

    def peak_bytes(self) -> int:
        return peak_bytes(self.process.pid)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


def start_ours(endpoint: Endpoint, more: dict[str, str] | None = None) -> Function:
    """Slack is on and has no token, so it is never called. Mail waits for a sweep, and none is sent."""
    settings = {
        "APPEALS_TABLE": "appeals",
        "APPEALS_CA_FILE": str(endpoint.certificates.authority),
        "APPEALS_TRUSTED_SIGNERS": PORTAL,
        "APPEALS_PUBLIC_URL": "https://access.example.com",
        "APPEALS_OIDC_ISSUER": endpoint.url,
        "APPEALS_OIDC_CLIENT_ID": "appeals",
        "APPEALS_ALLOWED_DOMAINS": "example.com",
        "APPEALS_SLACK": "true",
        "APPEALS_MAIL_FROM": "appeals@example.com",
    }
    return Function([OURS], endpoint, {**settings, **SECRETS, **(more or {})})
