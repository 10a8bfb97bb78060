"""A kernel's matrix on an incomplete grid, as a `LinearOperator`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from ..._arrays import as_float64
from ..._contractions.autograd import Gradients, final_gradients
from ..._contractions.cross import BLOCK_ENTRIES
from ..._grid.grid import IncompleteGrid
from ..._hooks import require_hooks
from ..._kernels.function import KernelFunction
from ..._operators.bordered import BorderedOperator
from ..._operators.choice import OperatorMaker, additive_operator, product_operator
from ..._operators.rows import RowOperator, Rows
from .base import KernelOperator, check_dense, exact_root_method, map_entries, map_members
from .functions import Product
from .noisy import NoisyCutsOperator

require_hooks(
    LinearOperator, "_size", "_transpose_nonbatch", "_matmul", "_bilinear_derivative", "_diagonal", "_getitem"
)

SOLVERS = ("auto", "direct", "iterative", "gpytorch")


def check_solver(solver: str) -> str:
    if solver not in SOLVERS:
        raise ValueError(f"solver must be one of {SOLVERS}; got {solver!r}.")
    return solver


class CutsLinearOperator(KernelOperator):
    """The N x N matrix sum over cuts m of order_variances[len(m)] * prod(base_matrices[d] for d in m).

    A product costs O(n * level * N). Adding a diagonal gives an operator whose `solve`, `inv_quad`, `logdet` and
    `inv_quad_logdet` are exact and differentiable.

    Args:
        base_matrices: one n_d x n_d matrix per mode, the reference first and then the other nodes in the grid's
            order; or one ... x D x n x n tensor, padded with zeros where modes have fewer nodes.
        order_variances: ... x (order + 1), starting at order 0. The order may be below the grid's cut level.
        grid: rows and columns follow `grid.points()`.
        solver: as in `CutsAdditiveKernel`.
    """

    def __init__(
        self,
        base_matrices: Tensor | Sequence[Any],
        order_variances: Any,
        grid: IncompleteGrid,
        solver: str = "auto",
        _rows: Rows | None = None,
    ) -> None:
        if _rows is None:
            base_matrices, order_variances = _checked(base_matrices, order_variances, grid)
            _rows = Rows(grid.layout, grid.reflection)
        super().__init__(base_matrices, order_variances, grid=grid, solver=check_solver(solver), _rows=_rows)
        self._rows = _rows
        self._solver = solver

    def _member(self, index: tuple[int, ...]) -> RowOperator:
        """One member of the batch, in float64 on the CPU. Its parameters are differentiable in our arguments."""
        base, by_order = (arg[index].to("cpu", torch.float64) for arg in self._args)
        layout = self._rows.layout
        by_order = torch.cat([by_order, by_order.new_zeros(layout.family.level + 1)])
        return RowOperator(self._rows, additive_operator(layout, base, by_order[layout.family.orders]))

    def _size(self) -> torch.Size:
        return torch.Size((*self._args[1].shape[:-1], self._rows.count, self._rows.count))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._rebuilt(self._args[0].mT, *self._args[1:])

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._rebuilt(self._args[0], self._args[1] * other[..., None])

    def _presented(self, values: Tensor) -> Tensor:
        return values.to(self.device, self.dtype)

    def _matmul(self, rhs: Tensor) -> Tensor:
        self._note_product()

        def member(index: tuple[int, ...], columns: Tensor) -> Tensor:
            # Only the grid's own product has a form for other devices.
            device = columns.device if self._rows.is_plain else "cpu"
            operator = self._member(index)
            return Product.apply(
                operator, columns.to(device, torch.float64), *(part.to(device) for part in operator.parameters)
            )

        if rhs.dim() == 1:
            return map_members(member, self.batch_shape, rhs[:, None])[..., 0].to(rhs)
        return map_members(member, self.batch_shape, rhs).to(rhs)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> Gradients:
        if left_vecs.dim() == 1:
            left_vecs, right_vecs = left_vecs[:, None], right_vecs[:, None]
        args = [arg.detach().requires_grad_() for arg in self._args]
        free = self._rebuilt(*args)

        def member(index: tuple[int, ...], *sides: Tensor) -> Tensor:
            operator = free._member(index)
            left, right = (side.detach().to("cpu", torch.float64) for side in sides)
            gradient = operator.with_parameters([part.detach() for part in operator.parameters]).gradient(left, right)
            pairs = zip(operator.parameters, gradient, strict=True)
            return torch.stack([(part * by_part).sum() for part, by_part in pairs]).sum()

        with torch.enable_grad():
            total = map_members(member, self.batch_shape, left_vecs, right_vecs).sum()
            gradients = torch.autograd.grad(total, args, allow_unused=True)
        return final_gradients(gradients, (*self._args, left_vecs, right_vecs))

    def _diagonal(self) -> Tensor:
        return self._presented(map_members(lambda index: self._member(index).diagonal(), self.batch_shape))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        def member(index: tuple[int, ...], rows: Tensor, columns: Tensor) -> Tensor:
            if len(self._rows.extra):  # then they are taken from whole columns
                check_dense(torch.Size((self._rows.count, min(len(rows.unique()), len(columns.unique())))))
            return self._member(index).entries(rows, columns)

        return self._presented(map_entries(member, self.batch_shape, row_index.cpu(), col_index.cpu(), *batch_indices))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        chosen = self._rebuilt(*(arg[batch_indices] for arg in self._args))
        if all(isinstance(index, slice) and index == slice(None) for index in (row_index, col_index)):
            return chosen
        rows, columns = (torch.arange(self._rows.count)[index] for index in (row_index, col_index))
        if len(rows) * len(columns) > BLOCK_ENTRIES and min(len(rows), len(columns)) > 32:
            return super()._getitem(row_index, col_index, *batch_indices)

        def member(index: tuple[int, ...]) -> Tensor:
            one = chosen._rebuilt(*(arg[index] for arg in chosen._args))
            return one._get_indices(rows[:, None], columns[None])

        return DenseLinearOperator(map_members(member, chosen.batch_shape))

    @cached
    def to_dense(self) -> Tensor:
        self._check_dense()
        everything = torch.arange(self._rows.count)
        dense = map_members(lambda index: self._member(index).columns(everything), self.batch_shape)
        return self._presented(dense).contiguous()

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self._solver != "gpytorch":
            return NoisyCutsOperator(self, other)
        return super().__add__(other)


class PlacedOperator(CutsLinearOperator):
    """The same kernel on the rows of a data set. The last argument scales it and sets the dtype that it presents."""

    def __init__(
        self,
        base: Tensor,
        variances: Tensor,
        cross: Tensor,
        extra: Tensor,
        scale: Tensor,
        rows: Rows,
        solver: str,
        source: Any = None,
        maker: OperatorMaker = additive_operator,
    ) -> None:
        tensors = base, variances, cross, extra, scale
        LinearOperator.__init__(self, *tensors, rows=rows, solver=solver, source=source, maker=maker)
        self._rows = rows
        self._solver = solver
        self.scale = scale
        self.source = source
        self._maker = maker

    @staticmethod
    def of(
        function: KernelFunction,
        rows: Rows,
        extra_x: Tensor,
        batch_shape: Sequence[int],
        dtype: torch.dtype,
        solver: str,
        source: Any,
    ) -> "PlacedOperator":
        """The matrix of `rows` on the function's grid, of which `extra_x` are the points off it."""
        extra_x = extra_x.double()
        base = function.base
        cross = function.cross(extra_x) if len(extra_x) else base.new_zeros(0, *base.shape[-3:-1])
        extra = function.dense(extra_x, extra_x) if len(extra_x) else base.new_zeros(0, 0)
        parts = zip((base, function.variances, cross, extra), (3, 1, 3, 2), strict=True)
        base, variances, cross, extra = (part.expand(*batch_shape, *part.shape[-tail:]) for part, tail in parts)
        scale = base.new_ones(batch_shape, dtype=dtype)
        return PlacedOperator(base, variances, cross, extra, scale, rows, solver, source, function.operator_maker)

    def _maker_of(self, index: tuple[int, ...]) -> OperatorMaker:
        return self._maker

    @property
    def dtype(self) -> torch.dtype:
        return self.scale.dtype

    def _member(self, index: tuple[int, ...]) -> RowOperator:
        base, variances, cross, extra, *_, scale = (arg[index].to("cpu", torch.float64) for arg in self._args)
        grid = self._maker_of(index)(self._rows.layout, base, variances * scale)
        return RowOperator(self._rows, BorderedOperator(grid, cross, extra * scale) if len(extra) else grid)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._rebuilt(*self._args[:-1], self.scale * other)

    def _choose_root_method(self) -> str:
        return exact_root_method(self, self._solver) or super()._choose_root_method()

    def _subset(self, kept: Tensor) -> "PlacedOperator":
        base, variances, cross, extra, *others = self._args
        extras = kept[self._rows.extra]
        cross = cross[..., extras, :, :]
        extra = extra[..., extras, :][..., extras]
        options: dict[str, Any] = {**self._kwargs, "rows": self._rows.subset(kept), "source": None}
        return type(self)(base, variances, cross, extra, *others, **options)


