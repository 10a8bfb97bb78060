"""Run benchmarks and write their results files. `python -m benchmarks.publish` then puts them into the manual."""

import argparse
import importlib
import time
from pathlib import Path

from . import BENCHMARKS, records
from .timing import threads

_WITH_TABLES = "gate", "tables"


def run(name: str, quick: bool, folder: Path, tables: Path | None) -> None:
    """The file is written only at the end, so an interrupted run leaves the last whole one."""
    module = importlib.import_module(f".{name}", __package__)
    print(f"{name}: {module.__doc__}", flush=True)
    origin, began, rows = records.origin(), time.perf_counter(), []
    with threads(1):
        for table, row in module.rows(quick, tables) if name in _WITH_TABLES else module.rows(quick):
            rows.append({"table": table, **row})
            print(records.as_line(rows[-1]), flush=True)
    records.write(folder / f"{name}.jsonl", {**origin, "quick": quick, "seconds": time.perf_counter() - began}, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes only, to check that everything runs")
    parser.add_argument("--out", type=Path, help="the folder to write to: benchmarks/results, or output with --quick")
    parser.add_argument("--tables", type=Path, help="a folder of real tables, for gate and tables; see tables.py")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"expected any of {', '.join(BENCHMARKS)}; got {', '.join(sorted(unknown))}")
    folder = options.out or (records.ROOT / "output" if options.quick else records.FOLDER)
    folder.mkdir(parents=True, exist_ok=True)
    for name in sorted(options.names or BENCHMARKS, key=BENCHMARKS.index):
        run(name, options.quick, folder, options.tables)


if __name__ == "__main__":
    main()
