"""The covariances of a base kernel's values and slopes, for the form that the default recipe's base kernels share:

    k(x, x') = sum_j p_j(x) p_j(x') + s(x) s(x') / (1 + (u(x) - u(x'))^2)^alpha.

A last axis of 2 holds a value and a slope, in that order.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: slopes(a, b, orders): D x n x m x orders x 2, for D x n and D x m coordinates. With 1, there are no slopes at a.
ModeSlopes = Callable[[Tensor, Tensor, int], Tensor]


class Features(NamedTuple):
    """At D x n coordinates."""

    terms: Tensor  # p: D x n x 2 x count
    deviation: Tensor  # s: D x n x 2
    place: Tensor  # u: D x n x 2

    def stretched(self, scale: Tensor) -> "Features":
        """As functions of coordinates that are `scale` times as large, which has one entry per mode."""
        factors = torch.stack([torch.ones_like(scale), 1 / scale], 1)[:, None]
        return Features(self.terms * factors[..., None], self.deviation * factors, self.place * factors)


def slopes_between(left: Features, right: Features, alpha: float, orders: int) -> Tensor:
    """D x n x m x orders x 2. Differentiable. In memory n runs fastest, since torch is slow along an axis of 2."""
    gap = left.place[:, None, :, 0].contiguous() - right.place[:, :, None, 0]
    inverse = gap.square().add_(1).reciprocal_()
    shape = inverse if alpha == 1 else inverse**alpha
    # The shape's logarithm falls along the gap at 2 alpha times this rate.
    fall = gap * inverse
    own, own_slope, own_pace = (part[:, None].contiguous() for part in _weights(left))
    other, other_slope, other_pace = (part[:, :, None] for part in _weights(right))
    # By the product rule, each side has one factor on the shape for its value and one for its slope.
    lefts, rights = [own], [other, torch.addcmul(other_slope, other_pace, fall, value=2 * alpha)]
    if orders > 1:
        lefts.append(torch.addcmul(own_slope, own_pace, fall, value=-2 * alpha))
    table = [row * factor for row in map(shape.mul, lefts) for factor in rights]
    if orders > 1:
        # Two slopes also see that the rate changes.
        table[3] = table[3] + 2 * alpha * own_pace * other_pace * shape * (inverse - 2 * fall.square())
    slopes = torch.stack(table).unflatten(0, (orders, 2))
    if left.terms.shape[-1]:
        slopes += right.terms.permute(2, 0, 1, 3) @ left.terms.permute(2, 0, 3, 1)[:orders, None]
    return slopes.permute(2, 4, 3, 0, 1)


def _weights(features: Features) -> tuple[Tensor, Tensor, Tensor]:
    """The deviation, its slope, and the deviation times the place's slope."""
    deviation, slope = features.deviation.unbind(-1)
    return deviation, slope, deviation * features.place[..., 1]
