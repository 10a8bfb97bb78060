"""The covariances with the observations under any kernel, evaluated pair by pair."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors, slices
from .._contractions.cross import column_blocks
from .._grid.grid import IncompleteGrid
from .._kernels.parts import SumFunction
from .._operators.operator import Operator
from .._operators.sum import Sites
from .bounds import ROUNDINGS, Bounds, rounding_of_sum
from .columns import Columns

#: From this many points on, one product with the whole matrix is quicker than their columns.
_MANY_POINTS = 64
_POINTS_AT_ONCE = 1 << 18


class PointColumns(Columns):
    """`noise` has a variance for each of the `sites`, which is infinite where one has no observation."""

    function: Any

    def __init__(self, function: SumFunction, sites: Sites, operator: Operator, noise: Tensor) -> None:
        self.function = function
        self._sites = sites
        self.extra_x = sites.extra_x
        self.operator = operator
        self.positions = noise.isfinite().nonzero()[:, 0]
        #: Those of the observations.
        self.points = sites.points(self.positions.numpy())

    @property
    def sites(self) -> Sites:
        return self._sites

    def bounds(self, count: int, jitter: float | None) -> Bounds:
        error = torch.finfo(torch.float64).eps * float(self.function.paired(self.points, self.points).max())
        return Bounds(rounding_of_sum(count), ROUNDINGS * error, error)

    def at(self, x: Tensor) -> Tensor:
        columns = self.function.dense(self.points, x)
        if len(columns) < self.operator.size:
            columns = columns.new_zeros(self.operator.size, len(x)).index_copy(0, self.positions, columns)
        return self.operator.to_coefficients(columns)

    def sum(self, weights: Tensor) -> "PointSum":
        return PointSum(self, self.operator.to_point_weights(weights))


class PointSum:
    """The kernel's columns times n x k weights on the values."""

    def __init__(self, columns: PointColumns, weights: Tensor) -> None:
        self._columns = columns
        self._weights = weights

    @cached_property
    @plain_tensors()
    def _at_sites(self) -> Tensor:
        return self._columns.operator.multiply(self._weights)

    def at_points(self, x: Tensor) -> Tensor:
        """m x k. Differentiable. Many points of the grid take one product together."""
        if len(x) < _MANY_POINTS or x.requires_grad:
            return self._anywhere(x)
        positions = torch.from_numpy(self._columns.sites.locate(x))
        is_off = positions < 0
        if len(x) - is_off.sum() < _MANY_POINTS:
            return self._anywhere(x)
        return self._at_sites[positions].index_put_((is_off,), self._anywhere(x[is_off]))

    def on_grid(self, target: IncompleteGrid) -> Tensor:
        """len(target) x k."""
        chunks = slices(len(target), _POINTS_AT_ONCE)
        return in_pieces(lambda chunk: self.at_points(target.points(chunk.start, chunk.stop)), chunks)

    def _anywhere(self, x: Tensor) -> Tensor:
        function, points = self._columns.function, self._columns.points
        weights = self._weights[self._columns.positions]

        def piece(rows: slice, own: Tensor) -> Tensor:
            return function.dense(own[rows], points) @ weights

        return in_pieces(piece, column_blocks(len(points), len(x), 16), 0, [x])
