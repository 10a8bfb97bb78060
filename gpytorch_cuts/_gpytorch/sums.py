"""Making the matrix of a kernel that is no single product on a well-filled grid."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._factors.choice import MOST_DENSE_POINTS, is_worth_diagonalising
from .._grid.grid import IncompleteGrid
from .._grid.tensor_grid import Axis, TensorGrid
from .._kernels.arrangement import Arrangement, Summand
from .._kernels.grouped import GroupedProduct
from .._kernels.parts import SumFunction, UnsupportedKernelError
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
    needs_gradient = torch.is_grad_enabled() and (x.requires_grad or other.requires_grad)
    function = kernel.sum_function(x.shape[-1])
    placement = placement.on_tensor_grid
    arrangement = _arranged(function, placement.grid)
    if kernel.solver in ("auto", "direct"):
        # A dense matrix is exact, and up to this size also as quick.
        is_small = len(placement.x) <= MOST_DENSE_POINTS
        is_filled = isinstance(placement.grid, TensorGrid) and placement.cover >= LEAST_COVER
        is_filled = is_filled and (kernel.solver == "direct" or not placement.has_wide_gaps)
        product = (
            GroupedProduct.of(function, placement.grid) if is_filled and not (is_small or needs_gradient) else None
        )
        if product and (kernel.solver == "direct" or is_worth_diagonalising(product.shape)):
            return _as_kronecker(kernel, product, placement, x)
        if is_small or kernel.solver == "direct":
            return _as_matrix(kernel, function, placement, x, other if needs_gradient else None)
    if needs_gradient:
        raise NotAGridError(
            "The inputs require gradients, which only a single product on a grid gives. Detach them, or fix the "
            "parameters of the transform that made them."
        )
    grid, function, extra_x = arrangement.grid, arrangement.function, placement.extra_x
    summands = arrangement.summands()
    cross = extra_x.new_zeros(0, len(grid))
    if len(extra_x):
        what = f"Adding {len(extra_x):,} off-grid points to a grid of {len(grid):,}"
        require_memory(48.0 * len(extra_x) * len(grid), what, "Keep fewer of the off-grid points.")
        cross = function.dense(extra_x, grid.points_at(np.arange(len(grid))))
    source = SumOrigin(kernel, placement.x, grid, placement.grid)
    sites = Sites(grid, extra_x, placement.memory)
    return _placed(summands, (cross, function.dense(extra_x, extra_x)), placement, sites, source, x)


def _arranged(function: SumFunction, grid: IncompleteGrid | TensorGrid) -> Arrangement:
    try:
        return Arrangement(function, grid)
    except UnsupportedKernelError as error:
        if isinstance(grid, TensorGrid) and max(grid.shape) == len(grid):
            raise NotAGridError(f"They lie along one line. {error}") from None
        raise


def _as_matrix(kernel: Any, function: SumFunction, placement: Placement, x: Tensor, other: Tensor | None) -> PlacedSum:
    """With the `other` side, the matrix has gradients for both."""
    count = len(placement.x)
    size = 64.0 * function.batch_shape.numel() * count**2
    require_memory(size, f"A dense matrix of {count:,} rows", 'Use solver="auto" or "iterative".')
    rows = placement.regrouped("rows", _as_list)
    matrix = function.dense(*(side.double() for side in ([rows.x] * 2 if other is None else [x, other])))
    summand = Summand(MatrixOperator, (matrix,), tails=(2,))
    nothing = matrix.new_zeros(0, count), matrix.new_zeros(0, 0)
    return _placed([summand], nothing, rows, Sites(rows.grid, rows.extra_x), SumOrigin(kernel, rows.x, rows.grid), x)


def _as_list(placement: Placement) -> tuple[TensorGrid, np.ndarray]:
    """The rows as the nodes of a single axis."""
    x = placement.x.cpu().double()
    return TensorGrid([Axis(tuple(range(x.shape[1])), x)]), np.arange(len(x))


def _as_kronecker(kernel: Any, product: GroupedProduct, placement: Placement, x: Tensor) -> PlacedOperator:
    numbered = placement.regrouped(product.groups, lambda own: product.numbered(own.positions))
    function, extra_x = product.function(numbered.grid, placement.extra_x)
    source = SumOrigin(kernel, placement.x, product.coordinates(numbered.grid))
    batch_shape = torch.broadcast_shapes(kernel.batch_shape, x.shape[:-2])
    return PlacedOperator.of(function, numbered.rows, extra_x, batch_shape, x.dtype, kernel.solver, source)


def _placed(
    summands: list[Summand],
    extra: tuple[Tensor, Tensor],
    placement: Placement,
    sites: Sites,
    source: SumOrigin,
    x: Tensor,
) -> PlacedSum:
    kernel = source.kernel
    shape = torch.broadcast_shapes(kernel.batch_shape, x.shape[:-2])
    members = torch.arange(kernel.batch_shape.numel(), dtype=torch.float64).view(kernel.batch_shape)
    pairs = [pair for one in summands for pair in zip(one.parameters, one.tails, strict=True)]
    pairs = [(extra[0], 2), (extra[1], 2), *pairs, (members, 0)]
    tensors = [part.expand((*shape, *part.shape[part.dim() - tail :])) for part, tail in pairs]
    layout = SumLayout([(one.make, len(one.parameters)) for one in summands], sites, kernel)
    return PlacedSum(
        *tensors, x.new_ones(shape), rows=placement.rows, solver=kernel.solver, source=source, layout=layout
    )
