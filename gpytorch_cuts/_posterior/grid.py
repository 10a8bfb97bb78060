"""The exact posterior given a factorised training covariance."""

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors
from .._contractions.matrix import GridMatrix
from .._kernels.function import KernelFunction
from .._solvers.problem import Weights
from .._solvers.solver import SolverInfo
from .._solvers.system import System
from .bounds import ROUNDINGS, kernel_rounding, rounding_of_sum, with_bounded_diagonal
from .kernel_sum import ColumnSum, kernel_sum_of
from .solved import SolvedPosterior

#: Each block's backward pass writes a gradient for all the points that it was sliced from, so those are kept few.
_SLICED_POINTS = 16_384


class GridPosterior(SolvedPosterior):
    """One zero-mean posterior, on any solver."""

    @plain_tensors()
    def __init__(self, function: KernelFunction, system: System, residuals: Tensor, extra_x: Tensor) -> None:
        self.function = function
        #: The error in a value of the kernel. Finding it fills the function's caches, outside any caller's grad mode.
        self.rounding = kernel_rounding(function)
        self.system = system
        self.extra_x = extra_x.clone()
        self.mean = self.kernel_sum(system.solve(residuals[:, None]).weights)
        #: Whether `function` is the kernel that was trained on, and not a part of it.
        self.is_whole = True
        self._length = system.layout.num_points + len(extra_x)

    @property
    def matrix(self) -> GridMatrix:
        """The matrix of `function`, in the increments that `system` works in."""
        return self.mean.matrix

    def info(self) -> SolverInfo:
        return self.system.info()

    def kernel_sum(self, weights: Weights) -> ColumnSum:
        """The functions that have the weights of a solve with `system`."""
        return kernel_sum_of(self.function, weights, self.extra_x)

    def mean_at(self, x: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return self.mean.at_points(x)
        parts = [
            in_pieces(lambda rows, points: self.mean.at_points(points[rows]), self.mean.blocks(len(part)), 0, [part])
            for part in x.split(_SLICED_POINTS)
        ]
        return torch.cat(parts)

    def _reduced(self, prior: Tensor, explained: Tensor, same: bool) -> Tensor:
        if not same:
            return prior - explained
        return with_bounded_diagonal(prior - explained, prior, rounding_of_sum(self._length), ROUNDINGS * self.rounding)

    def _columns(self, x: Tensor) -> Tensor:
        """Covariances with the grid's increments and, below them, with the extra points."""
        function, extra_x = self.function, self.extra_x
        columns = self.matrix.increment_columns(function.cross(x))
        return torch.cat([columns, function.dense(extra_x, x)]) if len(extra_x) else columns

    def _solved(self, columns: Tensor) -> Tensor:
        length = self.system.layout.num_points
        weights = self.system.solve_increments(columns[:length], columns[length:])
        return torch.cat(weights) if len(weights.extra) else weights.grid
