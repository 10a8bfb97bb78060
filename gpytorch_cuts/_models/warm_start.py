"""Where the exact fit starts and how it steps. On large grids both come from a far cheaper objective."""

import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from tqdm import tqdm

from .._solvers.composite import CompositeLikelihood
from .._solvers.solver import SolverInfo
from .fitting import Basis, Objective, Search, lbfgs
from .regression import Regression

#: On smaller grids the exact objective is cheap, and the stand-in's optimum is a poorer guide.
LEAST_POINTS = 10_000
#: Grid points visited in all for the Hessian.
_HESSIAN_POINTS = 5e7
#: Flatter directions are treated as this curved, so that the first steps along them stay modest.
_LEAST_CURVATURE = 3e-3
_IMPUTATIONS = 3
#: The objective's curvature in a cut's log variance is half the cut's share of the points, so that this times the root
#: of the inverse share is about half a Newton step.
_CUT_FACTOR_STEP = 0.7
_INFO = SolverInfo("composite", "the cuts taken as independent")


def warm_start(regression: Regression, parameters: list[Tensor], move: bool, bar: tqdm) -> list[Basis]:
    """Move the parameters, if `move`, and return stages whose steps change the objective about equally."""
    grid = regression.data.grid
    basis = diagonal_steps(regression, parameters)
    if len(grid) < LEAST_POINTS or not grid.layout.is_cut_grid:
        return [basis]
    bar.set_description("Fitting a stand-in likelihood")
    values = regression.grid_residuals()
    missing = values.isnan()
    for _ in range(_IMPUTATIONS if move and missing.any() else 1):
        if missing.any():
            with torch.no_grad():
                values[missing] = regression.posterior().mean.on_grid(grid)[missing, 0]
        if move:
            search = Search(_objective(regression, values), parameters, bar)
            try:
                lbfgs(search, [basis], max_steps=400, tolerance=3e-4)
            finally:
                search.settle()

    bar.set_description("Taking the stand-in's curvature")
    most_points = _HESSIAN_POINTS / basis.shape[0]
    root = _inverse_hessian_root(Search(_objective(regression, values, most_points), parameters, bar))
    return [basis if root is None else root]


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
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return directions / np.sqrt(np.abs(curvatures).clip(_LEAST_CURVATURE))


def _objective(regression: Regression, residuals: Tensor, most_points: float = math.inf) -> Objective:
    layout = regression.data.grid.layout
    assert layout.is_cut_grid
    likelihood = CompositeLikelihood(layout, residuals, most_points)

    def objective() -> tuple[Tensor, float, SolverInfo]:
        function, noise = regression.kernel.uncalibrated(), torch.mean(regression.likelihood.noise)
        return regression.standardised(likelihood(function.base, function.variances, noise)), 0.0, _INFO

    return objective
