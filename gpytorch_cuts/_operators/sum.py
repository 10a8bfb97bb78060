"""The matrix of any kernel on a grid: a sum of operators, or for a few rows the matrix itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from .._arrays import all_finite
from .._grid.grid import IncompleteGrid
from .._grid.location import locate
from .._grid.tensor_grid import SAME_COORDINATE, TensorGrid
from .operator import Operator, Parameters


@dataclass(frozen=True)
class Sites:
    """Where an operator's rows lie: at the points of `grid`, and then at the E x D points `extra_x`."""

    grid: IncompleteGrid | TensorGrid
    extra_x: Tensor
    #: Whatever a factor keeps from one step of training to the next.
    memory: dict[str, Any] = field(default_factory=dict, compare=False)

    def points(self, positions: np.ndarray) -> Tensor:
        """At ascending positions."""
        count = np.searchsorted(positions, len(self.grid))
        return torch.cat([self.grid.points_at(positions[:count]), self.extra_x[positions[count:] - len(self.grid)]])

    def locate(self, x: Tensor) -> np.ndarray:
        """The position of each point that is one of the grid's, to rounding. Any other gets -1."""
        if not isinstance(self.grid, IncompleteGrid):
            return self.grid.locate(x)
        positions = locate(self.grid, x)
        errors = (self.grid.points_at(positions.clip(0)) - x).abs()
        return np.where((errors <= SAME_COORDINATE * self.grid.slots.abs().amax(1)).all(1), positions, -1)


class SumOperator(Operator):
    """scale * (the sum of the `terms`), which are operators on the same grid. Its coefficients are the values.

    It gives the covariances with m other points as a `GridOperator` does. Here `cross` is simply m x N, and holds them
    before they are scaled.

    Args:
        kernel: gives the unscaled sum between two batches of points. Only the preconditioner uses it.
        is_pure: whether several threads may call that at once.
    """

    cross_map = None

    def __init__(
        self,
        terms: Sequence[Operator],
        scale: Tensor,
        sites: Sites,
        kernel: Callable[[Tensor, Tensor], Tensor],
        is_pure: bool = False,
    ) -> None:
        self.terms = terms
        self.scale = scale
        self.sites = sites
        self.kernel = kernel
        self.is_pure = is_pure

    @property
    def size(self) -> int:
        return self.terms[0].size

    @property
    def parameters(self) -> Parameters:
        return *(part for term in self.terms for part in term.parameters), self.scale

    @property
    def summary(self) -> str:
        return f"with a sum of {len(self.terms)} products" if len(self.terms) > 1 else "with one product"

    def _by_term(self, parameters: Sequence[Tensor]) -> Iterator[tuple[Operator, Parameters]]:
        remaining = iter(parameters)
        return ((term, tuple(next(remaining) for _ in term.parameters)) for term in self.terms)

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        terms = [term.with_parameters(own) for term, own in self._by_term(parameters)]
        return type(self)(terms, parameters[-1], self.sites, self.kernel, self.is_pure)

    def scale_derivative(self, gradient: Parameters) -> Tensor:
        return gradient[-1] * self.scale

    def check(self) -> None:
        if not all(map(all_finite, self.parameters)):
            raise NanError("The kernel holds NaN or infinity. Check the hyperparameters.")

    def multiply(self, vectors: Tensor) -> Tensor:
        total = self.terms[0].multiply(vectors)
        for term in self.terms[1:]:
            total += term.multiply(vectors)
        return total.mul_(self.scale)

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        return self._scaled([term.gradient(left, right) for term in self.terms])

    def dense_gradient(self, positions: Tensor, adjoint: Tensor) -> Parameters:
        return self._scaled([term.dense_gradient(positions, adjoint) for term in self.terms])

    def _scaled(self, gradients: list[Parameters]) -> Parameters:
        """The sum's gradient from those of its terms."""
        by_scale = torch.stack([term.scale_derivative(own) for term, own in zip(self.terms, gradients, strict=True)])
        return *(self.scale * part for own in gradients for part in own), by_scale.sum()

    def _total(self, of_term: Callable[[Operator], Tensor]) -> Tensor:
        return self.scale * sum(map(of_term, self.terms[1:]), of_term(self.terms[0]))

    def columns(self, positions: Tensor) -> Tensor:
        return self._total(lambda term: term.columns(positions))

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._total(lambda term: term.entries(rows, columns))

    def diagonal(self) -> Tensor:
        return self._total(lambda term: term.diagonal())

    def dense(self, positions: Tensor) -> Tensor:
        return self._total(lambda term: term.dense(positions))

    def coefficient_columns(self, cross: Tensor) -> Tensor:
        return self.scale * cross.T

    def cross_product(self, cross: Tensor, weights: Tensor) -> Tensor:
        return self.scale * (cross @ weights)

    def weighted_columns(self, cross: Tensor, weights: Tensor) -> Tensor:
        return cross.T @ (self.scale * weights)

    def column_gradient(self, cross: Tensor, adjoint: Tensor) -> tuple[Tensor, Parameters]:
        unchanged = (part.new_zeros(()).expand(part.shape) for part in self.parameters[:-1])
        return self.scale * adjoint.T, (*unchanged, (adjoint.T * cross).sum())


class MatrixOperator(Operator):
    """A matrix that is small enough to hold."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix

    @property
    def size(self) -> int:
        return len(self._matrix)

    @property
    def parameters(self) -> Parameters:
        return (self._matrix,)

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        return type(self)(*parameters)

    def scale_derivative(self, gradient: Parameters) -> Tensor:
        return gradient[0].flatten() @ self._matrix.flatten()

    def multiply(self, vectors: Tensor) -> Tensor:
        return self._matrix @ vectors

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        return (left @ right.T,)

    def columns(self, positions: Tensor) -> Tensor:
        return self._matrix[:, positions]

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._matrix[rows, columns]

    def diagonal(self) -> Tensor:
        return self._matrix.diagonal()

    def dense(self, positions: Tensor) -> Tensor:
        return self._matrix if len(positions) == self.size else self._matrix[positions[:, None], positions]

    def dense_gradient(self, positions: Tensor, adjoint: Tensor) -> Parameters:
        if len(positions) == self.size:
            return (adjoint,)
        return (torch.zeros_like(self._matrix).index_put_((positions[:, None], positions), adjoint),)
