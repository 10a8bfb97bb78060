"""Sparse grids, beside Tasmanian's Smolyak polynomial"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData

from .optional import optional
from .records import Rows
from .scores import rmse
from .timing import timed
from .unseen_problems import on_the_box

Tasmanian = optional("Tasmanian")
Function = Callable[[np.ndarray], np.ndarray]
TEST_POINTS = 4000


def weighted_sum(x: np.ndarray) -> np.ndarray:
    return x @ (1 / np.arange(1, x.shape[1] + 1))


def unseen(name: str, x: np.ndarray) -> np.ndarray:
    return on_the_box(name)[0](torch.from_numpy(x)).numpy()


FUNCTIONS: dict[str, Function] = {
    "cosine": lambda x: np.cos(0.5 + weighted_sum(x)),
    "exponential": lambda x: np.exp(0.5 * weighted_sum(x)),
    "Gaussian": lambda x: np.exp(-weighted_sum((x - 0.2) ** 2)),
    "rational": lambda x: 1 / (4 + weighted_sum(x)),
    "flood": partial(unseen, "flood"),
    "Dette-Pepelyshev": partial(unseen, "Dette-Pepelyshev"),
}


def ours(rows: np.ndarray, function: Function) -> Function:
    model = CutsGP(IncompleteGridData.from_points(rows, function(rows)))
    model.fit(progress=False)
    return lambda x: model.predict(x).numpy()


def smolyak(modes: int, level: int, function: Function) -> Function:
    if Tasmanian is None:
        return lambda x: np.full(len(x), np.nan)
    grid = Tasmanian.makeGlobalGrid(modes, 1, level, "level", "clenshaw-curtis")
    grid.loadNeededValues(function(grid.getNeededPoints())[:, None])
    return lambda x: grid.evaluateBatch(x)[:, 0]


def rows(quick: bool) -> Rows:
    """Our time is that of recognising the shuffled rows and fitting, and Tasmanian's that of making its interpolant."""
    ours(IncompleteGrid.sparse([[-1] * 6, [1] * 6], 4).points().numpy(), FUNCTIONS["cosine"])  # takes the compiling
    (modes, level), generator = (8, 2) if quick else (8, 5), np.random.default_rng(0)
    points = generator.permutation(IncompleteGrid.sparse([[-1] * modes, [1] * modes], level).points().numpy())
    x = generator.uniform(-1, 1, (TEST_POINTS, modes))
    for name, function in FUNCTIONS.items():
        own, seconds = timed(partial(ours, points, function))
        rival, rival_seconds = timed(partial(smolyak, modes, level, function))
        row = {"function": name, "modes": modes, "points": len(points), "rmse": rmse(own(x), function(x))}
        yield "fit", {**row, "seconds": seconds, "rival": rmse(rival(x), function(x)), "rival_seconds": rival_seconds}
