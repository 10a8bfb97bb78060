"""The covariances of a base kernel's values and slopes, for the form that the default recipe's base kernels share:

    k(x, x') = sum_j p_j(x) p_j(x') + s(x) s(x') / (1 + (u(x) - u(x'))^2)^alpha.

A last axis of 2 holds a value and a slope, in that order.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: slopes(a, b): D x n x m x 2 x 2, for D x n and D x m coordinates.
ModeSlopes = Callable[[Tensor, Tensor], Tensor]


class Features(NamedTuple):
    """At D x n coordinates."""

    terms: Tensor  # p: D x n x 2 x count
    deviation: Tensor  # s: D x n x 2
    place: Tensor  # u: D x n x 2

    def stretched(self, scale: Tensor) -> "Features":
        """As functions of coordinates that are `scale` times as large, which has one entry per mode."""
        factors = torch.stack([torch.ones_like(scale), 1 / scale], 1)[:, None]
        return Features(self.terms * factors[..., None], self.deviation * factors, self.place * factors)


def slopes_between(left: Features, right: Features, alpha: float) -> Tensor:
    """D x n x m x 2 x 2. Differentiable."""
    terms = left.terms.flatten(1, 2) @ right.terms.flatten(1, 2).mT
    terms = terms.unflatten(2, (right.terms.shape[1], 2)).unflatten(1, (left.terms.shape[1], 2)).transpose(2, 3)
    gap = left.place[:, :, None, :1] - right.place[:, None, :, :1]
    inverse = 1 / (1 + gap.square())
    shape = inverse**alpha
    # The shape's first two derivatives by the gap.
    first = -2 * alpha * gap * inverse * shape
    second = -2 * alpha * inverse * shape - 2 * (alpha + 1) * gap * inverse * first
    (own, pace), (other, other_pace) = _weights(left), _weights(right)
    own, pace, other, other_pace = own[:, :, None], pace[:, :, None], other[:, None], other_pace[:, None]
    plain, moved = shape * other - first * other_pace, first * other - second * other_pace
    return terms + own[..., None] * plain[..., None, :] + pace[..., None] * moved[..., None, :]


def _weights(features: Features) -> tuple[Tensor, Tensor]:
    """By the product rule, what the shape and its derivative are multiplied by in a value and in a slope."""
    pace = features.deviation[..., :1] * features.place[..., 1:]
    return features.deviation, torch.nn.functional.pad(pace, (1, 0))
