"""A far cheaper objective for large cut grids with noise, and the starts and steps of a search that come from it."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from tqdm import tqdm

from ..._factors.factor import SolverInfo
from ..optimiser.methods import Basis, optimise
from ..optimiser.result import FitOptions
from ..optimiser.search import Objective, Search
from ..regression import Regression
from .composite import CompositeLikelihood

#: On smaller grids the exact objective is cheap, and the stand-in's optimum is a poorer guide.
LEAST_POINTS = 10_000
#: Grid points visited in all for the Hessian.
_HESSIAN_POINTS = 5e7
#: Flatter directions are treated as this curved, so that the first steps along them stay modest.
_LEAST_CURVATURE = 3e-3
#: The objective's curvature in a cut's log variance is half the cut's share of the points, so that this times the root
#: of the inverse share is about half a Newton step.
_CUT_FACTOR_STEP = 0.7
_INFO = SolverInfo("composite", "the cuts taken as independent")


def has_stand_in(regression: Regression) -> bool:
    grid = regression.data.grid
    return len(grid) >= LEAST_POINTS and grid.layout.is_cut_grid and not regression.is_noise_free


def warm_start(
    regression: Regression, values: Tensor, parameters: list[Tensor], options: FitOptions, bar: tqdm
) -> None:
    """Move the parameters to the stand-in's optimum. `values` has one per grid point."""
    bar.set_description_str("Fitting a stand-in likelihood")
    search = Search(stand_in(regression, values), parameters, bar)
    optimise(search, replace(options, max_steps=400, tolerance=3e-4))


def newton_steps(regression: Regression, values: Tensor, parameters: list[Tensor], bar: tqdm) -> Basis:
    """For a few parameters, a basis in which the stand-in's curvature is 1. None if it cannot be evaluated."""
    bar.set_description_str("Taking the stand-in's curvature")
    most_points = _HESSIAN_POINTS / sum(parameter.numel() for parameter in parameters)
    return _inverse_hessian_root(Search(stand_in(regression, values, most_points), parameters, bar))


def diagonal_steps(regression: Regression, parameters: list[Tensor]) -> Basis:
    """Steps along the parameters that change the likelihood about equally."""
    layout = regression.data.grid.layout
    cut_factors = getattr(regression.kernel, "raw_cut_factors", None)
    for_cuts = _CUT_FACTOR_STEP * np.sqrt(layout.num_points / np.diff(layout.offsets))
    steps = [for_cuts if parameter is cut_factors else np.ones(parameter.numel()) for parameter in parameters]
    return scipy.sparse.diags_array(np.concatenate(steps))


def _inverse_hessian_root(search: Search, step: float = 1e-2) -> np.ndarray | None:
    try:
        points = [search.evaluate(search.start + shift) for shift in (0.0, *(step * np.eye(len(search.start))))]
    finally:
        search.move_to(search.start)
    gradients = [point.gradient for point in points if point is not None]
    if len(gradients) < len(points):
        return None
    hessian = (gradients[0] - np.array(gradients[1:])) / step
    curvatures, directions = torch.linalg.eigh(torch.from_numpy(hessian + hessian.T) / 2)
    return (directions / curvatures.abs().clamp_min(_LEAST_CURVATURE).sqrt()).numpy()


def stand_in(regression: Regression, residuals: Tensor, most_points: float = math.inf) -> Objective:
    """The objective with the cuts taken as independent, which they are but for the noise."""
    layout = regression.data.grid.layout
    assert layout.is_cut_grid
    function = regression.kernel.uncalibrated()
    is_centred = not function.operator().has_newton_form
    likelihood = CompositeLikelihood(layout, residuals, is_centred, most_points)

    def objective() -> tuple[Tensor, float, SolverInfo]:
        function, noise = regression.kernel.uncalibrated(), torch.mean(regression.likelihood.noise)
        return regression.standardised(likelihood(function.base, function.variances, noise)), 0.0, _INFO

    return objective
