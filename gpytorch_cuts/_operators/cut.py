"""The additive and the product kernel's matrices on a cut grid."""

from abc import abstractmethod
from functools import partial

from torch import Tensor

from .._contractions.autograd import Map, linear
from .._contractions.cross import outer_columns, outer_product
from .._contractions.cut_sums import sums_over_supercuts
from .._contractions.entries import kernel_columns, kernel_diagonal, kernel_entries
from .._contractions.product import (
    base_gradient,
    increment_gradient,
    increment_matrices,
    kernel_gradient,
    kernel_product,
)
from .._contractions.sweeps import down, up
from .._contractions.tree import build_tree
from .operator import GridOperator, Parameters


class CutOperator(GridOperator):
    """A sum over cuts of products with one factor per mode.

    A mode's factor is its `term_base` if it is in the cut, and else the outer product of its `background`. Either the
    background is 1 or the term base vanishes at the reference. L adds up the increments under each point, each
    times the background of the modes that it resets.
    """

    @property
    @abstractmethod
    def background(self) -> Tensor:
        """D x width, with 1 at the reference. It has no gradient."""

    @property
    @abstractmethod
    def term_base(self) -> Tensor:
        """D x width x width."""

    @abstractmethod
    def split_background(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """What `background` and `term_base` are at the nodes, at m points: m x D, and m x D x width."""

    @abstractmethod
    def outside(self, backgrounds: Tensor) -> Tensor:
        """From D x m backgrounds, the product over the modes outside each cut. It broadcasts to cuts x m."""

    @abstractmethod
    def cut_scales(self, at_reference: Tensor) -> Tensor:
        """cuts x m: each cut's factor in `coefficient_columns`, from the base kernels against the reference (D x m)."""

    def to_coefficients(self, values: Tensor) -> Tensor:
        return self._sweeps(-1.0)[0](values)

    def from_coefficients(self, coefficients: Tensor) -> Tensor:
        lower, upper = self._sweeps(1.0)
        return linear(lower, upper, coefficients)

    def to_coefficient_weights(self, weights: Tensor) -> Tensor:
        lower, upper = self._sweeps(1.0)
        return linear(upper, lower, weights)

    def to_point_weights(self, weights: Tensor) -> Tensor:
        return self._sweeps(-1.0)[1](weights)

    def _sweeps(self, sign: float) -> list[Map]:
        """L and L', or with a negative sign their inverses."""
        factors = sign * self.background.cpu().numpy().ravel()
        return [partial(sweep, self.layout.plan(build_tree), factors) for sweep in (up, down)]

    def coefficient_gradient(self, left: Tensor, right: Tensor) -> Parameters:
        matrices = increment_matrices(self.term_base)
        by_matrix, by_variance = increment_gradient(self.layout, matrices, self.variances, left, right)
        return base_gradient(by_matrix, self.background), by_variance

    def coefficient_columns(self, cross: Tensor) -> Tensor:
        return outer_columns(self.layout, *self._separate(cross))

    def cross_product(self, cross: Tensor, weights: Tensor) -> Tensor:
        return outer_product(self.layout, *self._separate(cross), weights)

    def _separate(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """The scales (cuts x m) and factors (D x width x m) whose `outer_columns` are the increment columns."""
        by_mode = cross.permute(1, 2, 0)
        factors = by_mode - self.background[..., None] * by_mode[:, :1]
        return self.cut_scales(by_mode[:, 0]), factors.contiguous()


class CutAdditiveOperator(CutOperator):
    """The background is 1, so the increments are the n-mode increments."""

    @property
    def background(self) -> Tensor:
        return self.base.new_ones(self.base.shape[:2])

    @property
    def term_base(self) -> Tensor:
        return self.base

    def split_background(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        return cross.new_ones(cross.shape[:-1]), cross

    def outside(self, backgrounds: Tensor) -> Tensor:
        return backgrounds.new_ones(len(self.layout.family), 1)

    def cut_scales(self, at_reference: Tensor) -> Tensor:
        return sums_over_supercuts(self.layout.family, self.variances[:, None], at_reference)

    def multiply(self, vectors: Tensor) -> Tensor:
        return kernel_product(self.layout, self.base, self.variances, vectors)

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        return kernel_gradient(self.layout, self.base, self.variances, left, right)

    def diagonal(self) -> Tensor:
        return kernel_diagonal(self.layout, self.base, self.variances)

    def columns(self, positions: Tensor) -> Tensor:
        return kernel_columns(self.layout, self.base, self.variances, positions)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return kernel_entries(self.layout, self.base, self.variances, rows, columns)


class CutAnchoredOperator(CutAdditiveOperator):
    """The base kernels vanish at the reference."""

    has_newton_form = True
