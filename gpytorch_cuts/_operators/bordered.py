"""A kernel's matrix on a grid, bordered by the rows and columns of some points off it."""

from collections.abc import Sequence
from typing import Any

import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from .._arrays import all_finite
from .._contractions.autograd import in_pieces
from .._contractions.cross import column_blocks
from .operator import GridOperator, Operator, Parameters, added


class BorderedOperator(Operator):
    """The grid's N observations, and under them E extra ones, which are their own coefficients:

        M = [ grid's M   X          ]
            [ X'         covariance ]

    X is N x E, and is called the *border*. It is computed from `cross` whenever it is needed.

    Args:
        cross: E x D x width, as a `GridOperator` takes it.
        covariance: E x E, the kernel among the extra observations.
    """

    def __init__(self, grid: Any, cross: Tensor, covariance: Tensor) -> None:
        self._grid = grid
        self.cross = cross
        self.covariance = covariance

    @property
    def grid(self) -> Any:
        return self._grid

    @property
    def size(self) -> int:
        return self.grid.size + len(self.covariance)

    @property
    def parameters(self) -> Parameters:
        return *self.grid.parameters, self.cross, self.covariance

    def with_parameters(self, parameters: Sequence[Tensor]) -> "BorderedOperator":
        return BorderedOperator(self.grid.with_parameters(parameters[:-2]), *parameters[-2:])

    def on(self, grid: Any) -> "BorderedOperator":
        """The same matrix, with another form of the grid's."""
        return self if grid is self.grid else BorderedOperator(grid, self._cross_for(grid), self.covariance)

    def _cross_for(self, grid: GridOperator) -> Tensor:
        if grid.cross_map is None:
            return self.cross
        return (self.cross.transpose(0, 1) @ grid.cross_map.mT).transpose(0, 1)

    def scale_derivative(self, gradient: Parameters) -> Tensor:
        return self.grid.scale_derivative(gradient[:-2]) + (gradient[-1] * self.covariance).sum()

    def transposed(self, parameters: Parameters) -> Parameters:
        return *self.grid.transposed(parameters[:-2]), parameters[-2], parameters[-1].mT

    def check(self) -> None:
        self.grid.check()
        if not all_finite(self.covariance):
            raise NanError("The kernel at the off-grid points holds NaN or infinity. Check the hyperparameters.")

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The grid's rows, and the extra ones."""
        return vectors[: self.grid.size], vectors[self.grid.size :]

    def border(self, chosen: slice | Tensor) -> Tensor:
        """Some columns of X."""
        return self.grid.coefficient_columns(self.cross[chosen])

    def border_times(self, weights: Tensor) -> Tensor:
        """X weights."""
        return self.grid.weighted_columns(self.cross, weights)

    def border_transposed(self, weights: Tensor) -> Tensor:
        """X' weights."""
        return in_pieces(lambda block: self.grid.cross_product(self.cross[block], weights), self.border_blocks())

    def border_blocks(self) -> list[slice]:
        """The columns of X that are formed together."""
        return column_blocks(self.grid.size, len(self.covariance))

    def to_coefficients(self, values: Tensor) -> Tensor:
        return self._on_grid(self.grid.to_coefficients, values)

    def from_coefficients(self, coefficients: Tensor) -> Tensor:
        return self._on_grid(self.grid.from_coefficients, coefficients)

    def to_coefficient_weights(self, weights: Tensor) -> Tensor:
        return self._on_grid(self.grid.to_coefficient_weights, weights)

    def to_point_weights(self, weights: Tensor) -> Tensor:
        return self._on_grid(self.grid.to_point_weights, weights)

    def _on_grid(self, function: Any, vectors: Tensor) -> Tensor:
        on_grid, extra = self.split(vectors)
        return torch.cat([function(on_grid), extra])

    def multiply(self, vectors: Tensor) -> Tensor:
        on_grid, extra = self.split(vectors)
        weights = self.grid.to_coefficient_weights(on_grid)
        coefficients, below = torch.zeros_like(on_grid), self.covariance @ extra
        for block in self.border_blocks():
            border = self.border(block)
            coefficients += border @ extra[block]
            below[block] += border.T @ weights
        return torch.cat([self.grid.multiply(on_grid) + self.grid.from_coefficients(coefficients), below])

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        return self.coefficient_gradient(self.to_coefficient_weights(left), self.to_coefficient_weights(right))

    def coefficient_gradient(self, left: Tensor, right: Tensor) -> Parameters:
        (left, left_extra), (right, right_extra) = self.split(left), self.split(right)
        by_grid, by_cross = self.grid.coefficient_gradient(left, right), torch.zeros_like(self.cross)
        for block in self.border_blocks():
            adjoint = left @ right_extra[block].T + right @ left_extra[block].T
            by_cross[block], through_border = self.grid.column_gradient(self.cross[block], adjoint)
            by_grid = added(by_grid, through_border)
        return *by_grid, by_cross, left_extra @ right_extra.T

    def diagonal(self) -> Tensor:
        return torch.cat([self.grid.diagonal(), self.covariance.diagonal()])

    def columns(self, positions: Tensor) -> Tensor:
        is_extra = positions >= self.grid.size
        on_grid, extra = positions[~is_extra], positions[is_extra] - self.grid.size

        def in_values(chosen: slice | Tensor) -> Tensor:
            return self.grid.from_coefficients(self.border(chosen))

        upper = torch.cat([self.grid.columns(on_grid), in_values(extra)], 1)
        lower = in_pieces(lambda block: in_values(block)[on_grid].T, self.border_blocks())
        block = torch.cat([upper, torch.cat([lower, self.covariance[:, extra]], 1)])
        return block[:, is_extra.argsort(stable=True).argsort()]
