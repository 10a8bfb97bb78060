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
    inverse = 1 / (1 + gap.square())
    shape = inverse**alpha
    # The shape's derivative by the gap.
    first = -2 * alpha * gap * inverse * shape
    own, pace = (part[:, None] for part in _weights(left))
    other, other_pace = (part[:, :, None] for part in _weights(right))
    plain = [shape * other[..., 0], shape * other[..., 1] - first * other_pace]
    table = [own[..., 0].contiguous() * part for part in plain]
    if orders > 1:
        second = -2 * alpha * inverse * shape - 2 * (alpha + 1) * gap * inverse * first
        moved = [first * other[..., 0], first * other[..., 1] - second * other_pace]
        table += [own[..., 1].contiguous() * one + pace * two for one, two in zip(plain, moved, strict=True)]
    slopes = torch.stack(table).unflatten(0, (orders, 2))
    if left.terms.shape[-1]:
        slopes = slopes + right.terms.permute(2, 0, 1, 3) @ left.terms.permute(2, 0, 3, 1)[:orders, None]
    return slopes.permute(2, 4, 3, 0, 1)


def _weights(features: Features) -> tuple[Tensor, Tensor]:
    """By the product rule: the factors on the shape in a value and a slope, and that on its derivative in a slope."""
    return features.deviation, features.deviation[..., 0] * features.place[..., 1]
