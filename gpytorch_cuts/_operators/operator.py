"""What factors, posteriors and the GPyTorch adapter need of a kernel's matrix, whatever the kernel and the grid."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .._arrays import all_finite
from .._contractions.autograd import slices
from .._contractions.cross import column_blocks

#: One tensor for each of an operator's parameters, in their shapes: their values, or a gradient with respect to them.
Parameters = tuple[Tensor, ...]

#: Entries of the unit vectors that are multiplied together, so as to stay in the cache.
_UNIT_ENTRIES = 1 << 19


class Operator(ABC):
    """The n x n prior covariance K of some observations, which is multiplied with but not formed.

    It names a basis in which it is simple, K = L M L'. For observed values y and weights a on them,

        c = L^-1 y    are the *coefficients*, whose covariance is M, and
        w = L' a      are the *weights* on coefficients, so that w' c = a' y.

    Factors work with c and w, because a = K^-1 y loses its digits at low noise and w does not. L is the identity
    unless a subclass overrides the four maps, and is held constant in every gradient.

    Vectors are n x k, in float64. Only the methods that say so record gradients for autograd.
    """

    #: Whether M is diagonal in Newton's basis, so that values without any noise can be solved for.
    has_newton_form = False

    @property
    @abstractmethod
    def size(self) -> int:
        """n."""

    @property
    @abstractmethod
    def parameters(self) -> Parameters:
        """The tensors that K is a function of. Callers hand them on, and never look inside."""

    @abstractmethod
    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        """An operator of the same kind on the same observations."""

    @abstractmethod
    def multiply(self, vectors: Tensor) -> Tensor:
        """K vectors."""

    @abstractmethod
    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        """The gradient of sum(left * (K right))."""

    @abstractmethod
    def scale_derivative(self, gradient: Parameters) -> Tensor:
        """From the gradient of some f(K): the derivative of f(s K) at s = 1."""

    @property
    def grid(self) -> "Operator":
        """The operator of the observations that lie on the grid."""
        return self

    def transposed(self, parameters: Parameters) -> Parameters:
        """The parameters that give K' where these give K. A user's base matrices need not be symmetric."""
        return parameters

    def check(self) -> None:  # noqa: B027
        """Raise if the parameters are plainly those of no covariance."""

    def to_coefficients(self, values: Tensor) -> Tensor:
        """L^-1 values."""
        return values

    def from_coefficients(self, coefficients: Tensor) -> Tensor:
        """L coefficients."""
        return coefficients

    def to_coefficient_weights(self, weights: Tensor) -> Tensor:
        """L' weights."""
        return weights

    def to_point_weights(self, weights: Tensor) -> Tensor:
        """The inverse of `to_coefficient_weights`."""
        return weights

    def coefficient_gradient(self, left: Tensor, right: Tensor) -> Parameters:
        """`gradient` for vectors that are given as weights on coefficients."""
        return self.gradient(self.to_point_weights(left), self.to_point_weights(right))

    def columns(self, positions: Tensor) -> Tensor:
        """n x len(positions). The operators of values have a quicker form, which is differentiable."""
        return self.multiply(self._units(positions))

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """K[rows[i], columns[i]] for each i. It is as differentiable as `columns`."""
        if len(rows.unique()) < len(columns.unique()):
            rows, columns = columns, rows
        distinct, places = columns.unique(return_inverse=True)
        return self.columns(distinct)[rows, places]

    def diagonal(self) -> Tensor:
        """The n diagonal entries. It is as differentiable as `columns`."""
        blocks = [torch.arange(block.start, block.stop) for block in column_blocks(self.size, self.size)]
        return torch.cat([self.entries(block, block) for block in blocks])

    def dense(self, positions: Tensor) -> Tensor:
        """K among these ascending positions, as a new matrix."""
        matrix = torch.empty(len(positions), len(positions), dtype=torch.float64)
        for block in slices(len(positions), max(_UNIT_ENTRIES // self.size, 16)):
            matrix[block] = self.columns(positions[block])[positions].T
        return matrix

    def dense_gradient(self, positions: Tensor, adjoint: Tensor) -> Parameters:
        """The gradient of sum(adjoint * dense(positions)), for a symmetric `adjoint` that may be overwritten."""
        units = self._units(positions)
        return self.gradient(torch.zeros_like(units).index_copy_(0, positions, adjoint), units)

    def _units(self, positions: Tensor) -> Tensor:
        return torch.zeros(self.size, len(positions), dtype=torch.float64).scatter_(0, positions[None], 1.0)


class GridOperator(Operator):
    """A kernel among the values at all N points of a grid. It is made of one 1-D *base kernel* for each of D modes.

    It also gives the covariances with m other points. Those are passed as `cross`, which is m x D x width: the base
    kernels between the points and the nodes. Its maps `from_coefficients` and `to_coefficient_weights` are
    differentiable, as are its `columns`, `entries` and `diagonal`.

    Args:
        base: D x width x width, the base kernels among the nodes.
        variances: one for each cut.
    """

    #: D x width x width. A rebased operator may take each mode's `cross` times the transpose of its matrix here.
    cross_map: Tensor | None = None

    def __init__(self, layout: Any, base: Tensor, variances: Tensor) -> None:
        self.layout = layout
        self.base = base
        self.variances = variances

    @property
    def size(self) -> int:
        return self.layout.num_points

    @property
    def parameters(self) -> Parameters:
        return self.base, self.variances

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        return type(self)(self.layout, *parameters)

    def with_variances(self, variances: Tensor) -> Self:
        """The operator with other variances and the same L."""
        return self.with_parameters((self.base, variances))

    def scale_derivative(self, gradient: Parameters) -> Tensor:
        return gradient[1] @ self.variances

    def transposed(self, parameters: Parameters) -> Parameters:
        return parameters[0].mT, parameters[1]

    def check(self) -> None:
        if not all_finite(self.variances):
            raise NanError("The variances hold NaN or infinity. Check the hyperparameters.")
        if self.variances.min() < 0:
            raise NotPSDError(f"A solve needs no negative variance; got one of {self.variances.min():.3g}.")

    @abstractmethod
    def coefficient_columns(self, cross: Tensor) -> Tensor:
        """N x m: L^-1 K(grid, points). Differentiable in `cross` and `variances`."""

    def cross_product(self, cross: Tensor, weights: Tensor) -> Tensor:
        """m x k: the transpose of `coefficient_columns` times N x k weights. Differentiable."""
        return self.coefficient_columns(cross).T @ weights

    def weighted_columns(self, cross: Tensor, weights: Tensor) -> Tensor:
        """N x k: `coefficient_columns` times m x k weights. Differentiable."""
        total = weights.new_zeros(self.size, weights.shape[1])
        for block in column_blocks(self.size, len(cross)):
            total = total + self.coefficient_columns(cross[block]) @ weights[block]
        return total

    def column_gradient(self, cross: Tensor, adjoint: Tensor) -> tuple[Tensor, Parameters]:
        """The gradients of sum(adjoint * coefficient_columns(cross)), for `cross` and for the parameters."""
        with torch.enable_grad():
            inputs = cross.detach().requires_grad_(), self.variances.detach().requires_grad_()
            columns = self.with_variances(inputs[1]).coefficient_columns(inputs[0])
            by_cross, by_variance = torch.autograd.grad(columns, inputs, adjoint, materialize_grads=True)
        return by_cross, (torch.zeros_like(self.base), by_variance)


class RebasedOperator(GridOperator):
    """The matrix of the `plain` operator with another L, in which a factor finds M diagonal."""

    def __init__(self, plain: GridOperator) -> None:
        super().__init__(plain.layout, plain.base, plain.variances)
        self.plain = plain

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        return type(self)(self.plain.with_parameters(parameters))

    def multiply(self, vectors: Tensor) -> Tensor:
        return self.plain.multiply(vectors)

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        return self.plain.gradient(left, right)

    def diagonal(self) -> Tensor:
        return self.plain.diagonal()

    def columns(self, positions: Tensor) -> Tensor:
        return self.plain.columns(positions)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.plain.entries(rows, columns)


def added(first: Parameters, second: Parameters, factor: float = 1.0) -> Parameters:
    """first + factor * second, for two gradients."""
    return tuple(one.add(other, alpha=factor) for one, other in zip(first, second, strict=True))
