"""Write the benchmarks' tables and plots: python -m benchmarks [NAME ...] [--quick] [--out DIR]."""

import argparse
import importlib
from pathlib import Path

from .report import hardware, threads

#: Each is imported only to be run, since importing botorch changes GPyTorch's settings. So that one comes last.
BENCHMARKS = ["product", "solvers", "noise", "butadiene", "large", "sparse", "full_grids", "recognition", "accuracy"]
BENCHMARKS += [
    "off_cuts",
    "outliers",
    "pictures",
    "gradients",
    "molecules",
    "adaptive",
    "gate",
    "fit_speed",
    "surrogate",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes only, to check that everything runs")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder to write to")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"expected any of {', '.join(BENCHMARKS)}; got {', '.join(sorted(unknown))}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in sorted(options.names or BENCHMARKS, key=BENCHMARKS.index):
        module = importlib.import_module(f".{name}", __package__)
        text = f"# {module.__doc__}\n\n`python -m benchmarks {name}{' --quick' * options.quick}` on {hardware()}.\n"
        with threads(1):
            for part in module.sections(options.out, options.quick):
                # Written as it grows, so that an interrupted run keeps what it has measured.
                text += f"\n{part}\n"
                (options.out / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)


if __name__ == "__main__":
    main()
