"""The memory that an export of 100,000 grants takes, beside that of a small one.

Storing 100,000 grants in the embedded engine takes too long, so the table has 2,000. The function
reads them again and again. The command talks to a stand-in API that repeats the function's pages.
"""

import json
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from report import missed, report
from rig import (
    ADMIN,
    APPEALS,
    Certificates,
    Endpoint,
    Function,
    Handler,
    Json,
    Server,
    listen,
    peak_bytes,
    start_ours,
)
from seed import ask, resource_id

STORED, FEW, MANY = 2_000, 4_000, 100_000
# What the larger export may take, of what the smaller one takes.
TARGET = 1.2


def fill(server: Server) -> None:
    step = {"name": "auto", "strategy": "auto", "approve_if": "true"}
    roles = [{"id": "viewer", "permissions": ["READER"]}]
    kind = {"type": "dataset", "policy": {"id": "auto"}, "roles": roles}
    server.call(ADMIN, "POST", "/policies", {"id": "auto", "steps": [step]})
    server.call(ADMIN, "POST", "/providers", {"type": "bigquery", "urn": "main", "resources": [kind]})
    for number in range(20):
        resource = {"provider_type": "bigquery", "provider_urn": "main", "type": "dataset"}
        server.call(ADMIN, "POST", "/resources", {**resource, "id": resource_id(number), "urn": f"d{number}"})
    ask(server, STORED, 20, "viewer")


def read_table(function: Function) -> list[Json]:
    """Every page of the table, as the command asks for it."""
    pages: list[Json] = []
    token = ""
    while token or not pages:
        pages.append(function.call(ADMIN, "GET", f"/grants/export?size=1000&page_token={token}"))
        token = pages[-1]["nextPageToken"]
    assert sum(len(page["rows"]) for page in pages) == STORED
    return pages


def command_peak(pages: list[Json], rows: int, file: Path) -> int:
    """The command's peak memory in bytes, for an export of this many rows."""
    count = len(pages) * rows // STORED
    peaks: list[int] = []

    class Api(Handler):
        def do_GET(self) -> None:
            number = int(parse_qs(urlsplit(self.path).query).get("page_token", ["0"])[0])
            body = {"columns": pages[0]["columns"], "rows": [], "next_page_token": ""}
            if number < count:
                body.update(rows=pages[number % len(pages)]["rows"], next_page_token=str(number + 1))
            else:
                # The last page is empty, so the command has written every row and is still running.
                peaks.append(peak_bytes(process.pid))
            self.reply(200, {}, json.dumps(body).encode())

    url = f"http://127.0.0.1:{listen(Api)}"
    command = [APPEALS, "export", "grants", str(file), "--url", url, "--as", ADMIN]
    process = subprocess.Popen(command, env={}, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    assert process.wait() == 0
    with file.open() as lines:
        assert sum("@example.com" in line for line in lines) == rows
    return peaks[0]


def report_growth(who: str, few: int, many: int, rows: int) -> None:
    detail = f"{many / 1e6:.1f} MB against {few / 1e6:.1f} MB"
    report(f"{who}, {rows:,} rows, of {FEW:,}", many / few, TARGET, detail)


def measure(folder: Path, certificates: Certificates, function_rows: int = MANY) -> None:
    with closing(Server(folder / "export.db", ["--no-background"])) as server:
        fill(server)
        endpoint = Endpoint(server, certificates)
        with closing(start_ours(endpoint, {"APPEALS_READERS": ADMIN})) as function:
            peaks = {}
            for rows in range(STORED, function_rows + 1, STORED):
                pages = read_table(function)
                peaks[rows] = function.peak_bytes()
                endpoint.calls.clear()
    report_growth("function's memory", peaks[FEW], peaks[function_rows], function_rows)
    for name in ("csv", "json"):
        few, many = (command_peak(pages, rows, folder / f"grants.{name}") for rows in (FEW, MANY))
        report_growth(f"command's memory, {name}", few, many, MANY)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch), Certificates(Path(scratch)), *map(int, sys.argv[1:]))
    sys.exit(1 if missed else 0)
