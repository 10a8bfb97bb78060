"""The rule that picks how predictions are computed."""

import torch
from torch import Tensor

from .._contractions.choice import grid_matrix
from .._contractions.general.matrix import GeneralMatrix
from .._contractions.matrix import GridMatrix
from .._kernels.function import KernelFunction
from .._solvers.cut_solver import EliminationSolver
from .._solvers.kronecker.solver import KroneckerSolver
from .._solvers.problem import Matrices, Rows, Weights
from .._solvers.system import System
from .._solvers.triangular.likelihood import NoiseFreeLikelihood
from .batch import BatchPosterior, Posterior
from .elimination import EliminationPosterior
from .general import GeneralPosterior, GeneralSum
from .grid import GridPosterior
from .kernel_sum import ColumnSum, KernelSum
from .kronecker import KroneckerPosterior
from .noise_free import NoiseFreePosterior

AnyPosterior = GridPosterior | NoiseFreePosterior


def posterior_of(function: KernelFunction, system: System, residuals: Tensor, extra_x: Tensor) -> GridPosterior:
    """The posterior with the quickest routes that the system's solver allows."""
    if isinstance(system.matrix, GeneralMatrix):
        return GeneralPosterior(function, system, residuals, extra_x)
    if isinstance(system.solver, KroneckerSolver):
        return KroneckerPosterior(function, system, residuals, extra_x)
    chosen = EliminationPosterior if isinstance(system.solver, EliminationSolver) else GridPosterior
    return chosen(function, system, residuals, extra_x)


def deviations_of(posterior: Posterior, member: int, x: Tensor, count: int) -> Tensor | None:
    """m x count draws of one member less their mean, if there is a quicker route than a factor of their covariance."""
    one = posterior.members[member] if isinstance(posterior, BatchPosterior) else None
    return one.deviations(x, count) if isinstance(one, KroneckerPosterior) else None


def posterior_on_grid(function: KernelFunction, values: Tensor, noise: float) -> AnyPosterior:
    """Given one value at each point of the function's grid, all with this noise, which may be none."""
    assert function.grid is not None
    layout, base, no_points = function.layout, function.base, values.new_zeros(0, function.layout.num_modes)
    if not noise:
        covariance, coefficients = NoiseFreeLikelihood(layout, values).solve(base, function.variances, 0.0)
        return NoiseFreePosterior(function, covariance, coefficients, no_points, values[:0])
    matrices = Matrices(base, function.variances, base.new_zeros(0, *base.shape[:2]), base.new_zeros(0, 0))
    rows = Rows(layout, function.grid.mirror)
    system = System(rows, function.kind, matrices, torch.full_like(values, noise), "auto")
    return posterior_of(function, system, values, no_points)


def matrix_of(function: KernelFunction) -> GridMatrix:
    """The matrix of an unbatched kernel on its grid."""
    return grid_matrix(function.kind, function.layout, function.base, function.variances)


def kernel_sum_of(function: KernelFunction, weights: Weights, extra_x: Tensor) -> ColumnSum:
    """The sum of kernel columns with weights on the increments of `matrix_of(function)`."""
    if not function.layout.is_cut_grid:
        return GeneralSum(function, weights, extra_x)
    return KernelSum(function, weights, extra_x)
