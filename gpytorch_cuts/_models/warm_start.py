"""A starting point and curvature for the exact fit, from an objective that costs a fiftieth as much."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._solvers.composite import CompositeLikelihood
from .._solvers.system import SolverInfo
from .fitting import Search, lbfgs

#: Grid points visited in all for the Hessian, and in each evaluation of the search.
_HESSIAN_POINTS = 5e7
_SEARCH_POINTS = 2e6
#: Flatter directions are treated as this curved, so that the first steps along them stay modest.
_LEAST_CURVATURE = 3e-3
_IMPUTATIONS = 3
_INFO = SolverInfo("composite", "the cuts taken as independent")


def warm_start(model: Any, parameters: list[Tensor], move: bool) -> np.ndarray:
    """Move a `CutsGP`'s parameters, if `move`, and return the inverse root of the Hessian there."""
    count = sum(parameter.numel() for parameter in parameters)
    values = model.data.y
    missing = values.isnan()
    for _ in range(_IMPUTATIONS if move and missing.any() else 1):
        if missing.any():
            values[missing] = model.predict(model.data.grid)[missing]
        if move:
            search = Search(_objective(model, values, _SEARCH_POINTS), parameters)
            try:
                lbfgs(search, np.eye(count), max_steps=500, tolerance=3e-4)
            finally:
                search.settle()

    search = Search(_objective(model, values, _HESSIAN_POINTS / count), parameters)
    try:
        points = [search.evaluate(search.start + step) for step in (0.0, *(1e-2 * np.eye(count)))]
    finally:
        search.move_to(search.start)
    gradients = [point.gradient for point in points if point is not None]
    if len(gradients) <= count:
        return np.eye(count)
    hessian = (gradients[0] - np.array(gradients[1:])) / 1e-2
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return directions / np.sqrt(np.abs(curvatures).clip(_LEAST_CURVATURE))


def _objective(model: Any, values: Tensor, most_points: float) -> Callable[[], tuple[Tensor, float, SolverInfo]]:
    kernel = model.covar_module
    likelihood = CompositeLikelihood(kernel.grid._layout, values - model.mean_module.constant.detach(), most_points)

    def objective() -> tuple[Tensor, float, SolverInfo]:
        function, noise = kernel._function(), torch.mean(model.likelihood.noise)
        value = likelihood(function.base, function.variances, noise) + math.log(kernel.output_scale)
        return value + model._log_priors(), 0.0, _INFO

    return objective
