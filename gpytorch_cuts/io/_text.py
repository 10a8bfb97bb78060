"""Text as editors and Fortran programs save it."""

import codecs
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Invisible: a byte-order mark, a zero-width space, and the end-of-file mark of DOS.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
# Fortran writes D for E, and no letter at all before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?", re.ASCII | re.IGNORECASE)


class Line(NamedTuple):
    """A line that is not blank."""

    path: Path
    number: int
    words: list[str]
    is_ended: bool  # by a line break, which the last line of a file that was cut off is not

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {problem}")

    def numbers(self) -> list[float]:
        values = [_number(word) for word in self.words]
        for word, value in zip(self.words, values, strict=True):
            if not math.isfinite(value):
                raise self.error(f"expected finite numbers such as -1.5e-03, separated by blanks; got {word[:40]!r}.")
        return values


def read_lines(path: Path) -> list[Line]:
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    # Only titles and comments depend on the code page, and they are not used.
    text = _INVISIBLE.sub("", content.decode(encoding, "replace")).replace("\N{MINUS SIGN}", "-")
    lines = re.split(r"\r*\n|\r", text)
    numbered = enumerate(map(str.split, lines), 1)
    return [Line(path, number, words, number < len(lines)) for number, words in numbered if words]


def some(names: Iterable[str], most: int = 5) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def one_line(title: str) -> str:
    """A title that takes exactly one line, whichever characters a reader breaks lines at."""
    if not isinstance(title, str):
        raise TypeError(f"title must be a string; got a {type(title).__name__}.")
    printable = "".join(character if character.isprintable() else " " for character in title)
    return " ".join(printable.split()) or "untitled"


def _number(word: str) -> float:
    match = _NUMBER.fullmatch(word)
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
