"""Making the matrix of a kernel that is no single product on a well-filled grid."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._factors.choice import MOST_DENSE_POINTS, is_worth_diagonalising
from .._grid.tensor_grid import Axis, TensorGrid
from .._kernels.arrangement import Arrangement
from .._kernels.grouped import GroupedProduct
from .._kernels.parts import SumFunction, UnsupportedKernelError
from .._kernels.summand import Summand
from .._memory import require_memory
from .._operators.sum import MatrixOperator, Sites
from .._posterior.point_columns import PointColumns
from .._recognition.recognition import NotAGridError
from .operators.cuts import PlacedOperator
from .operators.sums import PlacedSum, SumLayout
from .placement import LEAST_COVER, Placement
from .source import ColumnsMaker, Origin


@dataclass(frozen=True)
class SumOrigin(Origin):
    """`grid` gives the points of the operator's rows. The kernel was arranged on the grid `arranged_on`, if on any."""

    grid: Any
    arranged_on: Any = None

    def columns_maker(self) -> ColumnsMaker:
        function = copy.deepcopy(self.kernel).requires_grad_(False).sum_function(self.x.shape[1])
        if self.arranged_on is not None:
            function = Arrangement(function, self.arranged_on).function

        def columns(member: int, scale: float, extra_x: Tensor, system: Any) -> PointColumns:
            sites = Sites(self.grid, extra_x)
            return PointColumns(function.member(member, scale), sites, system.factor.operator, system.site_noise)

        return columns


def sum_operator(kernel: Any, placement: Placement, x: Tensor, other: Tensor) -> PlacedOperator:
    """The matrix between the placed inputs `x`, which may have batch dimensions, and their equal `other`."""
    return _Matrix(kernel, placement.on_tensor_grid, x, other).quickest()


class _Matrix:
    """The forms that one kernel's matrix can take among some rows."""

    def __init__(self, kernel: Any, placement: Placement, x: Tensor, other: Tensor) -> None:
        self._kernel = kernel
        self._function: SumFunction = kernel.sum_function(x.shape[-1])
        self._placement = placement
        self._x = x
        self._other = other
        self._needs_gradient = torch.is_grad_enabled() and (x.requires_grad or other.requires_grad)
        self._batch_shape = torch.broadcast_shapes(kernel.batch_shape, x.shape[:-2])

    def quickest(self) -> PlacedOperator:
        # This comes first, so that a kernel is refused for a few rows as it is for many.
        arrangement, solver = self._arranged(), self._kernel.solver
        # A dense matrix is exact, and up to this size also as quick.
        if solver in ("auto", "direct") and len(self._placement.x) <= MOST_DENSE_POINTS:
            return self._dense()
        if self._needs_gradient:
            raise NotAGridError(
                "The inputs require gradients, which only a single product on a grid gives. Detach them, or fix the "
                "parameters of the transform that made them."
            )
        if product := self._as_product():
            return self._kronecker(product)
        return self._dense() if solver == "direct" else self._by_terms(arrangement)

    def _arranged(self) -> Arrangement:
        grid = self._placement.grid
        try:
            return Arrangement(self._function, grid)
        except UnsupportedKernelError as error:
            if isinstance(grid, TensorGrid) and max(grid.shape) == len(grid):
                raise NotAGridError(f"They lie along one line. {error}") from None
            raise

    def _as_product(self) -> GroupedProduct | None:
        """If it is one, and the eigenvectors of its factors are the way to solve it."""
        placement, solver = self._placement, self._kernel.solver
        if solver not in ("auto", "direct") or placement.cover < LEAST_COVER:
            return None
        product = GroupedProduct.of(self._function, placement.grid)
        if product is None or solver == "direct":
            return product
        return product if is_worth_diagonalising(product.shape) and not placement.has_wide_gaps else None

    def _kronecker(self, product: GroupedProduct) -> PlacedOperator:
        placement, kernel = self._placement, self._kernel
        numbered = placement.regrouped(product.groups, lambda own: product.numbered(own.positions))
        function, extra_x = product.function(numbered.grid, placement.extra_x)
        source = SumOrigin(kernel, placement.x, product.coordinates(numbered.grid))
        return PlacedOperator.of(
            function, numbered.rows, extra_x, self._batch_shape, self._x.dtype, kernel.solver, source
        )

    def _dense(self) -> PlacedSum:
        rows = self._placement.regrouped("rows", _as_list)
        size = 64.0 * self._function.batch_shape.numel() * len(rows.x) ** 2
        require_memory(size, f"A dense matrix of {len(rows.x):,} rows", 'Use solver="auto" or "iterative".')
        left, right = (self._x, self._other) if self._needs_gradient else (rows.x, rows.x)
        summand = Summand(MatrixOperator, (self._function.dense(left.double(), right.double()),), tails=(2,))
        return self._placed([summand], self._function, rows, SumOrigin(self._kernel, rows.x, rows.grid))

    def _by_terms(self, arrangement: Arrangement) -> PlacedSum:
        source = SumOrigin(self._kernel, self._placement.x, arrangement.grid, self._placement.grid)
        return self._placed(arrangement.summands(), arrangement.function, self._placement, source)

    def _placed(
        self, summands: list[Summand], solved: SumFunction, placement: Placement, source: SumOrigin
    ) -> PlacedSum:
        """`solved` is the function that the summands stand for."""
        kernel, sites = self._kernel, Sites(source.grid, placement.extra_x, placement.memory)
        members = torch.arange(kernel.batch_shape.numel(), dtype=torch.float64).view(kernel.batch_shape)
        parts = [(part, 2) for part in _border(solved, sites)]
        parts += [pair for one in summands for pair in zip(one.parameters, one.tails, strict=True)]
        parts += [(members, 0), (self._x.new_ones(()), 0)]
        tensors = [part.expand((*self._batch_shape, *part.shape[part.dim() - tail :])) for part, tail in parts]
        layout = SumLayout([(one.make, len(one.parameters)) for one in summands], sites, self._function)
        return PlacedSum(*tensors, rows=placement.rows, solver=kernel.solver, source=source, layout=layout)


def _border(function: SumFunction, sites: Sites) -> tuple[Tensor, Tensor]:
    """The extra rows' covariances with the grid, and among themselves."""
    x, count = sites.extra_x, len(sites.grid)
    if not len(x):
        return x.new_zeros(0, count), x.new_zeros(0, 0)
    what = f"Adding {len(x):,} off-grid points to a grid of {count:,}"
    require_memory(48.0 * len(x) * count, what, "Keep fewer of the off-grid points.")
    return function.dense(x, sites.points(np.arange(count))), function.dense(x, x)


def _as_list(placement: Placement) -> tuple[TensorGrid, np.ndarray]:
    """The rows as the nodes of a single axis."""
    x = placement.x.cpu().double()
    return TensorGrid([Axis(tuple(range(x.shape[1])), x)]), np.arange(len(x))
