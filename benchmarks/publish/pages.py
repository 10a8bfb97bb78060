"""Filling the marked blocks of the README and the manual."""

import re
from pathlib import Path

from ..records import ROOT
from . import accuracy, performance

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
#: A block is named after the function that writes it.
BLOCKS = {function.__name__: function for function in (*accuracy.BLOCKS, *performance.BLOCKS)}
MARKED = re.compile(r"^<!-- figures: (\w+) -->\n.*?^<!-- end -->$", re.S | re.M)


def refreshed(page: Path) -> str:
    def block(match: re.Match[str]) -> str:
        return f"<!-- figures: {match[1]} -->\n{BLOCKS[match[1]]()}\n<!-- end -->"

    return MARKED.sub(block, page.read_text(encoding="utf-8"))
