"""Time the kernel product against the paper's tables: `python -m benchmarks.product [--quick] [--out DIR]`."""

import argparse
import csv
import math
import platform
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import psutil
import torch
from matplotlib.figure import Figure
from torch import Tensor

from gpytorch_cuts._contractions import compiled
from gpytorch_cuts._contractions.compiled import driver, simd
from gpytorch_cuts._contractions.compiled.schedule import Schedule
from gpytorch_cuts._contractions.product import kernel_gradient, kernel_product
from gpytorch_cuts._grid.family import CutFamily
from gpytorch_cuts._grid.layout import Layout

PAPER_HARDWARE = "Xeon Platinum 8358"
CORES = COLUMNS = 36


class Size(NamedTuple):
    alpha: int
    n: int
    modes: int

    @property
    def points(self) -> int:
        return sum(math.comb(self.modes, order) * (self.n - 1) ** order for order in range(self.alpha + 1))

    @property
    def cells(self) -> list[str]:
        return [*map(str, self), f"{self.points:,}"]


SIZE_HEADS = ["α", "n", "D", "N"]
BUTADIENE = Size(3, 7, 24)


@dataclass(frozen=True)
class Timing:
    size: Size
    seconds: float
    copy: float
    paper: float


class Problem:
    """An RBF kernel with one variance per order, on a grid with all cuts up to order alpha."""

    def __init__(self, size: Size, columns: int = 1) -> None:
        rng = np.random.default_rng(0)
        self.layout = Layout(CutFamily.up_to(size.modes, size.alpha), (size.n - 1,) * size.modes)
        nodes = rng.uniform(-1, 1, (size.modes, size.n))
        self.base = torch.from_numpy(np.exp(-((nodes[:, None] - nodes[..., None]) ** 2)))
        self.by_order = np.array([1 / math.comb(size.modes, order) for order in range(size.alpha + 1)])
        self.variances = torch.from_numpy(np.repeat(self.by_order, self.layout.family.counts))
        self.vectors = torch.from_numpy(rng.random((size.points, columns)))

    def product(self, backend: Any = "compiled") -> Tensor:
        return kernel_product(self.layout, self.base, self.variances, self.vectors, backend=backend)

    def gradient(self) -> object:
        return kernel_gradient(self.layout, self.base, self.variances, self.vectors, self.vectors, backend="compiled")


def run(out: Path, quick: bool) -> None:
    """Write product.md and its plots to `out`."""
    out.mkdir(parents=True, exist_ok=True)
    paper = read_paper_times()
    with threads(1):
        start = time.perf_counter()
        Problem(BUTADIENE).product(), Problem(BUTADIENE).gradient()
        first_call = time.perf_counter() - start
        # The paper's rows for alpha = 4, n = 20 start at 2.4e8 points, and a slope needs two.
        sizes = [size for size in paper if 1e5 <= size.points <= (1.3e7 if quick else 1.8e8)]
        sizes += [] if quick else [Size(4, 20, 16), Size(4, 20, 19)]
        # Short rows are timed in several rounds, because a busy spell of the machine outlasts one.
        rounds = sizes + [size for size in sizes if size.points < 1.3e7] * (1 if quick else 3)
        timings = [time_product(size, paper[size]) for size in rounds]
        series: dict[tuple[int, int], list[Timing]] = {}
        for size in sizes:
            series.setdefault(size[:2], []).append(
                min((row for row in timings if row.size == size), key=attrgetter("seconds"))
            )
        floor = 1e6 if quick else 1e7
        typical = [next(row.size for row in rows if row.size.points >= floor) for rows in series.values()]
        sections = [
            introduction(quick, first_call),
            speed_section(series),
            growth_section(series, paper),
            torch_section([Size(2, 10, 256)] if quick else [*typical[:-1], Size(4, 20, 10)]),
            thread_section(typical if quick else [*typical, Size(3, 10, 128)]),
            column_section(list(series), quick),
            memory_section([next(row.size for row in rows if row.size.points >= 1e6) for rows in series.values()]),
            scale_section([Size(3, 10, 32), Size(2, 5, 512)] if quick else [Size(3, 10, 204), Size(2, 5, 4096)]),
        ]
    plot(series, paper, "D", lambda size: size.modes, out / "product_time_against_D.png")
    plot(series, paper, "N", lambda size: size.points, out / "product_time_against_N.png")
    (out / "product.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")


