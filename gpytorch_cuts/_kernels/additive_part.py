"""The additive kernel as a part of a larger one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._grid.family import CutFamily
from .._grid.grid import IncompleteGrid
from .._grid.location import locate
from .._grid.tensor_grid import TensorGrid
from .function import KernelFunction
from .parts import MOST_TERMS, Given, Part, Term


class AdditivePart(Part):
    """`function` is the `kernel` as it is now defined."""

    def __init__(self, columns: tuple[int, ...], function: KernelFunction, kernel: Any) -> None:
        super().__init__(type(kernel).__name__, columns)
        self._function = function
        self.kernel = kernel
        self.splits_everywhere = function.remainder is None

    def values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        return self._function.paired(a, b) if paired else self._function.dense(a, b)

    def on(self, grid: IncompleteGrid, weight: Tensor) -> KernelFunction | None:
        """`weight` times the kernel, for its matrix on the grid."""
        function = self.kernel.function_on(grid) if self.columns == tuple(range(grid.num_modes)) else None
        return function and replace(function, order_variances=weight[..., None] * function.order_variances)

    def has_no_remainder_on(self, grid: IncompleteGrid | TensorGrid) -> bool:
        """Whether all that grid's points lie on the kernel's own, where the remainder vanishes."""
        own = self._function.grid
        if self._function.remainder is None or own is None:
            return self._function.remainder is None
        return bool((locate(own, grid.points_at(np.arange(len(grid)))[:, self.columns]) >= 0).all())

    def split(self, nodes: Sequence[Tensor]) -> list[Term] | None:
        """A term for each cut. The remainder is left out."""
        function = self._function
        if function.terms or function.grid is not None:
            family, variances = function.family, function.variances
        else:
            family = CutFamily.up_to(len(self.columns), min(function.order_variances.shape[-1] - 1, len(self.columns)))
            variances = function.order_variances[..., family.orders]
        if len(family) > MOST_TERMS:
            return None
        bases = [Given(self.name, (column,), partial(self._base, mode)) for mode, column in enumerate(self.columns)]
        return [Term(variances[..., number], tuple(bases[mode] for mode in cut)) for number, cut in enumerate(family)]

    def _base(self, mode: int, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        a, b = (side.expand(*side.shape[:-1], len(self.columns)) for side in (a, b))
        return self._function.own(a, b)[..., mode] if paired else torch.select(self._function.factors(a, b), -3, mode)
