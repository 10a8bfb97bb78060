"""The posterior on a grid that is no cut grid. Its mean is a series, and each variance takes a solve."""

from functools import cached_property

from torch import Tensor

from .._contractions.autograd import plain_tensors
from .._contractions.choice import grid_matrix
from .._contractions.general.matrix import GeneralMatrix, TermSumMatrix
from .._contractions.series import Series
from .._kernels.function import KernelFunction
from .._solvers.problem import Weights
from .grid import GridPosterior
from .kernel_sum import ColumnSum


class GeneralSum(ColumnSum):
    """One function of an additive kernel takes a multiplication and an addition per coefficient and point."""

    matrix: GeneralMatrix

    def __init__(self, function: KernelFunction, weights: Weights, extra_x: Tensor) -> None:
        matrix = grid_matrix(function.kind, function.layout, function.base, function.variances)
        super().__init__(function, matrix, weights, extra_x)

    @cached_property
    @plain_tensors()
    def series(self) -> Series:
        """The grid's share of the first function. With an anchored kernel its basis is `function.cross`."""
        assert isinstance(self.matrix, TermSumMatrix)
        return self.matrix.series(self.weights.grid[:, 0])

    def _from_grid(self, cross: Tensor) -> Tensor:
        is_fixed = not (self.weights.grid.requires_grad or self.function.variances.requires_grad)
        if is_fixed and self.weights.grid.shape[1] == 1 and isinstance(self.matrix, TermSumMatrix):
            return self.series.at(self.matrix.series_basis(cross))[:, None]
        return super()._from_grid(cross)


class GeneralPosterior(GridPosterior):
    def kernel_sum(self, weights: Weights) -> GeneralSum:
        return GeneralSum(self.function, weights, self.extra_x)
