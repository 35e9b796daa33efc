"""What a create costs among many people and groups, beside the same among few."""

import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path

from report import report, report_ratio
from rig import ADMIN, Certificates, Endpoint, Server, start_ours
from seed import request, resource_id

# People and groups.
FEW, MANY = (10, 2), (20_000, 500)
# Each of the first ten people requests each resource once.
ASKERS, RESOURCES = 10, 20


def person(number: int) -> str:
    return f"person-{number}@example.com"


def fill(server: Server, people: int, groups: int) -> None:
    """The policy uses groups in each way: for eligibility, in an expression and as approvers."""
    members = {"leads": range(2), "team-0": range(people // (groups - 1))}
    for number in range(1, groups - 1):
        members[f"team-{number}"] = range(
            number * people // (groups - 1), (number + 1) * people // (groups - 1)
        )
    for name, numbers in members.items():
        server.call(ADMIN, "PUT", f"/groups/{name}", {"members": [person(number) for number in numbers]})
    when = '"team-0" in $appeal.account_groups'
    steps = [{"name": "lead", "strategy": "manual", "approvers": ["group:leads"], "when": when}]
    server.call(ADMIN, "POST", "/policies", {"id": "teams", "steps": steps})
    roles = [{"id": "viewer", "eligible": ["group:team-0"]}]
    kinds = [{"type": "dataset", "policy": {"id": "teams"}, "roles": roles}]
    server.call(ADMIN, "POST", "/providers", {"type": "bigquery", "urn": "teams", "resources": kinds})
    for number in range(RESOURCES):
        own = {"id": resource_id(number), "type": "dataset", "urn": f"dataset-{number}"}
        server.call(
            ADMIN, "POST", "/resources", {"provider_type": "bigquery", "provider_urn": "teams", **own}
        )


def creates_among_many(folder: Path, certificates: Certificates) -> None:
    with ExitStack() as stack:
        functions, endpoints = {}, {}
        for size in (FEW, MANY):
            data = Path(tempfile.mkdtemp(dir=folder)) / "table.db"
            server = stack.enter_context(closing(Server(data, ["--no-background"])))
            fill(server, *size)
            endpoints[size] = Endpoint(server, certificates)
            functions[size] = stack.enter_context(closing(start_ours(endpoints[size])))
            functions[size].call(person(0), "POST", "/appeals?dry_run=true", request([0]))
            endpoints[size].calls.clear()
        times = defaultdict(list)
        for number in range(ASKERS * RESOURCES):
            for size, function in functions.items():
                started = time.perf_counter()
                function.call(person(number % ASKERS), "POST", "/appeals", request([number // ASKERS]))
                times[size].append(time.perf_counter() - started)
        report_ratio("a create among 20,000 people, of one among ten", times[MANY], times[FEW], 1.1)
        report("its round trips", len(endpoints[MANY].calls) / len(times[MANY]), 2)
