"""The function with what AWS puts around it: the table's stream, the bus's rules and a one-minute schedule.

As in Lambda, an invocation takes an idle process, or starts a new one.
"""

import json
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rig import ADMIN, OURS, PORTAL, Certificates, Endpoint, Function, Handler, Json, Server, listen

# Lambda reads a stream four times a second.
STREAM_POLL, STREAM_BATCH, BUS_DELAY, SWEEP_EVERY = 0.25, 100, 0.2, 60


def task_for(entry: Json) -> Json | None:
    """The rules of template.yaml."""
    match entry["Source"], entry["DetailType"]:
        case "appeals.sweep", "sweep.follow_up":
            return {"task": "follow_up"}
        case "appeals.sweep", _:
            return {"task": "sweep", "shard": json.loads(entry["Detail"])["shard"]}
    return None


class Stack:
    def __init__(self, data: Path, certificates: Certificates, center_url: str) -> None:
        # When each grant was first stored with each `status_in_provider`, by account, resource and status.
        self.status_times: dict[tuple[str, str, str], float] = {}
        self.failures: list[Json] = []
        self.functions: list[Function] = []
        self.idle: queue.LifoQueue[Function] = queue.LifoQueue()
        self.items: dict[str, Json] = {}
        self.records: list[Json] = []
        self.lock, self.closed = threading.Lock(), threading.Event()
        self.server = Server(data, ["--no-background"])
        self.endpoint = Endpoint(self.server, certificates, self.watch)
        stack = self

        class Bus(Handler):
            def do_POST(self) -> None:
                entries = json.loads(self.body())["Entries"]
                for task in filter(None, map(task_for, entries)):
                    stack.start_task(task, BUS_DELAY)
                self.reply(200, {}, json.dumps({"Entries": [{"EventId": "1"}] * len(entries)}).encode())

        self.settings = {
            "APPEALS_TABLE": "appeals",
            "APPEALS_CA_FILE": str(certificates.authority),
            "APPEALS_TRUSTED_SIGNERS": PORTAL,
            "APPEALS_ADMINS": ADMIN,
            "APPEALS_EVENT_BUS": "appeals",
            "AWS_ENDPOINT_URL_EVENTBRIDGE": f"http://127.0.0.1:{listen(Bus)}",
            "AWS_ENDPOINT_URL_SSO_ADMIN": center_url,
            "AWS_ENDPOINT_URL_IDENTITYSTORE": center_url,
        }
        self.repeat(STREAM_POLL, self.deliver_stream)
        self.repeat(SWEEP_EVERY, lambda: self.start_task({"task": "sweep"}, 0))

    def repeat(self, pause: float, action: Callable[[], None]) -> None:
        def run() -> None:
            while not self.closed.wait(pause):
                action()

        threading.Thread(target=run, daemon=True).start()

    @contextmanager
    def instance(self) -> Iterator[Function]:
        try:
            function = self.idle.get_nowait()
        except queue.Empty:
            function = Function([OURS], self.endpoint, self.settings, timeout=60)
            self.functions.append(function)
        yield function
        self.idle.put(function)

    def call(self, person: str, method: str, target: str, body: Json) -> Json:
        with self.instance() as function:
            return function.call(person, method, target, body)

    def invoke(self, event: Json) -> None:
        if self.closed.is_set():
            return
        with self.instance() as function:
            answer = function.invoke(event)
        if answer.get("errorType") or answer.get("batchItemFailures"):
            self.failures.append(answer)

    def start_task(self, task: Json, delay: float) -> None:
        timer = threading.Timer(delay, self.invoke, [task])
        timer.daemon = True
        timer.start()

    def watch(self, request: bytes, status: int, _: bytes) -> None:
        """Adds a stream record for each appeal and grant that a transaction has written."""
        actions = json.loads(request).get("TransactItems", []) if status == 200 else []
        items = [action["Put"]["Item"] for action in actions if "Put" in action]
        with self.lock:
            for item in (item for item in items if item["type"]["S"] in ("appeal", "grant")):
                change = {"SequenceNumber": str(time.monotonic_ns()), "NewImage": item}
                if old := self.items.get(item["pk"]["S"]):
                    change["OldImage"] = old
                self.items[item["pk"]["S"]] = item
                self.records.append({"dynamodb": change})
                body = json.loads(item["body"]["S"])
                if reached := body.get("status_in_provider"):
                    key = (body["account"]["id"], body["resource"]["id"], reached)
                    self.status_times.setdefault(key, time.time())

    def deliver_stream(self) -> None:
        """One batch at a time, as for one shard."""
        with self.lock:
            batch, self.records = self.records[:STREAM_BATCH], self.records[STREAM_BATCH:]
        if batch:
            self.invoke({"Records": batch})

    def close(self) -> None:
        self.closed.set()
        for function in self.functions:
            function.close()
        self.server.close()
