"""Covariances of a kernel's values and slopes. Last axes of 2 hold a value and a slope, in that order."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import plain_tensors
from .._contractions.tangents import ByOrder
from .._grid.sparse_layout import AnyLayout
from .._operators.hermite.structure import Structure
from .function import KernelFunction
from .partials import TermSum

#: Where a constant enters a 2 x 2 table.
_VALUES = torch.tensor([[1.0, 0.0], [0.0, 0.0]], dtype=torch.float64)


def among_nodes(function: KernelFunction, nodes: Tensor) -> Tensor:
    """The base kernels and their derivatives among D x width nodes, as `function.slopes` arranges them."""
    assert function.slopes is not None
    return _with_nugget(function.slopes(nodes, nodes, 2) + _offsets(function) * _VALUES, function.nugget)


def _with_nugget(slopes: Tensor, nugget: float) -> Tensor:
    """On everything but the first node's value."""
    diagonal = torch.eye(slopes.shape[1], dtype=torch.float64)[..., None, None] * torch.eye(2)
    diagonal[0, 0, 0, 0] = 0.0
    return slopes * (1 + nugget * diagonal)


def _offsets(function: KernelFunction) -> Tensor:
    return torch.zeros(()) if function.offsets is None else function.offsets.view(-1, 1, 1, 1, 1)


def as_gram(slopes: Tensor) -> Tensor:
    """D x 2 width x 2 width: the values first, and then the slopes."""
    return slopes.permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)


