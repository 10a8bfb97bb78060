"""The results files: one for each benchmark, with its rows of plain numbers and where they were measured."""

import json
import math
import platform
import subprocess
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "benchmarks" / "results"
_DIGITS = 7

#: A value that could not be measured is NaN, and null in a file.
Row = dict[str, Any]
#: What a benchmark yields: each row after the name of its table.
Rows = Iterator[tuple[str, Row]]


def origin() -> Row:
    """The code and the machine that are about to be measured."""
    return {
        "commit": _commit(),
        "hardware": f"{_processor()}, {psutil.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GB",
        "software": f"{platform.system()}, Python {platform.python_version()}, torch {version('torch')}",
    }


def _commit() -> str:
    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()

    try:
        edits = git("status", "--porcelain", "--", "gpytorch_cuts", "benchmarks/*.py")
        return git("rev-parse", "--short=7", "HEAD") + " with edits" * bool(edits)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].partition(": ")[2] if names else platform.processor()


def as_line(row: Row) -> str:
    return json.dumps({key: _rounded(value) for key, value in row.items()}, ensure_ascii=False)


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None


def write(path: Path, header: Row, rows: list[Row]) -> None:
    """JSON lines, so that a diff shows the rows that changed. The header is the first."""
    path.write_text("".join(as_line(row) + "\n" for row in [header, *rows]), encoding="utf-8")


def header(benchmark: str) -> Row:
    return _lines(benchmark)[0]


def read(benchmark: str, table: str, **wanted: Any) -> list[Row]:
    """A table's rows that have the wanted values."""
    rows = [row for row in _lines(benchmark)[1:] if row.items() >= {"table": table, **wanted}.items()]
    if not rows or any(None in row.values() for row in rows):
        raise ValueError(
            f"Expected measured rows in {benchmark}'s table {table!r}; got none, or gaps. Install the benchmarks "
            f"extra, and run `python -m benchmarks {benchmark}`."
        )
    return rows


def _lines(benchmark: str) -> list[Row]:
    return [json.loads(line) for line in (FOLDER / f"{benchmark}.jsonl").read_text(encoding="utf-8").splitlines()]
