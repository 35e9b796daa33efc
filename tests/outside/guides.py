"""Runs the commands of docs/guides/walkthrough.md as they stand, and looks for the output that the page shows.

Usage: walkthrough.py, from the top of the repository, after `cargo build`.
"""

import os
import re
import subprocess
import tempfile
from pathlib import Path

from rig import BINARY, serving

BLOCK = re.compile(r"^```(sh|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def main() -> None:
    blocks = BLOCK.findall(Path("docs/guides/walkthrough.md").read_text())
    assert blocks.pop(0) == ("sh", "appeals serve --demo\n")
    with serving(["--demo"], {}) as url, tempfile.TemporaryDirectory() as home:
        # A person takes a moment between two steps, in which the stream catches up.
        script = "sleep 1\n".join(text for kind, text in blocks if kind == "sh").replace(
            "http://127.0.0.1:7400", url
        )
        path = f"{Path(BINARY).parent.resolve()}{os.pathsep}{os.environ['PATH']}"
        environment = {"PATH": path, "HOME": home, "APPEALS_URL": url}
        done = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", script],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
    assert done.returncode == 0, done.stdout
    rest = done.stdout
    shown = [line for kind, text in blocks if kind == "text" for line in text.splitlines()]
    for line in shown:
        # An ellipsis stands for anything, and columns may be as wide as they like.
        pattern = ".*".join(" +".join(map(re.escape, part.split())) for part in line.split("…"))
        found = re.search(pattern, rest)
        assert found, f"{line!r} is not in what follows:\n{rest}"
        rest = rest[found.end() :]
    print(f"The walkthrough ran, and printed the {len(shown)} lines that it shows.")


if __name__ == "__main__":
    main()