class AnchoredForm:
    """A kernel as a *background* times a sum of terms whose factors vanish at the reference.

    An anchored kernel is such a sum already, so its background is 1. `form_of` gives any kernel its form.
    """

    def __init__(self, function: KernelFunction) -> None:
        assert function.nodes is not None and function.slopes is not None
        self._slopes = function.slopes
        self.function = function
        self._reference = function.nodes[:, :1]

    @property
    def depth(self) -> int:
        """About how many numbers `values_with` holds per pair of points."""
        return 32 * len(self._reference) + 4 * len(self.variances())

    def factors(self, a: Tensor, b: Tensor, orders: int = 2) -> Tensor:
        """As `function.slopes`."""
        a, b = (torch.cat([self._reference, side], 1) for side in (a, b))
        return self._anchored(self._slopes(a, b, orders))[:, 1:, 1:]

    def on_nodes(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The factors among D x width nodes, of which the reference is the first, and their `log_backgrounds`."""
        slopes = self._slopes(nodes, nodes, 2)
        return as_gram(self._anchored(_with_nugget(slopes, self.function.nugget))), self._log_backgrounds_of(slopes)

    def to_nodes(self, x: Tensor, nodes: Tensor, orders: int = 2) -> Tensor:
        """D x 2 width x m x `orders`: the factors between m points and the nodes' numbers."""
        return self.factors(x.T, nodes, orders).permute(0, 4, 2, 1, 3).flatten(1, 2)

    def log_backgrounds(self, coordinates: Tensor) -> Tensor:
        """D x n x 2: the logarithm of each mode's factor in the background."""
        return coordinates.new_zeros(*coordinates.shape, 2)

    def _log_backgrounds_of(self, slopes: Tensor) -> Tensor:
        """From `function.slopes` whose first coordinate on the left is the reference's."""
        return torch.zeros_like(slopes[:, 0, :, 0])

    def mode_backgrounds(self, x: Tensor) -> Tensor:
        """D x m, for m points."""
        return torch.ones_like(x.T)

    def background(self, x: Tensor) -> Tensor:
        return self.mode_backgrounds(x).prod(0)

    def as_basis(self, functions: Tensor, x: Tensor) -> Tensor:
        """D x width x m functions that vanish at the reference, as a series of the whole kernel takes them."""
        functions[:, 0] = 0.0
        return functions

    def variances(self) -> Tensor:
        """Of each cut of the function's family, or the one that all cuts share."""
        return self.function.variances

    def terms_of(self, layout: AnyLayout) -> np.ndarray:
        """For each point of a layout, the place of its cut in `variances`."""
        return np.repeat(layout.family.numbers_in(self.function.family), np.diff(layout.offsets))

    def terms_of_equations(self, structure: Structure) -> np.ndarray:
        """The same for each equation of a grid with gradients."""
        return structure.terms_in(self.function.family)

    def values_with(self, x: Tensor, others: Tensor) -> Tensor:
        """m x e x (D + 1): the sum of terms between m values and e rows' numbers. Differentiable."""
        factors = self.factors(x.T, others.T, 1)[..., 0, :]
        total, partials = self._terms.with_first(factors[..., 0])
        return torch.cat([total[None], partials * factors[..., 1]]).permute(1, 2, 0)

    @torch.no_grad()
    def weighted_values(self, x: Tensor, others: Tensor, weights: Tensor) -> Tensor:
        """m: `values_with`, summed with e x (D + 1) weights. All the slopes of a row are one derivative."""
        values, slopes = self.factors(x.T, others.T, 1)[..., 0, :].permute(3, 0, 2, 1)
        total, derivative = self._terms.along(values, slopes * weights.T[1:, :, None])
        return weights[:, 0] @ total + derivative.sum(0)

    @torch.no_grad()
    def numbers_with(self, x: Tensor, others: Tensor) -> Tensor:
        """(D + 1) x m x e x (D + 1): the same for the value and each slope at x."""
        factors, modes = self.factors(x.T, others.T), torch.arange(x.shape[1])
        total, own = self._terms.with_first(factors[..., 0, 0])
        seconds = self._terms.second(factors[..., 0, 0]).mul_(factors[..., 1, 0])
        result = own.new_empty(len(modes) + 1, len(modes) + 1, *own.shape[1:])
        result[0] = torch.cat([total[None], own * factors[..., 1, 0]])
        result[1:, 0] = own * factors[..., 0, 1]
        result[1:, 1:] = seconds.mul_(factors[:, None, ..., 0, 1])
        result[modes + 1, modes + 1] = own * factors[..., 1, 1]
        return result.permute(1, 2, 3, 0)

    @cached_property
    @plain_tensors()
    def _terms(self) -> TermSum:
        return self._term_sum()

    def _term_sum(self) -> TermSum:
        return TermSum.of(self.function.family, self.variances(), self.function.remainder)

    def _anchored(self, slopes: Tensor) -> Tensor:
        """From `function.slopes` whose first coordinate on either side is the reference's."""
        left, right, _, divisor = _with_reference(slopes)
        return torch.addcmul(slopes, left, right / divisor, value=-1)


class _ProductForm(AnchoredForm):
    """The background is the covariance with the reference, and all cuts share one term's variance."""

    def __init__(self, function: KernelFunction) -> None:
        super().__init__(function)
        self._offsets = _offsets(function)

    def log_backgrounds(self, coordinates: Tensor) -> Tensor:
        return self._log_backgrounds_of(self._slopes(self._reference, coordinates, 1))

    def _log_backgrounds_of(self, slopes: Tensor) -> Tensor:
        with_reference = slopes[:, :1, :, :1] + self._offsets * _VALUES[:1]
        values, slopes = with_reference[:, 0, :, 0].unbind(-1)
        return torch.stack([values.log(), slopes / values], -1)

    def mode_backgrounds(self, x: Tensor) -> Tensor:
        return self.function.modes(self._reference, x.T, False)[:, 0]

    def as_basis(self, functions: Tensor, x: Tensor) -> Tensor:
        functions[:, 0] = 1.0
        return functions * self.mode_backgrounds(x)[:, None]

    def variances(self) -> Tensor:
        return self.function.order_variances

    def terms_of(self, layout: AnyLayout) -> np.ndarray:
        return np.zeros(layout.num_points, np.int64)

    def terms_of_equations(self, structure: Structure) -> np.ndarray:
        return np.zeros(structure.size, np.int64)

    def _term_sum(self) -> TermSum:
        """Every order has the same variance, so one state holds them all."""
        return TermSum(self.function.family, ByOrder(self.variances(), 1.0), None)

    def _anchored(self, slopes: Tensor) -> Tensor:
        left, right, at_reference, divisor = _with_reference(slopes)
        # With an offset, the value at the reference no longer fixes the base kernel's own value there.
        offsets, column, row = self._offsets, _VALUES[: slopes.shape[-2], :1], _VALUES[:1]
        share = offsets / (divisor * (divisor + offsets))
        slopes = super()._anchored(slopes) + share * (left - at_reference * column) * (right - at_reference * row)
        return _over(_over(slopes, right + offsets * row).mT, (left + offsets * column).mT).mT


def form_of(function: KernelFunction) -> AnchoredForm:
    return _ProductForm(function) if function.is_product else AnchoredForm(function)


def _with_reference(slopes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Either side's covariances with the value at the reference; its variance; and that as a safe divisor."""
    at_reference = slopes[:, :1, :1, :1, :1]
    return slopes[:, :, :1, :, :1], slopes[:, :1, :, :1], at_reference, torch.where(at_reference > 0, at_reference, 1.0)


def _over(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient rule along the last axis, which may hold a value alone."""
    value = numerator[..., 0] / denominator[..., 0]
    if numerator.shape[-1] == 1:
        return value[..., None]
    slope = (numerator[..., 1] - value * denominator[..., 1]) / denominator[..., 0]
    # In the memory order of `slopes_between`.
    return torch.stack([value.permute(3, 0, 2, 1), slope.permute(3, 0, 2, 1)]).permute(2, 4, 3, 1, 0)
