"""Checks the manual's relative links and anchors, and the pages that code and scripts name.

Usage: links.py, from the top of the repository.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

README = Path("README.md")
CODE_BLOCK = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
HEADING = re.compile(r"^#+ (.*)", re.MULTILINE)
RELATIVE_LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")
NAMED_PAGE = re.compile(r"(?<![\w-])docs/[\w/-]+\.md")
SOURCES = [
    "*.toml",
    "*.yaml",
    ".ci/*",
    "benches/*",
    "infra/*",
    "src/**/*.rs",
    "tests/browser/*",
    "tests/outside/*",
    "tests/processes/*",
]


def prose(page: Path) -> str:
    return CODE_BLOCK.sub("", page.read_text())


def anchors(page: Path) -> set[str]:
    """The anchors that GitHub makes of the page's headings."""
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in HEADING.findall(prose(page))}


def problems(pages: list[Path]) -> Iterator[str]:
    for page in [README, *pages]:
        for path, anchor in RELATIVE_LINK.findall(prose(page)):
            target = page.parent / path if path else page
            if not target.exists():
                yield f"{page} links to {path}, which does not exist"
            elif anchor and anchor not in anchors(target):
                yield f"{page} links to {path}#{anchor}, but there is no such heading"

    indexed = {Path(path) for path, _ in RELATIVE_LINK.findall(prose(README))}
    yield from (f"{README} does not link to {page}" for page in pages if page not in indexed)

    for source in (file for pattern in SOURCES for file in Path().glob(pattern) if file.is_file()):
        for path in NAMED_PAGE.findall(source.read_text(errors="replace")):
            if not Path(path).exists():
                yield f"{source} names {path}, which does not exist"


def main() -> None:
    pages = sorted(Path("docs").rglob("*.md"))
    if found := list(problems(pages)):
        sys.exit("\n".join(found))
    print(f"The links of {README} and {len(pages)} pages resolve.")


if __name__ == "__main__":
    main()