class MixedOperator(PlacedOperator):
    """A batch of additive and product kernels. `is_product` is 0 or 1 for each member, so that it is indexed along."""

    def __init__(
        self,
        base: Tensor,
        variances: Tensor,
        cross: Tensor,
        extra: Tensor,
        is_product: Tensor,
        *rest: Any,
        **options: Any,
    ) -> None:
        super().__init__(base, variances, cross, extra, *rest, **options)
        LinearOperator.__init__(self, base, variances, cross, extra, is_product, self.scale, **self._kwargs)

    def _maker_of(self, index: tuple[int, ...]) -> OperatorMaker:
        return product_operator if self._args[4][index] else self._maker


def _checked(base_matrices: Any, order_variances: Any, grid: IncompleteGrid) -> tuple[Tensor, Tensor]:
    if not isinstance(grid, IncompleteGrid):
        raise TypeError(f"grid must be an IncompleteGrid; got a {type(grid).__name__}.")
    layout = grid.layout
    if isinstance(base_matrices, np.ndarray) and base_matrices.dtype != object:
        base_matrices = as_float64(base_matrices, "base_matrices")
    if not isinstance(base_matrices, Tensor):
        matrices = [item if isinstance(item, Tensor) else as_float64(item, "base_matrices") for item in base_matrices]
        shapes = [tuple(item.shape[-2:]) for item in matrices]
        expected = [(int(q) + 1,) * 2 for q in layout.sizes]
        if shapes != expected:
            raise ValueError(f"Expected one base matrix per mode, with shapes {expected}; got {shapes}.")
        padded = [torch.nn.functional.pad(item, (0, layout.width - item.shape[-1]) * 2) for item in matrices]
        base_matrices = torch.stack(torch.broadcast_tensors(*padded), -3)
    if base_matrices.shape[-3:] != (layout.num_modes, layout.width, layout.width):
        raise ValueError(
            f"base_matrices must end in shape {(layout.num_modes, layout.width, layout.width)}, or be a list of "
            f"matrices; got shape {tuple(base_matrices.shape)}."
        )
    base = base_matrices if base_matrices.is_floating_point() else base_matrices.double()
    if isinstance(order_variances, list | tuple) and any(isinstance(item, Tensor) for item in order_variances):
        order_variances = torch.stack([torch.as_tensor(item, dtype=base.dtype) for item in order_variances], -1)
    variances = torch.as_tensor(order_variances, dtype=base.dtype, device=base.device)
    if variances.dim() == 0 or variances.shape[-1] == 0:
        raise ValueError(f"order_variances needs one value per order from 0; got shape {tuple(variances.shape)}.")
    check_order(variances.shape[-1] - 1, grid)
    batch_shape = torch.broadcast_shapes(base.shape[:-3], variances.shape[:-1])
    if base.shape[:-3] == variances.shape[:-1]:
        return base, variances
    return base.expand(*batch_shape, -1, -1, -1), variances.expand(*batch_shape, -1)


def check_order(order: int, grid: IncompleteGrid) -> None:
    """Refuse terms that lie outside the grid's cuts. On a complete grid there are no such terms."""
    if grid.cut_level < min(order, len(grid.layout.family.active)):
        raise ValueError(
            f"The kernel's order is {order}, above the grid's cut level of {grid.cut_level}. The data cannot inform "
            f"such terms: use an order of at most {grid.cut_level}, or sample higher cuts."
        )
