"""The kernel product"""

import csv
import time
import tracemalloc
from pathlib import Path

import numpy as np
import psutil

from gpytorch_cuts._contractions.compiled.schedule import Schedule

from .product_problem import Problem, Size, fill_with_products, row_by_definition
from .records import Row, Rows
from .timing import fastest, threads, timed

#: The paper's rows for alpha = 4 and n = 20 start above the other rows' limit.
BEYOND = [Size(4, 20, 16), Size(4, 20, 19)]
LARGEST = Size(3, 10, 204)


def read_paper_times() -> dict[Size, float]:
    lines = Path(__file__).with_name("paper_product_times.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {Size(int(row["alpha"]), int(row["n"]), int(row["D"])): float(row["seconds"]) for row in rows}


def described(size: Size) -> Row:
    return {**size._asdict(), "points": size.points}


def on_all_threads(size: Size) -> Row:
    """Wall times, in several rounds, because a busy spell of the machine outlasts one."""
    problem, cores = Problem(size), psutil.cpu_count()

    def wall_seconds(count: int) -> float:
        with threads(count):
            return fastest(problem.product, time.perf_counter)

    one, many = np.min([[wall_seconds(1), wall_seconds(cores)] for _ in range(5)], 0)
    tracemalloc.start()
    problem.product()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Torch's allocations are not traced. The only one alive during the sweeps holds the matrices M_d.
    extra_vectors = (peak + problem.base.nbytes) / problem.vectors.nbytes - 1
    return {**described(size), "cores": cores, "one": one, "all": many, "extra_vectors": extra_vectors}


def checked(size: Size) -> Row:
    """The vector factorises over the modes, which gives the sum in the kernel's definition a closed form."""
    problem, rng = Problem(size), np.random.default_rng(1)
    factors = rng.normal(size=(size.modes, size.n))
    fill_with_products(problem, factors)
    problem.layout.plan(Schedule)
    result, seconds = timed(problem.product)
    positions = [0, 1, size.points - 1, *rng.integers(size.points, size=29).tolist()]
    expected = np.array([row_by_definition(problem, factors, position) for position in positions])
    error = np.abs(result[positions, 0].numpy() - expected).max() / np.abs(expected).max()
    if not error < 1e-9:
        raise AssertionError(f"The product on {size} differs from the kernel's definition by {error:.1e}.")
    return {**described(size), "seconds": seconds, "entries": len(positions), "error": error}


def rows(quick: bool) -> Rows:
    paper = read_paper_times()
    sizes = [size for size in paper if 1e6 <= size.points <= (2e6 if quick else 1.8e8)] + ([] if quick else BEYOND)
    for size in sizes:
        # On a virtual machine the first calls can spend more on the host's page faults than on the product.
        yield "one thread", {**described(size), "seconds": fastest(Problem(size).product, runs=4), "paper": paper[size]}
    for size in sizes[:1] if quick else [size for size in sizes if 1e7 <= size.points <= 2.5e7]:
        yield "threads", on_all_threads(size)
    yield "largest", checked(Size(3, 10, 32) if quick else LARGEST)