def read_paper_times() -> dict[Size, float]:
    lines = Path(__file__).with_name("paper_product_times.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {Size(int(row["alpha"]), int(row["n"]), int(row["D"])): float(row["seconds"]) for row in rows}


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def fastest(call: Callable[[], object], clock: Callable[[], float] = time.process_time, runs: int = 2) -> float:
    """The best of at least `runs` calls, and of as many as fit in a tenth of a second."""
    times: list[float] = []
    while len(times) < runs or sum(times) < 0.1:
        start = clock()
        call()
        times.append(clock() - start)
    return min(times)


def time_product(size: Size, paper: float) -> Timing:
    problem = Problem(size)
    return Timing(size, fastest(problem.product), fastest(problem.vectors.numpy().copy), paper)


def section(title: str, text: str, heads: list[str], rows: Iterable[list[str]]) -> str:
    table = "\n".join("| " + " | ".join(row) + " |" for row in [heads, ["---:"] * len(heads), *rows])
    return f"## {title}\n\n{text}\n\n{table}"


def per_point(seconds: float, size: Size, columns: int = 1) -> str:
    return f"{1e9 * seconds / (size.points * columns):.1f}"


def introduction(quick: bool, first_call: float) -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.processor()
    return (
        f"# The kernel product\n\n`python -m benchmarks.product{' --quick' * quick}` on {processor}, "
        f"{psutil.cpu_count()} cores, {simd.LANES} SIMD lanes, torch {torch.__version__}, float64. Times are the best "
        "of several calls and include allocating the result. One-thread times are CPU times. The paper's are from "
        f"other hardware: one core of a {PAPER_HARDWARE}. The first product and gradient took {first_call:.1f} s, "
        "compilation or loading from the cache included." + " The quick mode leaves out the large grids." * quick
    )


def speed_section(series: dict[tuple[int, int], list[Timing]]) -> str:
    rows = [row for timings in series.values() for row in timings if row.size.points >= 1e6]
    gains = np.array([row.paper / row.seconds for row in rows])
    text = (
        f"Over the paper's rows from a million points on, the speed is **{np.exp(np.log(gains).mean()):.2f} times** "
        f"the paper's (geometric mean), and {gains.min():.2f} times in the worst row. The copy is of the input "
        "vector into new memory, in the same run."
    )
    heads = [*SIZE_HEADS, "seconds", "ns per point", "paper, ns per point", "speed over paper", "time over a copy"]
    cells = (
        [*row.size.cells, f"{row.seconds:.3g}", per_point(row.seconds, row.size), per_point(row.paper, row.size)]
        + [f"{gain:.2f}", f"{row.seconds / row.copy:.1f}"]
        for row, gain in zip(rows, gains, strict=True)
    )
    return section("One thread", text, heads, cells)


def growth_section(series: dict[tuple[int, int], list[Timing]], paper: dict[Size, float]) -> str:
    def slopes(times: dict[Size, float]) -> list[str]:
        along = [size.points for size in times], [size.modes for size in times]
        return [f"{np.polyfit(np.log(x), np.log(list(times.values())), 1)[0]:.2f}" for x in along]

    cells = [
        [*map(str, key), f"{rows[0].size.modes} to {rows[-1].size.modes}"]
        + slopes({row.size: row.seconds for row in rows})
        + slopes({row.size: row.paper for row in rows})
        + slopes({size: seconds for size, seconds in paper.items() if size[:2] == key})[1:]
        for key, rows in series.items()
        if len(rows) > 1
    ]
    text = (
        "Least-squares slopes of log time, from 100,000 points on.\n\n"
        "![Time against D](product_time_against_D.png)\n![Time against N](product_time_against_N.png)"
    )
    heads = ["α", "n", "D", "slope in N", "slope in D", "paper, in N", "paper, in D", "paper, in D over all its rows"]
    return section("Growth", text, heads, cells)


def torch_section(sizes: list[Size]) -> str:
    def row(size: Size) -> list[str]:
        problem = Problem(size)
        times = fastest(problem.product), fastest(partial(problem.product, "torch"), runs=1), fastest(problem.gradient)
        return [*size.cells, *(per_point(seconds, size) for seconds in times)]

    heads = [*SIZE_HEADS, "compiled product", "torch product", "compiled gradient"]
    return section("Back ends", "One thread, ns per point.", heads, map(row, [BUTADIENE, *sizes]))


def serial_fraction(problem: Problem) -> float:
    """The share of a product that is spent outside the threads' tasks, measured by running those in turn."""
    inside: list[float] = []

    def in_turn(task: Callable[[int, int, int], object], low: int, high: int, parts: int) -> None:
        start = time.thread_time()
        for part in range(parts):
            task(part, low + (high - low) * part // parts, low + (high - low) * (part + 1) // parts)
        inside.append(time.thread_time() - start)

    with mock.patch.object(driver, "run_split", in_turn):
        start = time.thread_time()
        problem.product()
        return 1 - sum(inside) / (time.thread_time() - start)


def thread_section(sizes: list[Size]) -> str:
    def row(size: Size) -> list[str]:
        problem = Problem(size)
        one = fastest(problem.product, time.perf_counter)
        with threads(2):
            two = fastest(problem.product, time.perf_counter, runs=3)
        with threads(CORES):
            used, serial = compiled.threads_used(problem.layout, 1), min(serial_fraction(problem) for _ in range(2))
        return [
            *size.cells,
            f"{one / two:.2f}",
            f"{serial:.1%}",
            str(used),
            f"{1 / (serial + (1 - serial) / used):.0f}",
        ]

    text = (
        f"Wall times. The serial fraction is the measured share of a product, set up for {CORES} threads, that lies "
        "outside the threaded sweeps. "
        "The last column is a **projection** by Amdahl's law, not a measurement: it ignores memory bandwidth and the "
        "cost of waking threads, so it is an upper bound. Small grids take fewer threads than they are offered."
    )
    heads = [*SIZE_HEADS, "two threads over one", "serial fraction", f"threads taken of {CORES}", "projected speed-up"]
    return section("Threads", text, heads, map(row, sizes))


def column_section(shapes: list[tuple[int, int]], quick: bool) -> str:
    def grid_of(alpha: int, n: int, points: float) -> Size:
        # From 2 alpha modes on there are enough cuts to fill the lanes of a one-column product.
        return next(size for modes in range(2 * alpha, 10**5) if (size := Size(alpha, n, modes)).points >= points)

    def row(size: Size) -> list[str]:
        larger = grid_of(size.alpha, size.n, COLUMNS * size.points)
        one, as_large = fastest(Problem(size).product), fastest(Problem(larger).product)
        many = fastest(Problem(size, COLUMNS).product, runs=3)
        times = [per_point(one, size), per_point(as_large, larger), per_point(many, size, COLUMNS)]
        ratios = many / (COLUMNS * one), many / (COLUMNS * size.points) / (as_large / larger.points)
        return [*size.cells, *times, *(f"{ratio:.2f}" for ratio in ratios)]

    sizes = [BUTADIENE, *(grid_of(*shape, 2e5 if quick else 1e6) for shape in shapes)]
    text = (
        f"One thread, ns per point and column. One column of these grids stays in cache and {COLUMNS} do not, so one "
        f"column of a grid with {COLUMNS} times the points is shown too."
    )
    heads = [*SIZE_HEADS, "one", "one, larger grid", f"{COLUMNS} columns", "over one", "over one, larger grid"]
    return section("Many columns", text, heads, (row(size) for size in sizes if not quick or size.points < 5e5))


def memory_section(sizes: list[Size]) -> str:
    def traced(problem: Problem) -> tuple[float, float]:
        tracemalloc.start()
        problem.product()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        # Torch's allocations are not traced. The only one alive during the sweeps holds the matrices M_d.
        return kept / problem.vectors.nbytes, (peak + problem.base.nbytes) / problem.vectors.nbytes - 1

    def row(size: Size) -> list[str]:
        problem = Problem(size)
        tables, alone = traced(problem)[0], traced(problem)[1]
        with threads(CORES):
            together = traced(problem)[1]
        return [*size.cells, *(f"{share:.3f}" for share in (alone, together, tables))]

    text = "Peak allocation beyond input and output, in vectors. A grid's index tables are built once and kept."
    return section("Memory", text, [*SIZE_HEADS, "one thread", f"{CORES} threads", "index tables"], map(row, sizes))


def fill_with_products(problem: Problem, factors: np.ndarray) -> None:
    """Set v(x) to the product of factors[d, slot] over the modes that x displaces."""
    layout, vector = problem.layout, problem.vectors.numpy()[:, 0]
    for order in range(layout.family.level + 1):
        table, at = layout.family.modes(order), layout.offsets[layout.family.starts[order]]
        for modes in np.array_split(table, 1 + len(table) * layout.width**order // 2**20):
            block = np.ones((len(modes), 1))
            for axis in reversed(range(order)):
                block = (factors[modes[:, axis], 1:, None] * block[:, None]).reshape(len(modes), -1)
            vector[at : at + block.size] = block.ravel()
            at += block.size


def row_by_definition(problem: Problem, factors: np.ndarray, position: int) -> float:
    """The sum over all x' of k(x, x') v(x'), for the v of fill_with_products.

    Terms and points both factorise over modes, so sums[i, j] can gather the terms of order i at the points that
    displace j modes, one mode at a time.
    """
    modes, slots = (table[0] for table in problem.layout.displacements(np.array([position])))
    slot_of = dict(zip(modes[slots > 0].tolist(), slots[slots > 0].tolist(), strict=True))
    sums = np.zeros((len(problem.by_order),) * 2, np.longdouble)
    sums[0, 0] = 1
    for mode, (matrix, weights) in enumerate(zip(problem.base.numpy(), factors, strict=True)):
        kernel, before = matrix[slot_of.get(mode, 0)], sums.copy()
        sums[1:] += kernel[0] * before[:-1]
        sums[:, 1:] += weights[1:].sum() * before[:, :-1]
        sums[1:, 1:] += kernel[1:] @ weights[1:] * before[:-1, :-1]
    return float(problem.by_order @ sums.sum(1))


def scale_section(sizes: list[Size]) -> str:
    def row(size: Size) -> list[str]:
        if 16.5 * size.points > psutil.virtual_memory().available:
            return [*size.cells, "skipped: too little memory", "", ""]
        problem, rng = Problem(size), np.random.default_rng(1)
        factors = rng.normal(size=(size.modes, size.n))
        fill_with_products(problem, factors)
        problem.layout.plan(Schedule)
        start = time.process_time()
        result = problem.product()[:, 0]
        seconds = time.process_time() - start
        positions = [0, 1, size.points - 1, *rng.integers(size.points, size=29).tolist()]
        expected = np.array([row_by_definition(problem, factors, position) for position in positions])
        error = np.abs(result[positions].numpy() - expected).max() / np.abs(expected).max()
        if not error < 1e-9:
            raise AssertionError(f"The product on {size} differs from the kernel's definition by {error:.1e}.")
        return [*size.cells, f"{seconds:.3g}", per_point(seconds, size), f"{error:.0e}"]

    text = (
        "One product on one thread. The vector is dense and factorises over modes, which gives the sum over all N "
        "points in the kernel's definition a closed form. 32 entries are checked against it."
    )
    return section("Scale", text, [*SIZE_HEADS, "seconds", "ns per point", "relative error"], map(row, sizes))


def plot(
    series: dict[tuple[int, int], list[Timing]],
    paper: dict[Size, float],
    label: str,
    along: Callable[[Size], int],
    path: Path,
) -> None:
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for panel, alpha in zip(panels, (2, 3, 4), strict=True):
        for colour, n in enumerate((5, 10, 20)):
            theirs = [(along(size), seconds) for size, seconds in paper.items() if size[:2] == (alpha, n)]
            ours = [(along(row.size), row.seconds) for row in series.get((alpha, n), [])]
            panel.loglog(*zip(*theirs, strict=True), f"C{colour}o:", fillstyle="none", label=f"paper, n = {n}")
            if ours:
                panel.loglog(*zip(*ours, strict=True), f"C{colour}o-", label=f"gpytorch_cuts, n = {n}")
        panel.set(title=f"α = {alpha}", xlabel=label)
        if label == "D":
            panel.set_xscale("log", base=2)
            panel.xaxis.set_major_formatter("{x:.0f}")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("CPU seconds, one thread")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.suptitle(f"One kernel product. The paper's times were taken on other hardware ({PAPER_HARDWARE}).")
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small grids only, in under a minute")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder to write to")
    arguments = parser.parse_args()
    run(arguments.out, arguments.quick)
    print((arguments.out / "product.md").read_text(encoding="utf-8"))
