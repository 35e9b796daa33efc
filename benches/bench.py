"""Measures the function with every feature configured. Start it by `benches/run`."""

import os
import shutil
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import creates
import drift
import export
import groups
import tables
import targets
import timing
from report import missed
from rig import Certificates, Endpoint, Server
from seed import Size, seed

SEEDED = Path("target/bench")


def copy_of_seeded(size: Size, folder: Path) -> Path:
    """Seeding the large table takes minutes, so it is kept for the next run."""
    kept = SEEDED / f"{size.policies}-{size.resources}-{size.appeals}"
    if not kept.exists():
        fresh = Path(tempfile.mkdtemp(dir=folder))
        seed(fresh / "table.db", size)
        shutil.move(fresh, kept)
    return Path(shutil.copytree(kept, Path(tempfile.mkdtemp(dir=folder)) / "copy")) / "table.db"


def main() -> int:
    SEEDED.mkdir(exist_ok=True)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=SEEDED.resolve())))
        certificates = Certificates(folder)

        def serve(size: Size, flags: list[str]) -> closing[Server]:
            return closing(Server(copy_of_seeded(size, folder), flags))

        # Twenty resources, for the largest request.
        usual = Size(10, 20, 10)
        creates.zip_size()
        with serve(usual, []) as server:
            creates.write_units(server)
        with serve(usual, ["--no-background"]) as server:
            endpoint = Endpoint(server, certificates)
            starts = creates.contenders(endpoint)
            creates.cold_starts(starts)
            creates.warm_creates(starts, endpoint)
            targets.approval_to_target(server, certificates)
        groups.creates_among_many(folder, certificates)
        targets.crowd_at_google(folder)
        timing.access_on_time(folder, certificates)
        if "--quick" not in sys.argv:
            targets.crowd_leaves_identity_center(folder, certificates)
            drift.measure(folder, certificates)
            export.measure(folder, certificates)
            tables.catalogs_and_the_page(folder)
            servers = {
                size: stack.enter_context(serve(size, ["--no-background"]))
                for size in (tables.SMALL, tables.LARGE)
            }
            # Or the copies would still be going to disk during the first rounds.
            os.sync()
            tables.scale({size: Endpoint(server, certificates) for size, server in servers.items()})
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
