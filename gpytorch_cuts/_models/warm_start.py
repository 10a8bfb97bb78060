"""Where the exact fit starts and how it steps. On large grids both come from a far cheaper objective."""

import math
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._solvers.composite import CompositeLikelihood
from .._solvers.system import SolverInfo
from .fitting import Basis, Objective, Search, lbfgs

#: On smaller grids the exact objective is cheap, and the stand-in's optimum is a poorer guide.
LEAST_POINTS = 10_000
#: Grid points visited in all for the Hessian.
_HESSIAN_POINTS = 5e7
#: Flatter directions are treated as this curved, so that the first steps along them stay modest.
_LEAST_CURVATURE = 3e-3
_IMPUTATIONS = 3
_INFO = SolverInfo("composite", "the cuts taken as independent")


def warm_start(model: Any, parameters: list[Tensor], move: bool) -> list[Basis]:
    """Move a `CutsGP`'s parameters, if `move`, and return stages whose steps change the objective about equally."""
    steps = [_steps(model, parameter) for parameter in parameters]
    basis = scipy.sparse.diags_array(np.concatenate(steps))
    stages = _growth_last(model, parameters, basis) if move else [basis]
    if len(model.data.grid) < LEAST_POINTS:
        return stages
    values = model.data.y
    missing = values.isnan()
    for _ in range(_IMPUTATIONS if move and missing.any() else 1):
        if missing.any():
            values[missing] = model.predict(model.data.grid)[missing]
        if move:
            search = Search(_objective(model, values), parameters)
            try:
                lbfgs(search, stages, max_steps=400, tolerance=3e-4)
            finally:
                search.settle()
            stages = [basis]

    # The cuts' factors are too many for a Hessian, and nearly independent of each other.
    is_shared = [parameter is not getattr(model.covar_module, "raw_cut_factors", None) for parameter in parameters]
    shared, places = list(compress(parameters, is_shared)), np.repeat(is_shared, list(map(len, steps)))
    if not shared:
        return [basis]
    root = _inverse_hessian_root(Search(_objective(model, values, _HESSIAN_POINTS / places.sum()), shared))
    if root is None:
        return [basis]
    blocks = scipy.sparse.block_diag([root, scipy.sparse.diags_array(basis.diagonal()[~places])], "csr")
    return [blocks[np.argsort(np.argsort(~places, kind="stable"))]]


def _growth_last(model: Any, parameters: list[Tensor], basis: Basis) -> list[Basis]:
    """Where most cuts are empty, a negative growth is the quickest way to quieten them, and a fit stays stuck there."""
    growth = getattr(model.covar_module.base_kernel, "raw_growth", None)
    is_free = np.concatenate([np.full(parameter.numel(), parameter is not growth) for parameter in parameters])
    return [basis.tocsc()[:, is_free], basis] if is_free.any() and not is_free.all() else [basis]


def _steps(model: Any, parameter: Tensor) -> np.ndarray:
    if parameter is getattr(model.covar_module, "raw_cut_factors", None):
        layout = model.data.grid.layout
        return 0.7 * np.sqrt(layout.num_points / np.diff(layout.offsets))
    # The noise may have to travel across ten orders of magnitude.
    return np.full(parameter.numel(), 4.0 if parameter is getattr(model.likelihood, "raw_noise", None) else 1.0)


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


def _objective(model: Any, values: Tensor, most_points: float = math.inf) -> Objective:
    kernel = model.covar_module
    likelihood = CompositeLikelihood(kernel.grid.layout, values - model.mean_module.constant.detach(), most_points)

    def objective() -> tuple[Tensor, float, SolverInfo]:
        function, noise = kernel.function(), torch.mean(model.likelihood.noise)
        value = likelihood(function.base, function.variances, noise) + math.log(kernel.output_scale)
        return value + model._log_priors(), 0.0, _INFO

    return objective
