"""How a lazy block of the kernel is evaluated: through the grid if either side covers it."""

from typing import Any

import torch
from torch import Tensor

from .._contractions.cross import column_blocks, increment_columns
from .._contractions.sweeps import from_increments, to_increment_weights
from .._posterior.kernel_sum import KernelSum
from .._solvers.problem import Weights
from .placement import Placement


class KernelSource:
    """The `Source` of a `BlockOperator`, for a `CutsAdditiveKernel`."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def parameters(self) -> list[Tensor]:
        return list(self._kernel.parameters())

    def dense(self, member: int, x1: Tensor, x2: Tensor) -> Tensor:
        return self._kernel.function().member(member).dense(x1, x2)

    def paired(self, member: int, x1: Tensor, x2: Tensor) -> Tensor:
        return self._kernel.function().member(member).paired(x1, x2)

    def matmul(self, member: int, x1: Tensor, x2: Tensor, rhs: Tensor) -> Tensor:
        function = self._kernel.function().member(member)
        if placement := self._place(x2):
            grid, extra = placement.rows.collect(rhs)
            weights = Weights(to_increment_weights(function.layout, grid), extra)
            return KernelSum(function, weights, x2[placement.rows.extra]).at_points(x1)
        if placement := self._place(x1):
            layout = function.layout
            increments = rhs.new_zeros(layout.num_points, rhs.shape[1])
            for block in column_blocks(layout.num_points, len(x2)):
                increments = (
                    increments + increment_columns(layout, function.cross(x2[block]), function.variances) @ rhs[block]
                )
            extra = function.dense(x1[placement.rows.extra], x2, rhs)
            return placement.rows.distribute(from_increments(layout, increments), extra)
        return function.dense(x1, x2, rhs)

    def _place(self, x: Tensor) -> Placement | None:
        # The grid's points have no gradients of their own.
        if (x.requires_grad and torch.is_grad_enabled()) or x.device.type != "cpu":
            return None
        return self._kernel._placer.place(x)
