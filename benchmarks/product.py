"""The kernel product"""

import csv
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from matplotlib.figure import Figure

from gpytorch_cuts._contractions import compiled
from gpytorch_cuts._contractions.compiled import driver, simd
from gpytorch_cuts._contractions.compiled.schedule import Schedule
from gpytorch_cuts._threads import run_split

from .product_problem import Problem, Size, fill_with_products, row_by_definition
from .report import fastest, section, threads, timed

PAPER_HARDWARE = "Xeon Platinum 8358"
CORES = COLUMNS = 36


SIZE_HEADS = ["α", "n", "D", "N"]
BUTADIENE = Size(3, 7, 24)


@dataclass(frozen=True)
class Timing:
    size: Size
    seconds: float
    copy: float
    paper: float


def sections(out: Path, quick: bool) -> Iterator[str]:
    paper = read_paper_times()
    first_call = timed(lambda: (Problem(BUTADIENE).product(), Problem(BUTADIENE).gradient()))[1]
    yield (
        f"float64 in {simd.LANES} SIMD lanes. Times are the best of several calls and include allocating the result. "
        f"One-thread times are CPU times. The paper's are from other hardware: one core of a {PAPER_HARDWARE}. The "
        f"first product and gradient took {first_call:.1f} s, compilation or loading from the cache included."
    )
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
    plot(series, paper, "D", lambda size: size.modes, out / "product_time_against_D.png")
    plot(series, paper, "N", lambda size: size.points, out / "product_time_against_N.png")
    yield speed_section(series)
    yield growth_section(series, paper)

    def smallest_from(points: float) -> list[Size]:
        return [next(row.size for row in rows if row.size.points >= points) for rows in series.values()]

    typical = smallest_from(1e6 if quick else 1e7)
    yield torch_section([Size(2, 10, 256)] if quick else [*typical[:-1], Size(4, 20, 10)])
    yield thread_section(typical if quick else [*typical, Size(3, 10, 128)])
    yield column_section(list(series), quick)
    yield memory_section(smallest_from(1e6))
    yield scale_section([Size(3, 10, 32), Size(2, 5, 512)] if quick else [Size(3, 10, 204), Size(2, 5, 4096)])


def read_paper_times() -> dict[Size, float]:
    lines = Path(__file__).with_name("paper_product_times.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {Size(int(row["alpha"]), int(row["n"]), int(row["D"])): float(row["seconds"]) for row in rows}


def time_product(size: Size, paper: float) -> Timing:
    problem = Problem(size)
    # On a virtual machine the first calls can spend more on the host's page faults than on the product.
    return Timing(size, fastest(problem.product, runs=4), fastest(problem.vectors.numpy().copy, runs=3), paper)


def per_point(seconds: float, size: Size, columns: int = 1) -> str:
    return f"{1e9 * seconds / (size.points * columns):.1f}"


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

        def on_two_threads() -> None:
            with threads(2):
                problem.product()

        def side_by_side() -> None:
            run_split(lambda *_: problem.product(), 0, 2, 2)

        calls, rounds = (problem.product, on_two_threads, side_by_side), 10 if 5e6 < size.points < 1e8 else 3
        one, two, both = np.min([[fastest(call, time.perf_counter) for call in calls] for _ in range(rounds)], 0)
        with threads(CORES):
            used, serial = compiled.threads_used(problem.layout, 1), min(serial_fraction(problem) for _ in range(2))
        return [
            *size.cells,
            f"{one / two:.2f}",
            f"{2 * one / both:.2f}",
            f"{serial:.1%}",
            str(used),
            f"{1 / (serial + (1 - serial) / used):.0f}",
        ]

    text = (
        "Speed over one thread, from wall times. Two independent products side by side show what the machine's "
        f"second core can give. The serial fraction is the measured share of a product, set up for {CORES} threads, "
        "that lies outside the threaded sweeps. "
        "The last column is a **projection** by Amdahl's law, not a measurement: it ignores memory bandwidth and the "
        "cost of waking threads, so it is an upper bound. Small grids take fewer threads than they are offered."
    )
    heads = [*SIZE_HEADS, "two threads", "side by side", "serial fraction", f"threads taken of {CORES}", "projection"]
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
