"""Follows each guide in docs/guides as a reader would, in an empty folder.

Usage: guides.py [GUIDE...], from the top of the repository, after `cargo build`.

The first line of a code block says what is done with it:

- `sh` is run. A block that is one `appeals serve` command starts the guide's server.
- `sh deployed` needs a real deployment, so only the syntax of its `appeals` commands is checked.
- `text` is output that the commands must print, in order. An ellipsis stands for anything.
- `yaml file=PATH` or `json file=PATH` is saved before any command runs. Catalog files must pass
  `appeals check --strict`. In a workflow, the syntax of the `appeals` commands is checked.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

from rig import BINARY, serving

BLOCK = re.compile(r"^ *```(.*?)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
FILE = re.compile(r"(?:yaml|json) file=(\S+)")
APPEALS_COMMAND = re.compile(r"(?:^ *|run: )(appeals .*)", re.MULTILINE)
SERVE = "appeals serve"
DEFAULT_URL = "http://127.0.0.1:7400"


def run(script: str, folder: Path, url: str = "") -> str:
    path = f"{Path(BINARY).parent.resolve()}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script.replace(DEFAULT_URL, url)],
        cwd=folder,
        env={"PATH": path, "HOME": str(folder), **({"APPEALS_URL": url} if url else {})},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, f"{script}\nfailed with:\n{done.stdout}"
    return done.stdout


def check_syntax(text: str, folder: Path) -> None:
    """With `--help` at the end, a command refuses unknown subcommands and flags, and does nothing else."""
    for command in APPEALS_COMMAND.findall(text):
        run(shlex.join([*shlex.split(command, comments=True), "--help"]), folder)


def check_output(shown: list[str], output: str) -> None:
    for line in shown:
        # Columns may be of any width.
        pattern = ".*".join(" +".join(map(re.escape, part.split())) for part in line.split("…"))
        found = re.search(pattern, output)
        assert found, f"{line!r} is not in what follows:\n{output}"
        output = output[found.end() :]


def follow(guide: Path, folder: Path) -> None:
    serve_flags: list[str] | None = None
    scripts: list[str] = []
    shown: list[str] = []
    catalog: list[str] = []
    for kind, text in BLOCK.findall(guide.read_text()):
        if kind == "sh" and text.startswith(SERVE):
            assert serve_flags is None, f"{guide} starts two servers"
            serve_flags = shlex.split(text.removeprefix(SERVE))
        elif kind == "sh":
            scripts.append(text)
        elif kind == "sh deployed":
            check_syntax(text, folder)
        elif kind == "text":
            shown += text.splitlines()
        else:
            named = FILE.fullmatch(kind)
            assert named, f"{guide} has a block that cannot be checked: ```{kind}"
            file = folder / named[1]
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
            if named[1].startswith(".github/"):
                check_syntax(text, folder)
            else:
                catalog.append(named[1])

    if catalog:
        run(shlex.join(["appeals", "check", "--strict", *catalog]), folder)
    with nullcontext("") if serve_flags is None else serving(serve_flags, {}, admin=None) as url:
        # A person takes a moment between two steps, in which the stream catches up.
        check_output(shown, run("sleep 1\n".join(scripts), folder, url))
    print(f"{guide}: {len(catalog)} catalog files, {len(scripts)} scripts, {len(shown)} lines of output")


def main() -> None:
    guides = [Path(name) for name in sys.argv[1:]] or sorted(Path("docs/guides").glob("*.md"))
    assert guides, "there are no guides here"
    for guide in guides:
        with tempfile.TemporaryDirectory() as folder:
            follow(guide, Path(folder))


if __name__ == "__main__":
    main()
