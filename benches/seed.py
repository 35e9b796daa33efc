"""Fills a table through the command line and the API, as a team would."""

import json
import subprocess
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from rig import ADMIN, APPEALS, Json, Server

# The one person whose inbox is measured. It holds the same ten appeals in a table of any size.
WATCHER = "watcher@example.com"
INBOX = 10


@dataclass(frozen=True)
class Size:
    policies: int
    resources: int
    appeals: int


def someone() -> str:
    return f"person-{uuid.uuid4().hex[:8]}@example.com"


def resource_id(number: int) -> str:
    return str(uuid.UUID(int=number + 1, version=4))


def request(numbers: list[int], role: str = "viewer") -> Json:
    entries = [
        {"id": resource_id(number), "role": role, "options": {"duration": "24h"}} for number in numbers
    ]
    return {"description": "Quarterly report", "resources": entries}


def catalog(size: Size) -> list[Json]:
    """Each policy has two manual steps, and a provider of its own that puts grants in place by a webhook."""
    lead = f'$appeal.role == "auditor" ? "{WATCHER}" : "group:leads"'
    steps = [
        {"name": name, "strategy": "manual", "approvers": [approver], "dont_allow_self_approval": True}
        for name, approver in (("lead", lead), ("owner", "$appeal.resource.details.owner"))
    ]
    roles = [{"id": role, "permissions": ["READER"]} for role in ("viewer", "editor", "auditor")]
    hook = {"kind": "webhook", "url": "${secret:hook-url}", "secret": "${secret:hook}"}
    documents: list[Json] = [{"group": "leads", "members": ["lead@example.com"]}]
    for number in range(size.policies):
        kind = {"type": "dataset", "policy": {"id": f"policy-{number}"}, "roles": roles}
        documents.append({"id": f"policy-{number}", "steps": steps})
        documents.append(
            {"type": "bigquery", "urn": f"project-{number}", "provisioning": hook, "resources": [kind]}
        )
    for number in range(size.resources):
        provider = {"provider_type": "bigquery", "provider_urn": f"project-{number % size.policies}"}
        own = {"type": "dataset", "urn": f"dataset-{number}x", "details": {"owner": "owner@example.com"}}
        documents.append({"id": resource_id(number), **provider, **own})
    return documents


def apply(server: Server, folder: Path, size: Size) -> float:
    """Returns the seconds that it took."""
    files = folder / "catalog.json"
    files.write_text(json.dumps(catalog(size)))
    started = time.perf_counter()
    subprocess.run(
        [APPEALS, "apply", files, "--url", f"http://{server.api}", "--as", ADMIN],
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - started


def ask(server: Server, count: int, resources: int, role: str) -> None:
    def twenty(first: int) -> None:
        numbers = [number % resources for number in range(first, min(first + 20, count))]
        server.call(someone(), "POST", "/appeals", request(numbers, role))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(twenty, range(0, count, 20)))


def ask_watcher(server: Server, count: int) -> None:
    """A full inbox also shows that the stream has caught up with everything before."""
    ask(server, count, 20, "auditor")
    inbox = "/me/approvals?statuses=pending&size=1"
    while (page := server.call(WATCHER, "GET", inbox)).get("total", 0) + page.get(
        "total_at_least", 0
    ) < count:
        time.sleep(1)


def seed(data: Path, size: Size) -> None:
    with closing(Server(data)) as server:
        apply(server, data.parent, size)
        ask(server, size.appeals - INBOX, size.resources, "viewer")
        ask_watcher(server, INBOX)
