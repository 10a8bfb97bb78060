"""Whole fits of noisy values on general grids"""

import numpy as np
import torch

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData

from . import surfaces
from .records import Row, Rows
from .scores import rmse
from .timing import timed

#: The standard deviation of the noise, as a share of the values'.
NOISE = 0.01
#: The modes and the level of Smolyak's grids.
GRIDS = [(6, 4), (8, 4), (8, 5)]


def fit(modes: int, level: int) -> Row:
    grid, function = IncompleteGrid.sparse([[-1.0] * modes, [1.0] * modes], level), surfaces.oscillators(modes)
    generator, y = np.random.default_rng(0), function(grid.points())
    deviation = NOISE * float(y.std())
    model = CutsGP(IncompleteGridData(grid, y + torch.from_numpy(generator.normal(0, deviation, len(y)))))
    result, seconds = timed(lambda: model.fit(progress=False))
    test_x = torch.from_numpy(generator.uniform(-1, 1, (500, modes)))
    return {
        "modes": modes,
        "points": len(grid),
        "solver": result.solver,
        "seconds": seconds,
        "logdet_error": result.logdet_error,
        "learned_over_true": float(model.likelihood.noise.detach().sqrt()) / deviation,
        "rmse_over_noise": rmse(model.predict(test_x), function(test_x)) / deviation,
        "variance_seconds": timed(lambda: model.predict(test_x[:64], return_variance=True))[1] / 64,
    }


def rows(quick: bool) -> Rows:
    fit(4, 3)  # so that compiling is not timed
    for case in [(3, 3)] if quick else GRIDS:
        yield "fit", fit(*case)
