"""Any kernel's matrix among the rows of a data set, as a `LinearOperator`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..._kernels.parts import SumFunction
from ..._operators.bordered import BorderedOperator
from ..._operators.operator import Operator
from ..._operators.rows import RowOperator, Rows
from ..._operators.sum import Sites, SumOperator
from .cuts import PlacedOperator


@dataclass(frozen=True)
class SumLayout:
    """What makes a `SumOperator` of a flat list of tensors: each term's maker, and how many of them it takes."""

    makers: Sequence[tuple[Callable[..., Operator], int]]
    sites: Sites
    function: SumFunction


class PlacedSum(PlacedOperator):
    """A `PlacedOperator` of any number of terms.

    Its tensors are the extra rows' covariances with the grid and among themselves, the terms' parameters, the members'
    numbers in the kernel's batch, and the scale.
    """

    def __init__(self, *tensors: Tensor, rows: Rows, solver: str, source: Any, layout: SumLayout) -> None:
        LinearOperator.__init__(self, *tensors, rows=rows, solver=solver, source=source, layout=layout)
        self._rows = rows
        self._solver = solver
        self.scale = tensors[-1]
        self.source = source
        self._layout = layout

    def _size(self) -> torch.Size:
        return torch.Size((*self.scale.shape, self._rows.count, self._rows.count))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _member(self, index: tuple[int, ...]) -> RowOperator:
        cross, extra, *parameters, member, scale = (arg[index].to("cpu", torch.float64) for arg in self._args)
        layout, remaining = self._layout, iter(parameters)
        terms = [make(*(next(remaining) for _ in range(count))) for make, count in layout.makers]
        kernel = partial(_entries, layout.function, int(member.detach()))
        grid = SumOperator(terms, scale, layout.sites, kernel, layout.function.is_pure)
        return RowOperator(self._rows, BorderedOperator(grid, cross, extra * scale) if len(extra) else grid)

    def _subset(self, kept: Tensor) -> "PlacedSum":
        cross, extra, *others = self._args
        extras, sites = kept[self._rows.extra], self._layout.sites
        layout = replace(self._layout, sites=replace(sites, extra_x=sites.extra_x[extras]))
        tensors = cross[..., extras, :], extra[..., extras, :][..., extras], *others
        return PlacedSum(*tensors, rows=self._rows.subset(kept), solver=self._solver, source=None, layout=layout)


def _entries(function: SumFunction, member: int, x1: Tensor, x2: Tensor) -> Tensor:
    return function.member(member).dense(x1, x2)
