"""The covariances of the function at any points with the observations: its values, or its values and slopes."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces
from .._contractions.cross import column_blocks
from .._kernels.function import KernelFunction
from .._kernels.slopes import form_of
from .._operators.cut import CutOperator
from .._operators.hermite.bordered import BorderedHermiteOperator
from .._operators.kronecker import KroneckerProduct, KroneckerSum
from .._operators.newton import NewtonOperator
from .._operators.operator import Operator
from .._operators.sum import Sites
from .bounds import Bounds
from .means.hermite import HermiteMean
from .means.kernel_sum import ColumnSum, KernelSum
from .means.kronecker import ProductSum
from .means.newton import NewtonMean
from .numbers import Numbers


class Columns(ABC):
    """A *column* holds one point's covariances with the n observations, as coefficients of `operator`.

    Attributes:
        function: the kernel, or the part of it whose posterior is wanted.
        extra_x: the points of the rows off the grid.
        operator: the whole kernel among the observations.
    """

    function: KernelFunction
    extra_x: Tensor
    operator: Operator
    #: Whether `function` is the kernel that was trained on, and not a part of it.
    is_whole = True

    @abstractmethod
    def at(self, x: Tensor) -> Tensor:
        """n x m, for m x D points. Differentiable."""

    @abstractmethod
    def sum(self, weights: Tensor) -> Any:
        """The functions at(x)' weights, for n x k weights. Only values with noise take more than one column."""

    def bounds(self, count: int, jitter: float | None) -> Bounds:
        """For `count` observations, and the `jitter` of a `Posterior`."""
        return Bounds.of(self.function, count, jitter)

    @property
    def sites(self) -> Sites:
        assert self.function.grid is not None
        return Sites(self.function.grid, self.extra_x)

    def on(self, operator: Operator) -> Self:
        """In the coefficients of another form of the same operator."""
        other = copy.copy(self)
        other.operator = operator
        return other

    def restricted(self, function: KernelFunction) -> Self:
        """Those of a part of the kernel."""
        part = copy.copy(self)
        part.function = function
        part.is_whole = False
        return part


class ValueColumns(Columns):
    """For values at the points of the function's grid, and at `extra_x`."""

    def __init__(
        self, function: KernelFunction, extra_x: Tensor | None = None, operator: Operator | None = None
    ) -> None:
        self.function = function
        self.extra_x = torch.zeros(0, function.layout.num_modes, dtype=torch.float64) if extra_x is None else extra_x
        self.operator = function.operator(self.extra_x) if operator is None else operator

    @property
    def on_grid(self) -> Any:
        """The grid's operator, with the variances of `function`."""
        grid: Any = self.operator.grid
        return grid if self.is_whole else grid.with_variances(self.function.variances)

    def at(self, x: Tensor) -> Tensor:
        grid = self.on_grid
        columns = grid.coefficient_columns(self.function.cross_for(grid)(x))
        return torch.cat([columns, self.function.dense(self.extra_x, x)]) if len(self.extra_x) else columns

    def sum(self, weights: Tensor) -> Any:
        function, operator, extra_x = self.function, self.on_grid, self.extra_x
        weights, extra_weights = weights[: operator.size], weights[operator.size :]
        if isinstance(operator, NewtonOperator):
            return NewtonMean(function, operator, weights, extra_x, extra_weights)
        if isinstance(operator, KroneckerProduct):
            return ProductSum(function, operator, weights, extra_x, extra_weights)
        if isinstance(operator, KroneckerSum):
            # An additive function has quicker routes in its increments, and is explained by them.
            weights, operator = operator.to_plain_weights(weights), operator.plain
        chosen = KernelSum if isinstance(operator, CutOperator) else ColumnSum
        return chosen(function, operator, weights, extra_x, extra_weights)


class SlopeColumns(Columns):
    """For the values and slopes of an anchored or a product kernel."""

    def __init__(self, function: KernelFunction, numbers: Numbers) -> None:
        self.function = function
        self.numbers = numbers
        self.extra_x = numbers.extra_x
        self._set_form()
        self.operator = numbers.operator(self._form)

    def _set_form(self) -> None:
        self._form = form_of(self.function)
        self._variances = self.numbers.variances(self._form)[:, None]

    def restricted(self, function: KernelFunction) -> Self:
        part = super().restricted(function)
        part._set_form()
        return part

    def at(self, x: Tensor) -> Tensor:
        form, operator = self._form, self.operator
        equations = self._equations
        functions = equations.basis.functions(form.to_nodes(x, self.numbers.nodes, 1)[..., 0])
        columns = equations.features(functions) * self._variances
        if isinstance(operator, BorderedHermiteOperator):
            blocks = column_blocks(len(self.extra_x) * form.depth, len(x))
            extra = in_pieces(lambda rows, points: form.values_with(points[rows], self.extra_x), blocks, 0, [x])
            columns = torch.cat([columns, operator.from_anchored(extra[:, operator.rows, operator.columns_of].T)])
        return columns * form.background(x)

    @property
    def _equations(self) -> Any:
        grid: Any = self.operator.grid
        return grid.equations

    def sum(self, weights: Tensor) -> HermiteMean:
        operator, length = self.operator, self.operator.grid.size
        extra_weights = weights.new_zeros(len(self.extra_x), self.numbers.structure.run)
        if isinstance(operator, BorderedHermiteOperator):
            extra_weights[operator.rows, operator.columns_of] = operator.anchored_weights(weights[length:])[:, 0]
        return HermiteMean(
            self._form, self.numbers, self._equations, (weights[:length] * self._variances)[:, 0], extra_weights
        )
