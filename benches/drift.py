"""The calls and the memory of one drift run over a large organization. Its pace makes it take ten minutes.

Run by itself: `python benches/drift.py`.
"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from center import CALLS_A_SECOND, SET_ARN, Center
from report import missed, report
from rig import ADMIN, Certificates, Endpoint, Json, Server, start_ours

ACCOUNTS, PERMISSION_SETS, USERS = 200, 20, 50
SET_ARNS = [f"{SET_ARN}{number:02}" for number in range(PERMISSION_SETS)]


class Organization(Center):
    """On every account, every permission set is assigned by hand to one user."""

    def answer(self, operation: str, given: Json) -> Json:
        match operation:
            case "ListPermissionSets" | "ListPermissionSetsProvisionedToAccount":
                return {"PermissionSets": SET_ARNS}
            case "DescribePermissionSet":
                return {"PermissionSet": {"Name": f"Set{given['PermissionSetArn'][-2:]}"}}
            case "ListAccountAssignments":
                user = f"user{int(given['AccountId']) % USERS}@example.com"
                return {"AccountAssignments": [{"PrincipalType": "USER", "PrincipalId": user}]}
            case "DescribeUser":
                return {"UserName": given["UserId"]}
        return super().answer(operation, given)


def add_catalog(server: Server) -> str:
    """Returns the provider's id."""
    steps = [{"name": "open", "strategy": "auto", "approve_if": "true"}]
    roles = [{"id": "viewer", "permissions": ["Set00"]}]
    provider = {
        "type": "aws",
        "urn": "acme",
        "provisioning": {"kind": "identity_center", "region": "us-east-1"},
        "resources": [{"type": "account", "policy": {"id": "open"}, "roles": roles}],
    }
    server.call(ADMIN, "POST", "/policies", {"id": "open", "steps": steps})
    saved = server.call(ADMIN, "POST", "/providers", provider)
    for number in range(ACCOUNTS):
        account = {"type": "account", "urn": str(100_000_000_000 + number)}
        server.call(ADMIN, "POST", "/resources", {"provider_type": "aws", "provider_urn": "acme", **account})
    return str(saved["provider"]["id"])


def measure(folder: Path, certificates: Certificates) -> None:
    center = Organization()
    settings = {
        "APPEALS_ADMINS": ADMIN,
        "AWS_ENDPOINT_URL_SSO_ADMIN": center.url,
        "AWS_ENDPOINT_URL_IDENTITYSTORE": center.url,
    }
    with (
        closing(Server(folder / "drift.db", ["--no-background"])) as server,
        closing(start_ours(Endpoint(server, certificates), settings)) as function,
    ):
        path = f"/providers/{add_catalog(server)}/drift"
        started = time.monotonic()
        drift = function.call(ADMIN, "POST", path, {})
        while "runId" in drift:
            drift = function.call(ADMIN, "POST", path, {"run_id": drift["runId"]})
        seconds = time.monotonic() - started
        assert drift["isComplete"] and drift["comparedResources"] == ACCOUNTS, drift

        findings, token = 0, ""
        while not findings or token:
            page = function.call(ADMIN, "GET", f"{path}?size=1000&page_token={token}")
            assert page["findings"]
            findings, token = findings + len(page["findings"]), page["nextPageToken"]
        assert findings == ACCOUNTS * PERMISSION_SETS, findings
        detail = f"{center.calls} calls in {seconds:.0f} s"
        report("drift's calls a second to Identity Center", center.calls / seconds, CALLS_A_SECOND, detail)
        report("those calls that were refused", center.refused, 0)
        report("drift's peak memory in MB", function.peak_bytes() / 1e6, 128)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch), Certificates(Path(scratch)))
    sys.exit(1 if missed else 0)
