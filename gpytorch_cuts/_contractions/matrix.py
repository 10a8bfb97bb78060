"""What operators, solvers and posteriors need of a kernel's matrix on a grid, whatever the kernel and the grid."""

from abc import ABC, abstractmethod
from typing import Any, Literal, Self

import torch
from torch import Tensor

#: How the kernel is made of its base kernels.
#:
#: - "additive": the sum over cuts of the cut's variance times the product of its base kernels.
#: - "anchored": the same, with base kernels that vanish at the reference whatever their parameters.
#: - "product": the product of all base kernels, each scaled to 1 at the reference. Every cut has the same variance.
Kind = Literal["additive", "anchored", "product"]


class GridMatrix(ABC):
    """The kernel among all points of a layout, as K = L M L' for an invertible L of the subclass's choosing.

    L^-1 takes values to *increments*, and L' takes weights on values to *weights* on increments. Solvers work in
    those, because weights on values lose digits at low noise. L is the identity unless it is overridden, and is held
    constant in every gradient.

    `base` is D x width x width and `variances` has one entry per cut. Vectors are N x k. `cross` is m x D x width,
    the base kernels between m points and the nodes. Only the methods that say so record gradients.
    """

    def __init__(self, layout: Any, base: Tensor, variances: Tensor) -> None:
        self.layout = layout
        self.base = base
        self.variances = variances

    def with_variances(self, variances: Tensor) -> Self:
        """The matrix with other variances and the same L."""
        return type(self)(self.layout, self.base, variances)

    @abstractmethod
    def multiply(self, vectors: Tensor) -> Tensor:
        """K vectors."""

    @abstractmethod
    def gradient(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of sum(left * (K right)) with respect to `base` and `variances`."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The N diagonal entries. Differentiable."""

    @abstractmethod
    def columns(self, positions: Tensor) -> Tensor:
        """N x len(positions). Differentiable."""

    @abstractmethod
    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """K[rows[i], columns[i]] for each i. Differentiable."""

    @abstractmethod
    def increment_columns(self, cross: Tensor) -> Tensor:
        """N x m: L^-1 K(grid, points). Differentiable in `cross` and `variances`."""

    def to_increments(self, values: Tensor) -> Tensor:
        """L^-1 values."""
        return values

    def from_increments(self, increments: Tensor) -> Tensor:
        """L increments. Differentiable."""
        return increments

    def to_increment_weights(self, weights: Tensor) -> Tensor:
        """L' weights. Differentiable."""
        return weights

    def to_point_weights(self, weights: Tensor) -> Tensor:
        """The inverse of `to_increment_weights`."""
        return weights

    def increment_gradient(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """`gradient` for vectors that are given as weights on increments."""
        return self.gradient(self.to_point_weights(left), self.to_point_weights(right))

    def cross_product(self, cross: Tensor, weights: Tensor) -> Tensor:
        """m x k: the transpose of `increment_columns` times `weights`. Differentiable."""
        return self.increment_columns(cross).T @ weights

    def column_gradient(self, cross: Tensor, adjoint: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of sum(adjoint * increment_columns(cross)) with respect to `cross` and `variances`."""
        with torch.enable_grad():
            inputs = cross.detach().requires_grad_(), self.variances.detach().requires_grad_()
            columns = self.with_variances(inputs[1]).increment_columns(inputs[0])
            by_cross, by_variance = torch.autograd.grad(columns, inputs, adjoint, materialize_grads=True)
        return by_cross, by_variance
