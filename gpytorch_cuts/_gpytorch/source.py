"""What the operators keep of the kernel that made them."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._factors.system import System
from .._kernels.function import KernelFunction
from .._posterior.columns import Columns, ValueColumns
from .._recognition.recognition import NotAGridError
from .operators.base import CHOLESKY_SIZE
from .placement import Placement

#: Takes a member of the kernel's batch, a factor on it, the extra points and the factorised rows.
ColumnsMaker = Callable[[int, float, Tensor, System], Columns]


@dataclass(frozen=True)
class Origin:
    """The `GridKernel`, laid on the grid, and the N x D inputs whose matrix a `PlacedOperator` is."""

    kernel: Any
    x: Tensor

    def columns_maker(self) -> ColumnsMaker:
        # A copy, so that a distribution which is still lazy does not change under later steps of an optimiser.
        function = copy.deepcopy(self.kernel).requires_grad_(False).function()

        def columns(member: int, scale: float, extra_x: Tensor, system: System) -> Columns:
            return ValueColumns(function.member(member, scale), extra_x, system.factor.operator)

        return columns


class KernelSource:
    """The `Source` of a `BlockOperator`, for a `GridKernel`. Products go through the grid if either side covers it."""

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    def parameters(self) -> list[Tensor]:
        return list(self.kernel.parameters())

    def dense(self, member: int, x1: Tensor, x2: Tensor) -> Tensor:
        return self.kernel.function_of(x1.shape[-1]).member(member).dense(x1, x2)

    def paired(self, member: int, x1: Tensor, x2: Tensor) -> Tensor:
        return self.kernel.function_of(x1.shape[-1]).member(member).paired(x1, x2)

    def matmul(self, member: int, x1: Tensor, x2: Tensor, rhs: Tensor) -> Tensor:
        if (square := self.placed(x1, x2)) is not None:
            index = torch.unravel_index(torch.tensor(member), square.batch_shape) if square.batch_shape else ()
            return square[tuple(map(int, index))]._matmul(rhs)
        # Only the longer side is worth searching for a grid.
        if placement := self._place(x2, search=len(x2) >= len(x1)):
            function = self._function_on(placement, member)
            operator, at_sites = function.operator(), placement.rows.collect(rhs)
            weights = torch.cat([operator.to_coefficient_weights(at_sites[: operator.size]), at_sites[operator.size :]])
            return ValueColumns(function, x2[placement.rows.extra], operator).sum(weights).at_points(x1)
        if placement := self._place(x1, search=len(x1) > len(x2)):
            function = self._function_on(placement, member)
            grid: Any = function.operator()
            on_grid = grid.from_coefficients(grid.weighted_columns(function.cross(x2), rhs))
            extra_x = x1[placement.rows.extra]
            extra = function.dense(extra_x, x2, rhs) if len(extra_x) else rhs[:0]
            return placement.rows.distribute(torch.cat([on_grid, extra]))
        return self.kernel.function_of(x1.shape[-1]).member(member).dense(x1, x2, rhs)

    def placed(self, x1: Tensor, x2: Tensor) -> LinearOperator | None:
        """The whole batch's matrix with its structure, if the two sides are equal and lie on a grid."""
        if x1.shape != x2.shape or _needs_gradient(x1) or _needs_gradient(x2) or not torch.equal(x1, x2):
            return None
        with suppress(NotAGridError):
            if x1.device.type == "cpu":
                return self.kernel.on_grid(x1, x1, is_training=False, search=x1.shape[-2] > CHOLESKY_SIZE)
        return None

    def _function_on(self, placement: Placement, member: int) -> KernelFunction:
        return self.kernel.laid_on(placement.grid).function().member(member)

    def _place(self, x: Tensor, search: bool) -> Placement | None:
        if _needs_gradient(x) or x.device.type != "cpu":
            return None
        try:
            return self.kernel.place(x, search and len(x) > CHOLESKY_SIZE)
        except NotAGridError:
            return None


def _needs_gradient(x: Tensor) -> bool:
    """The grid's points have no gradients of their own."""
    return x.requires_grad and torch.is_grad_enabled()
