"""Sparse grids, beside Tasmanian's Smolyak polynomial"""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData

from .report import section, timed
from .tasmanian import Tasmanian

Function = Callable[[np.ndarray], np.ndarray]
TEST_POINTS = 4000


def weighted_sum(x: np.ndarray) -> np.ndarray:
    return x @ (1 / np.arange(1, x.shape[1] + 1))


FUNCTIONS: dict[str, Function] = {
    "cosine": lambda x: np.cos(0.5 + weighted_sum(x)),
    "exponential": lambda x: np.exp(0.5 * weighted_sum(x)),
    "Gaussian": lambda x: np.exp(-weighted_sum((x - 0.2) ** 2)),
    "rational": lambda x: 1 / (4 + weighted_sum(x)),
}


def cells(build: Callable[[], Function], function: Function, x: np.ndarray) -> list[str]:
    predict, seconds = timed(build)
    values, predicting = timed(lambda: predict(x))
    return [f"{seconds:.2f}", f"{len(x) / predicting:,.0f}", f"{np.sqrt(np.mean((values - function(x)) ** 2)):.1e}"]


def ours(rows: np.ndarray, function: Function) -> Function:
    model = CutsGP(IncompleteGridData.from_points(rows, function(rows)))
    model.fit(progress=False)
    model.predict(rows[:8])
    return lambda x: model.predict(x).numpy()


def smolyak(modes: int, level: int, function: Function) -> Function:
    grid = Tasmanian.makeGlobalGrid(modes, 1, level, "level", "clenshaw-curtis")
    grid.loadNeededValues(function(grid.getNeededPoints())[:, None])
    return lambda x: grid.evaluateBatch(x)[:, 0]


def rows(modes: int, level: int, names: list[str]) -> Iterator[list[str]]:
    generator = np.random.default_rng(0)
    points = generator.permutation(IncompleteGrid.sparse([[-1] * modes, [1] * modes], level).points().numpy())
    x = generator.uniform(-1, 1, (TEST_POINTS, modes))
    for name in names:
        function = FUNCTIONS[name]
        own = cells(lambda function=function: ours(points, function), function, x)
        rival = ["not installed", "", ""]
        if Tasmanian is not None:
            rival = cells(lambda function=function: smolyak(modes, level, function), function, x)
        yield [str(modes), str(level), f"{len(points):,}", name, *own, *rival]


def sections(out: Path, quick: bool) -> Iterator[str]:
    # The first case is small, and takes the compiling.
    cases = [(3, 3, ["cosine"])] + ([] if quick else [(8, 5, list(FUNCTIONS)), (8, 6, ["cosine"]), (20, 4, ["cosine"])])
    measures = ["CPU-seconds", "means a second", "RMSE"]
    yield section(
        "Clenshaw-Curtis grids",
        "Our time is that of recognising the shuffled rows and fitting; Tasmanian's is that of making its grid and "
        "loading the values. RMSE is at uniform points of the box.",
        ["D", "level", "N", "function", *measures, *(f"Tasmanian: {name}" for name in measures)],
        [row for case in cases for row in rows(*case)],
    )
