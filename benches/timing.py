"""How soon access arrives and ends at Identity Center. It takes under four minutes.

Run by itself: `python benches/timing.py`. `BENCH_BINARIES` names a folder with other binaries.
"""

import math
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from center import CREATIONS_AT_ONCE, LATENCY, OPERATION_TIME, PERMISSION_SET, TimedCenter
from report import missed, report
from rig import ADMIN, Certificates, Json
from stack import Stack

# A resource's id is its account's. The first accounts have an approver, and the others approve at once.
GUARDED = [f"1000000000{number:02}" for number in range(5)]
OPEN = [f"2000000000{number:02}" for number in range(20)]
APPROVER = "lead@example.com"
APPROVALS, REVOKES, ENDS, STARTS, LARGE_REQUESTS = 24, 8, 8, 8, 3
# The longest pause lets the follow-up end, so that the next change finds the stack idle.
PAUSES, IDLE = (0.2, 0.5, 1, 2), 7
CREATE, DELETE = "CreateAccountAssignment", "DeleteAccountAssignment"


def add_catalog(stack: Stack) -> None:
    steps: dict[str, Json] = {
        "guarded": {"name": "lead", "strategy": "manual", "approvers": [APPROVER]},
        "open": {"name": "open", "strategy": "auto", "approve_if": "true"},
    }
    for name, accounts in (("guarded", GUARDED), ("open", OPEN)):
        roles = [{"id": "viewer", "permissions": [PERMISSION_SET]}]
        provider = {
            "type": "aws",
            "urn": name,
            "provisioning": {"kind": "identity_center", "region": "us-east-1"},
            "resources": [{"type": "account", "policy": {"id": name}, "roles": roles}],
        }
        stack.call(ADMIN, "POST", "/policies", {"id": name, "steps": [steps[name]]})
        stack.call(ADMIN, "POST", "/providers", provider)
        for account in accounts:
            where = {"provider_type": "aws", "provider_urn": name, "type": "account"}
            stack.call(ADMIN, "POST", "/resources", {"id": account, "urn": account, **where})


def request(stack: Stack, person: str, accounts: Sequence[str], **options: str) -> Json:
    """Returns the first appeal."""
    entries = [{"id": id, "role": "viewer", "options": options or {"duration": "1h"}} for id in accounts]
    appeal: Json = stack.call(person, "POST", "/appeals", {"resources": entries})["appeals"][0]
    return appeal


def wait_for(look_up: Callable[[], float | None]) -> float:
    """Waits for longer than the schedule takes, so that a miss is measured too."""
    give_up = time.time() + 150
    while (found := look_up()) is None:
        assert time.time() < give_up, "it never happened"
        time.sleep(0.05)
    return found


def active_at(stack: Stack, person: str, account: str) -> float:
    return wait_for(lambda: stack.status_times.get((person, account, "active")))


def called_at(center: TimedCenter, operation: str, person: str) -> float:
    return wait_for(lambda: center.accepted_at.get((operation, person)))


def report_worst(figure: str, waits: list[float]) -> None:
    assert min(waits) > 0, f"{figure}: the call came early"
    report(figure, max(waits), 3, f"the worst of {len(waits)}; median {statistics.median(waits):.2f} s")


def approvals_and_revokes(stack: Stack, center: TimedCenter) -> None:
    """They come at uneven times on five accounts, so some meet an operation in progress on theirs."""
    chance = random.Random(1)
    approved: dict[tuple[str, str], float] = {}
    revoked: dict[str, float] = {}
    grants: list[tuple[str, str, str]] = []
    for number in range(APPROVALS):
        person, account = f"user{number}@example.com", chance.choice(GUARDED)
        appeal = request(stack, person, [account])["id"]
        approved[person, account] = time.time()
        answer = stack.call(APPROVER, "POST", f"/appeals/{appeal}/approvals/lead", {"action": "approve"})
        grants.append((person, account, answer["appeal"]["grant"]["id"]))
        time.sleep(IDLE if number % 5 == 4 else chance.choice(PAUSES))
        if number >= APPROVALS - 2 * REVOKES and number % 2:
            person, account, grant = grants.pop(0)
            active_at(stack, person, account)
            revoked[person] = time.time()
            stack.call(ADMIN, "PUT", f"/grants/{grant}/revoke", {"reason": "The work is done"})
            time.sleep(chance.choice(PAUSES))
    waits = sorted(active_at(stack, *key) - sent for key, sent in approved.items())
    report(
        "seconds from the last approval to active",
        waits[math.ceil(0.95 * len(waits)) - 1],
        OPERATION_TIME + 3,
        f"95th percentile of {len(waits)}; median {statistics.median(waits):.2f} s, worst {waits[-1]:.2f} s",
    )
    waits = [called_at(center, DELETE, person) - sent for person, sent in revoked.items()]
    report_worst("seconds from a revoke to the call", waits)


class DueTimes:
    """Ends and starts, four seconds apart.

    Half are requested so far ahead that only a sweep can notice them, and the rest ten seconds ahead.
    """

    def __init__(self, stack: Stack, first: float) -> None:
        self.stack = stack
        self.times = [int(first) + 4 * number for number in range(ENDS + STARTS)]
        self.late = [number for number in range(len(self.times)) if number % 4 >= 2]
        for number in range(len(self.times)):
            if number not in self.late:
                self.request(number)

    def request(self, number: int) -> None:
        due = datetime.fromtimestamp(self.times[number], UTC).isoformat()
        options = {"start_date": due, "duration": "1h"} if number % 2 else {"expiration_date": due}
        request(self.stack, f"due{number}@example.com", [OPEN[number % 5]], **options)

    def measure(self, center: TimedCenter) -> None:
        for number in self.late:
            time.sleep(max(0, self.times[number] - 10 - time.time()))
            self.request(number)
        waits = [
            called_at(center, CREATE if number % 2 else DELETE, f"due{number}@example.com") - due
            for number, due in enumerate(self.times)
        ]
        report_worst("seconds from a grant's end to the call", waits[::2])
        report_worst("seconds from a scheduled start to the call", waits[1::2])


def large_requests(stack: Stack) -> None:
    """Each round of creations takes its own time, and one call to learn that it is over."""
    least = math.ceil(len(OPEN) / CREATIONS_AT_ONCE) * (OPERATION_TIME + LATENCY)
    times = []
    for number in range(LARGE_REQUESTS):
        time.sleep(IDLE)
        person, sent = f"large{number}@example.com", time.time()
        request(stack, person, OPEN)
        times.append(max(map(partial(active_at, stack, person), OPEN)) - sent)
    report(
        "20 accounts, of the least that the quotas allow",
        statistics.median(times) / least,
        1.5,
        f"median of {', '.join(f'{one:.2f}' for one in times)} s, against {least:.1f} s",
    )


def access_on_time(folder: Path, certificates: Certificates) -> None:
    center = TimedCenter()
    with closing(Stack(folder / "timing.db", certificates, center.url)) as stack:
        add_catalog(stack)
        due_times = DueTimes(stack, time.time() + 90)
        time.sleep(IDLE)
        approvals_and_revokes(stack, center)
        due_times.measure(center)
        large_requests(stack)
        assert not stack.failures, stack.failures
    print(
        f"Identity Center refused {center.refused} of {center.calls} calls for its quotas. "
        f"{len(stack.functions)} processes ran, and the machine's load was {os.getloadavg()[1]:.1f}."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        access_on_time(Path(scratch), Certificates(Path(scratch)))
    sys.exit(1 if missed else 0)
