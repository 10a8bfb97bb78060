"""Time to recognise a grid in shuffled rows, and to refuse what is no grid or too large.

python -m benchmarks.recognition [--quick] [--out DIR]
"""

import argparse
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from gpytorch_cuts import IncompleteGrid, IncompleteGridData, NotAGridError
from gpytorch_cuts._grid.recognition import MAX_EXTRA_POINTS, locate, recognise

NUM_MODES = 24


def seconds(call: Callable[[], object], repeats: int) -> float:
    """The least CPU time of a few calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def cases(level: int) -> Iterator[tuple[str, IncompleteGrid, torch.Tensor]]:
    """At level 3, 7 nodes give butadiene's 447,265 points and 14 nodes ten times as many."""
    rng = np.random.default_rng(0)
    grid = IncompleteGrid([np.arange(-3, 4) / 3] * NUM_MODES, cut_level=level)
    x = grid._points_at(rng.permutation(len(grid)))
    yield "clean", grid, x
    yield "float32", grid, x.float()
    yield "every coordinate off by up to 1e-6", grid, x + torch.from_numpy(rng.uniform(-1e-6, 1e-6, x.shape))
    extra = torch.from_numpy(rng.normal(size=(MAX_EXTRA_POINTS, NUM_MODES))).clamp(-1, 1)
    yield "30% absent, 5,000 extra rows", grid, torch.cat([x[int(0.3 * len(x)) :], extra])
    grid = IncompleteGrid([np.arange(-6, 8) / 7] * NUM_MODES, cut_level=level)
    yield "clean, 14 nodes per mode", grid, grid._points_at(rng.permutation(len(grid)))


def recognise_as(grid: IncompleteGrid, x: torch.Tensor) -> None:
    found = recognise(x)[0]
    if len(found) != len(grid):
        raise AssertionError(f"Expected {grid}; got {found}.")


def expect_refusal(call: Callable[..., object], *arguments: object) -> None:
    try:
        call(*arguments)
    except (NotAGridError, MemoryError):
        return
    raise AssertionError("Expected a refusal.")


def run(out: Path, quick: bool) -> None:
    """Write `out`/recognition.md."""
    repeats = 1 if quick else 3
    lines = [
        "# Recognising a grid",
        "",
        f"CPU-seconds on one thread ({platform.machine()}), best of {repeats}. D = {NUM_MODES}, rows shuffled.",
        "",
        "| rows | N | recognise | per million rows | locate in the known grid |",
        "|---|---|---|---|---|",
    ]
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for name, grid, x in cases(level=2 if quick else 3):
            spent, located = (
                seconds(partial(recognise_as, grid, x), repeats),
                seconds(partial(locate, grid, x), repeats),
            )
            lines.append(f"| {name} | {len(x):,} | {spent:.2f} | {1e6 * spent / len(x):.1f} | {located:.2f} |")

        lines += ["", "| refused | CPU-milliseconds |", "|---|---|"]
        rng = np.random.default_rng(0)
        for count in (1000, 100_000 if quick else 1_000_000):
            for name, draw in (("uniform", rng.random), ("random binary", lambda shape: rng.random(shape).round())):
                spent = seconds(partial(expect_refusal, recognise, draw((count, NUM_MODES))), repeats)
                lines.append(f"| {count:,} x {NUM_MODES} {name} rows | {1e3 * spent:,.1f} |")
        huge = partial(IncompleteGrid, [np.arange(-3, 4)] * 1000, cut_level=5)
        spent = seconds(lambda: expect_refusal(IncompleteGridData.from_function, huge(), torch.sum), repeats)
        lines.append(f"| D = 1,000 at cut level 5, building the grid included | {1e3 * spent:,.1f} |")
    finally:
        torch.set_num_threads(threads)
    out.mkdir(parents=True, exist_ok=True)
    (out / "recognition.md").write_text("\n".join(lines) + "\n")
    print("\n".join(lines))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller sizes, one repeat")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the directory to write to")
    arguments = parser.parse_args()
    run(arguments.out, arguments.quick)
