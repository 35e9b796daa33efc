"""Create Appeal, beside three baselines that make its two DynamoDB calls and nothing else."""

import io
import json
import math
import statistics
import sys
import time
import zipfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import boto3

from report import report, report_ratio
from rig import OURS, Endpoint, Function, Json, Server, start_ours
from seed import request, someone

STOCK = "target/stock/lambda/stock/bootstrap"
FLOOR = "target/lambda/floor/bootstrap"
COLD_STARTS, WARM_BLOCKS, BLOCK = 41, 15, 40

Start = Callable[[], Function]


def create(function: Function, resources: int = 1) -> Json:
    return function.call(someone(), "POST", "/appeals", request(list(range(resources))))


def cache_read(call: Json) -> str | list[Json]:
    """The keys of a transactional read, or the partition of a query."""
    if "TransactItems" in call:
        return [action["Get"]["Key"] for action in call["TransactItems"]]
    (partition,) = call["ExpressionAttributeValues"].values()
    return str(partition["S"])


def contenders(endpoint: Endpoint) -> dict[str, Start]:
    """The baselines replay what one real create read, wrote and answered. The floor also fills a cache."""
    with closing(start_ours(endpoint)) as ours:
        endpoint.calls.clear()
        create(ours)
        cache_reads = [cache_read(json.loads(call)) for call in endpoint.calls[1:-1]]
        answer = create(ours)
    read, write = map(json.loads, endpoint.calls[-2:])
    items = [action["Put"]["Item"] for action in write["TransactItems"]]
    keys = read["RequestItems"]["appeals"]["Keys"]
    calls = json.dumps({"keys": keys, "cache_reads": cache_reads, "items": items, "answer": answer})
    authority = str(endpoint.certificates.authority)
    bundle = str(endpoint.certificates.bundle)
    settings = {
        "STOCK_CALLS": calls,
        "SSL_CERT_FILE": bundle,
        "AWS_CA_BUNDLE": bundle,
        "PYTHONPATH": "benches",
    }
    return {
        "ours": lambda: start_ours(endpoint),
        "floor": lambda: Function([FLOOR], endpoint, {**settings, "APPEALS_CA_FILE": authority}),
        "rust": lambda: Function([STOCK], endpoint, settings),
        "python": lambda: Function(
            [sys.executable, "-m", "awslambdaric", "stock.handler"], endpoint, settings
        ),
    }


def cold_starts(starts: dict[str, Start]) -> None:
    times = defaultdict(list)
    for _ in range(COLD_STARTS):
        for name, start in starts.items():
            with closing(start()) as function:
                create(function)
                times[name].append(time.perf_counter() - function.started)
    report_ratio("cold start, of stock Rust's", times["ours"], times["rust"], 0.22)
    report_ratio("cold start, of the floor's", times["ours"], times["floor"], 1.15)
    report_ratio("cold start, of Python's", times["ours"], times["python"], 0.1)


def warm_creates(starts: dict[str, Start], endpoint: Endpoint) -> None:
    with ExitStack() as stack:
        running = {name: stack.enter_context(closing(start())) for name, start in starts.items()}
        cases = [*((name, 1) for name in running), ("ours", 20)]
        cpu = defaultdict(list)
        for _ in range(WARM_BLOCKS):
            for name, resources in cases:
                function, count = running[name], BLOCK if resources == 1 else BLOCK // 8
                create(function, resources)
                before = function.cpu_seconds()
                for _ in range(count):
                    create(function, resources)
                cpu[name, resources].append((function.cpu_seconds() - before) / count)
        report_ratio("CPU of a warm create, of stock Rust's", cpu["ours", 1], cpu["rust", 1], 0.7)
        report_ratio("CPU of a warm create, of the floor's", cpu["ours", 1], cpu["floor", 1], 1.3)
        print(f"Python's warm create takes {statistics.median(cpu['python', 1]) * 1000:.2f} ms of CPU")
        report_ratio("CPU for 20 resources, of that for one", cpu["ours", 20], cpu["ours", 1], 10)
        for resources in (1, 20):
            endpoint.calls.clear()
            create(running["ours"], resources)
            report(f"round trips for {resources}", len(endpoint.calls), 2)
        rust, python = (running[name].peak_bytes() / 1e6 for name in ("rust", "python"))
        report(
            "peak memory in MB",
            running["ours"].peak_bytes() / 1e6,
            16,
            f"stock Rust {rust:.1f}, Python {python:.1f}",
        )


def write_units(server: Server) -> None:
    """Each started KB is billed: twice in a transaction, and once more for each index that holds the item."""
    person = someone()
    appeal = server.call(person, "POST", "/appeals", request([0]))["appeals"][0]["id"]
    session = boto3.Session("made-up", "made-up", region_name="us-east-1")
    table = session.client("dynamodb", endpoint_url=f"http://{server.dynamodb}")

    def partition(key: str) -> list[Json]:
        query = {"KeyConditionExpression": "pk = :pk", "ExpressionAttributeValues": {":pk": {"S": key}}}
        return list(table.query(TableName="appeals", **query)["Items"])

    def units(item: Json, names: Any) -> int:
        return math.ceil(sum(len(name) + len(*item[name].values()) for name in names) / 1024)

    while sum(item["type"]["S"] == "inbox" for item in partition(f"APPEAL#{appeal}")) < 2:
        time.sleep(0.1)
    total = 0
    for item in partition(f"APPEAL#{appeal}") + partition(f"ACCOUNT#{person}"):
        total += units(item, item) * (1 if item["type"]["S"] == "inbox" else 2)
        total += sum(
            units(item, ["pk", "sk", "order", "row", "format", name])
            for name in item
            if name.startswith("list")
        )
    report("write units of a pending two-step appeal", total, 22)


def zip_size() -> None:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(OURS)
    binary = Path(OURS).read_bytes()
    assert b"SQLite format 3" not in binary and b"--dry-run" not in binary, (
        "the engine or the command line is inside"
    )
    report("zip in MB", packed.tell() / 1e6, 6)
