"""The rule that picks how predictions are computed."""

import torch
from torch import Tensor

from .._kernels.function import KernelFunction
from .._solvers.cut_solver import EliminationSolver
from .._solvers.kronecker.solver import KroneckerSolver
from .._solvers.problem import Matrices, Rows
from .._solvers.system import System
from .batch import BatchPosterior, Posterior
from .elimination import EliminationPosterior
from .gradients import GradientPosterior
from .grid import GridPosterior
from .kronecker import KroneckerPosterior
from .noise_free import NoiseFreePosterior

AnyPosterior = GridPosterior | NoiseFreePosterior | GradientPosterior


def posterior_of(function: KernelFunction, system: System, residuals: Tensor, extra_x: Tensor) -> GridPosterior:
    """The posterior with the quickest routes that the system's solver allows."""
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
        return NoiseFreePosterior(function, values, no_points, values[:0])
    matrices = Matrices(base, function.variances, base.new_zeros(0, *base.shape[:2]), base.new_zeros(0, 0))
    rows = Rows(layout, function.grid.mirror)
    system = System(rows, function.kind, matrices, torch.full_like(values, noise), "auto")
    return posterior_of(function, system, values, no_points)
