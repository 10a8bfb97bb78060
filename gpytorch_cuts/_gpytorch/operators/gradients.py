"""A product kernel's matrix among values and slopes. It is never formed for a product."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from linear_operator.operators import LinearOperator
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..._kernels import product_slopes
from ..._kernels.function import KernelFunction
from ..._kernels.slopes import form_of
from ..._operators.hermite.equations import Equations
from ..._operators.hermite.structure import Structure
from ..._posterior.numbers import Numbers
from ..placement import Placement
from ..source import KernelSource
from .base import map_entries, map_members
from .block import BlockOperator

#: The share of their diagonal that lets the base matrices be factorised, and so the products' relative error.
_NUGGET = 1e-12


class GradientSource(KernelSource):
    """Its matrices have D + 1 rows per point. Products go through the grid if both sides are the same points on it."""

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel)
        #: For each member: the placement and the parameters of its latest product, and the factors for those.
        self._factors: dict[int, tuple[Placement, Tensor, tuple[Equations, Tensor] | None]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_factors": {}}

    def placed(self, x1: Tensor, x2: Tensor) -> None:
        """There is no structured solver to hand over to."""

    def dense(self, member: int, x1: Tensor, x2: Tensor) -> Tensor:
        return product_slopes.dense(self._function(member), x1, x2)

    def entries(self, rows: Tensor, columns: Tensor, member: int, x1: Tensor, x2: Tensor) -> Tensor:
        return product_slopes.entries(self._function(member), x1, x2, rows, columns)

    def paired(self, member: int, x1: Tensor, x2: Tensor) -> Tensor:
        rows = torch.arange(len(x1) * (x1.shape[1] + 1))
        return self.entries(rows, rows, member, x1, x2)

    def matmul(self, member: int, x1: Tensor, x2: Tensor, rhs: Tensor) -> Tensor:
        function, rhs = self._function(member), rhs.unflatten(0, (len(x2), x2.shape[1] + 1))
        placement = self.on_grid(x1, x2)
        factors = None if placement is None else self._factorised(member, placement)
        if placement is None or factors is None:
            return product_slopes.times(function, x1, x2, rhs).flatten(0, 1)
        (equations, variance), rows = factors, placement.rows
        on_grid, extra = rows.collect(rhs.flatten(1)).split([rows.layout.num_points, len(rows.extra)])
        products = variance * equations.covariance_times(on_grid.reshape(-1, rhs.shape[2]))
        result = rows.distribute(torch.cat([products.view_as(on_grid), torch.zeros_like(extra)])).view_as(rhs)
        if len(extra):
            result = result + product_slopes.times(function, x1, x2[rows.extra], rhs[rows.extra])
            result = result.index_copy(0, rows.extra, product_slopes.times(function, x1[rows.extra], x2, rhs))
        return result.flatten(0, 1)

    def on_grid(self, x1: Tensor, x2: Tensor) -> Placement | None:
        """Where the points lie, if both sides are the same ones and need no gradients of their own."""
        needs_gradient = torch.is_grad_enabled() and (x1.requires_grad or x2.requires_grad)
        is_square = x1.is_cpu and x1.shape == x2.shape and torch.equal(x1, x2)
        return self.kernel.placement_of(x1) if is_square and not needs_gradient else None

    def _function(self, member: int) -> KernelFunction:
        return self.kernel.laid_on(None).function().member(member)

    def _factorised(self, member: int, placement: Placement) -> tuple[Equations, Tensor] | None:
        """None for base kernels that have no such factors, as when one is negative between a node and the reference."""
        values = torch.cat([parameter.detach().flatten() for parameter in self.parameters()])
        known = None if torch.is_grad_enabled() else self._factors.get(member)
        if known is not None and known[0] is placement and torch.equal(known[1], values):
            return known[2]
        function, grid = self._function_on(placement, member), placement.grid
        form = form_of(replace(function, slopes=partial(product_slopes.all_slopes, function.modes), nugget=_NUGGET))
        numbers = Numbers(grid.layout.plan(_whole_structure), grid.slots, values[:0], grid.slots.T[:0])
        try:
            is_positive = bool((form.mode_backgrounds(grid.slots.T) >= 0).all())
            factors = (numbers.equations(form), form.variances()[0]) if is_positive else None
        except (NanError, NotPSDError):
            factors = None
        if not torch.is_grad_enabled():
            self._factors[member] = placement, values, factors
        return factors


def _whole_structure(layout: Any) -> Structure:
    return Structure(layout, np.ones((layout.num_points, layout.num_modes), bool))


class GradientOperator(BlockOperator):
    """`x1` and `x2` have one row per point, and the matrix has D + 1."""

    _source: GradientSource

    @property
    def _run(self) -> int:
        return self.x1.shape[-1] + 1

    def _size(self) -> torch.Size:
        return torch.Size((*self.x1.shape[:-2], self.x1.shape[-2] * self._run, self.x2.shape[-2] * self._run))

    def _whole_batch(self, method: Callable[..., Tensor]) -> Tensor:
        return map_members(
            lambda index: self._evaluate(method, index, self.x1[index], self.x2[index]), self.batch_shape
        )

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        def member(index: tuple[int, ...], rows: Tensor, columns: Tensor) -> Tensor:
            method = partial(self._source.entries, rows % self.shape[-2], columns % self.shape[-1])
            return self._evaluate(method, index, self.x1[index], self.x2[index])

        return map_entries(member, self.batch_shape, row_index, col_index, *batch_indices)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        points = [
            self._points(index, size) for index, size in zip((row_index, col_index), self.shape[-2:], strict=True)
        ]
        if None in points:
            return LinearOperator._getitem(self, row_index, col_index, *batch_indices)
        return super()._getitem(*points, *batch_indices)

    def _points(self, index: Any, size: int) -> slice | None:
        """The points whose rows these are, if they are all the rows of some."""
        if not isinstance(index, slice):
            return None
        start, stop, step = index.indices(size)
        is_whole = step == 1 and not start % self._run and not stop % self._run
        return slice(start // self._run, stop // self._run) if is_whole else None
