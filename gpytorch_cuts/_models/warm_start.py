"""Where the exact fit starts and how it steps. On large grids both come from a far cheaper objective."""

import math
from itertools import compress

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from tqdm import tqdm

from .._solvers.composite import CompositeLikelihood
from .._solvers.solver import SolverInfo
from .fitting import Basis, Objective, Search, lbfgs
from .recipes import AdaptiveKernel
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
#: The noise may have to travel across ten orders of magnitude.
_NOISE_STEP = 4.0
_INFO = SolverInfo("composite", "the cuts taken as independent")


def warm_start(regression: Regression, parameters: list[Tensor], move: bool, bar: tqdm) -> list[Basis]:
    """Move the parameters, if `move`, and return stages whose steps change the objective about equally."""
    grid, noise = regression.data.grid, dict(regression.likelihood.named_parameters()).get("noise_covar.raw_noise")
    stages = first_stages(regression, parameters, noise)
    basis = stages[-1]
    if len(grid) < LEAST_POINTS or not grid.layout.is_cut_grid:
        return stages if move else [basis]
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
                lbfgs(search, stages, max_steps=400, tolerance=3e-4)
            finally:
                search.settle()
            stages = [basis]

    # The cuts' factors are too many for a Hessian, and nearly independent of each other.
    is_shared = [not _is_cut_factors(regression, parameter) for parameter in parameters]
    shared = list(compress(parameters, is_shared))
    places = np.repeat(is_shared, [parameter.numel() for parameter in parameters])
    if not shared:
        return [basis]
    bar.set_description("Taking the stand-in's curvature")
    root = _inverse_hessian_root(Search(_objective(regression, values, _HESSIAN_POINTS / places.sum()), shared, bar))
    if root is None:
        return [basis]
    blocks = scipy.sparse.block_diag([root, scipy.sparse.diags_array(basis.diagonal()[~places])], "csr")
    return [blocks[np.argsort(np.argsort(~places, kind="stable"))]]


def first_stages(regression: Regression, parameters: list[Tensor], noise: Tensor | None) -> list[Basis]:
    """Diagonal steps, first with the growth held.

    Where most cuts are empty, a negative growth is the quickest way to quieten them, and a fit stays stuck there.
    """
    steps = [_steps(regression, parameter) * (_NOISE_STEP if parameter is noise else 1.0) for parameter in parameters]
    basis = scipy.sparse.diags_array(np.concatenate(steps))
    growth = regression.kernel.base_kernel.raw_growth if isinstance(regression.kernel, AdaptiveKernel) else None
    is_free = np.concatenate([np.full(parameter.numel(), parameter is not growth) for parameter in parameters])
    return [basis.tocsc()[:, is_free], basis] if is_free.any() and not is_free.all() else [basis]


def _is_cut_factors(regression: Regression, parameter: Tensor) -> bool:
    return isinstance(regression.kernel, AdaptiveKernel) and parameter is regression.kernel.raw_cut_factors


def _steps(regression: Regression, parameter: Tensor) -> np.ndarray:
    layout = regression.data.grid.layout
    if _is_cut_factors(regression, parameter):
        return _CUT_FACTOR_STEP * np.sqrt(layout.num_points / np.diff(layout.offsets))
    return np.ones(parameter.numel())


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
