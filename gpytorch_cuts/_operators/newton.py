"""An anchored or a product kernel in Newton's basis, where it is diagonal on any downward-closed grid."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._contractions.lines import line_products, sweep
from .._contractions.series import Series, basis_products, over_backgrounds, transposed_series
from .newton_basis import NewtonBasis, differences
from .operator import GridOperator, Parameters, RebasedOperator


class NewtonOperator(RebasedOperator):
    """L is a chopped Kronecker product of triangular matrices, and each coefficient has its cut's variance.

    In place of the base kernels between points and nodes, its `cross` holds each mode's basis functions at the points.

    Args:
        rounding: N variances that are added to the coefficients'. Only models from files of version 2 have any, and
            gradients take them as constant.
    """

    def __init__(self, plain: GridOperator, rounding: Tensor | None = None) -> None:
        super().__init__(plain)
        self.basis = NewtonBasis(plain.layout, plain.base)
        self.cross_map = self.basis.from_values
        self.rounding = rounding
        #: N: the diagonal of M.
        self.spectrum = self._spectrum()

    def _spectrum(self) -> Tensor:
        spectrum = self.on_points(self.variances)
        return spectrum if self.rounding is None else spectrum + self.rounding

    def on_points(self, by_cut: Tensor) -> Tensor:
        """N: for each point, its cut's entry. Differentiable."""
        counts = np.diff(self.layout.offsets)
        if by_cut.requires_grad:
            return by_cut.repeat_interleave(torch.from_numpy(counts))
        return torch.from_numpy(np.repeat(by_cut.numpy(), counts))

    def by_cut(self, on_points: Tensor) -> Tensor:
        """The transpose of `on_points`."""
        return torch.from_numpy(np.add.reduceat(on_points.numpy(), self.layout.offsets[:-1]))

    def with_variances(self, variances: Tensor) -> Self:
        other = copy.copy(self)
        other.variances = variances
        other.plain = self.plain.with_variances(variances)
        other.spectrum = other._spectrum()
        return other

    def factored_functions(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """The basis functions as a `Series` takes them, and the m factors that it then lacks."""
        return over_backgrounds(cross, self.basis.has_background)

    def weighted_functions(self, cross: Tensor, weights: Tensor) -> Tensor:
        """N: for each coefficient, the sum of its basis function over m points, with m weights."""
        functions, backgrounds = self.factored_functions(cross)
        return transposed_series(self.layout, functions, backgrounds * weights)

    def coefficient_columns(self, cross: Tensor) -> Tensor:
        functions, backgrounds = self.factored_functions(cross)
        return basis_products(self.layout, functions, np.arange(self.size)).T * backgrounds * self.spectrum[:, None]

    def cross_product(self, cross: Tensor, weights: Tensor) -> Tensor:
        if weights.shape[1] > 1:
            return super().cross_product(cross, weights)
        functions, backgrounds = self.factored_functions(cross)
        return (Series(self.layout, self.spectrum * weights[:, 0]).at(functions) * backgrounds)[:, None]

    def weighted_columns(self, cross: Tensor, weights: Tensor) -> Tensor:
        if weights.shape[1] > 1:
            return super().weighted_columns(cross, weights)
        return (self.spectrum * self.weighted_functions(cross, weights[:, 0]))[:, None]

    def column_gradient(self, cross: Tensor, adjoint: Tensor) -> tuple[Tensor, Parameters]:
        """The first is still the gradient for the plain operator's `cross`."""
        by_functions, by_parameters = super().column_gradient(cross, adjoint)
        return (by_functions.transpose(0, 1) @ self.basis.from_values).transpose(0, 1), by_parameters

    def to_coefficients(self, values: Tensor) -> Tensor:
        # Differences first, so that a large constant costs no digits.
        return sweep(self.layout, self.basis.inverse, sweep(self.layout, differences(self.layout, -1.0), values))

    def from_coefficients(self, coefficients: Tensor) -> Tensor:
        return sweep(self.layout, differences(self.layout, 1.0), sweep(self.layout, self.basis.lower, coefficients))

    def to_coefficient_weights(self, weights: Tensor) -> Tensor:
        on_increments = sweep(self.layout, differences(self.layout, 1.0), weights, transpose=True)
        return sweep(self.layout, self.basis.lower, on_increments, transpose=True)

    def to_point_weights(self, weights: Tensor) -> Tensor:
        return sweep(self.layout, self.basis.from_values, weights, transpose=True)

    def coefficient_gradient(self, left: Tensor, right: Tensor) -> Parameters:
        spectrum = self.spectrum[:, None]
        by_change = line_products(self.layout, left, spectrum * right)
        by_change += by_change if left is right else line_products(self.layout, right, spectrum * left)
        return self.basis.base_gradient(-by_change), self.by_cut(torch.linalg.vecdot(left, right))
