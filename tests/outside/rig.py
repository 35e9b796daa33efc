"""What the checks in this folder share: calls on loopback, and a running `appeals serve`."""

import json
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Json = dict[str, Any]

BINARY = "target/debug/appeals"
ADMIN = "admin@example.com"
PATIENCE_SECONDS = 60

without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def send(url: str, body: str | None, headers: dict[str, str]) -> tuple[int, str]:
    request = urllib.request.Request(url, body.encode() if body is not None else None, headers)
    try:
        with without_proxy.open(request, timeout=PATIENCE_SECONDS) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def call(url: str, body: Json | None, headers: dict[str, str]) -> Json:
    status, text = send(
        url, json.dumps(body) if body else None, {"content-type": "application/json", **headers}
    )
    assert status == 200, (url, status, text)
    answer: Json = json.loads(text)
    return answer


def wait_for(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        assert time.monotonic() < deadline, f"never saw {what}"
        time.sleep(0.1)


def api(url: str, caller: str, method: str, path: str, body: Json | None = None) -> Json:
    data = json.dumps(body).encode()
    request = urllib.request.Request(
        f"{url}/api/v1beta1{path}", data, {"x-auth-email": caller}, method=method
    )
    with without_proxy.open(request, timeout=PATIENCE_SECONDS) as response:
        answer: Json = json.load(response)
    return answer


@contextmanager
def serving(flags: list[str], secrets: dict[str, str], admin: str | None = ADMIN) -> Iterator[str]:
    """Gives the API's address. Each secret is named as its variable is, without the prefix."""
    command = [BINARY, "serve", "--listen", "127.0.0.1:0", *(["--admin", admin] if admin else []), *flags]
    environment = {f"APPEALS_SECRET_{name}": value for name, value in secrets.items()}
    environment["AWS_EC2_METADATA_DISABLED"] = "true"
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stderr
            line = process.stderr.readline()
            assert line.startswith("The API is at "), line
            yield line.split()[-1]
        finally:
            process.kill()
