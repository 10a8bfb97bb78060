"""Two kernels for real tables, which assume no more smoothness than the data shows.

With r_d the gap between two points in input d over that input's length scale, they are

    the product     prod(c_d + (1 - c_d) m_d(r_d) for every input d),
    the radial      m(sqrt(sum(r_d^2 for every input d))).

Each m is a mixture of the Matérn kernels 1/2, 3/2 and 5/2 and the RBF kernel. With a short length scale, a factor of
the product is c_d between any two nodes, which makes its input a category.
"""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .mixture import Mixture
from .parts import Given, Part, Term, looked_up
from .spacing import Spacing
from .standard import floored_exp

_NAME = "The Matern mixture"
_ROOT_3, _ROOT_5 = math.sqrt(3), math.sqrt(5)


class MaternShapes(NamedTuple):
    """The parameters of both kernels. The tensors start with the kernel's batch dimensions."""

    spacings: Sequence[Spacing]
    lengths: Tensor  # D
    blends: Tensor  # D: the weight of each input's rank
    constants: Tensor  # D: the product's c
    weights: Tensor  # D x 4: the mixtures', from the roughest kernel on. The radial kernel takes the first.

    def squares(self, mode: int, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        """r^2: ... x n (x m unless paired), for points ... x n x 1 and ... x m x 1 of that input."""
        gaps = self.spacings[mode].squared_gaps(a[..., 0], b[..., 0], self.blends[..., mode, None], paired)
        return gaps * _for_pairs(self.lengths[..., mode] ** -2, paired)

    def factor(self, mode: int, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        """The product's, in the same shapes."""
        constant = _for_pairs(self.constants[..., mode], paired)
        return constant + (1 - constant) * self.mixture(mode, self.squares(mode, a, b, paired), paired)

    def mixture(self, mode: int, squares: Tensor, paired: bool) -> Tensor:
        weights = (_for_pairs(weight, paired) for weight in self.weights[..., mode, :].unbind(-1))
        return sum(map(torch.mul, weights, _kernels(squares)), squares.new_zeros(()))

    def factors(self) -> tuple[Part, ...]:
        return tuple(
            Given(_NAME, (mode,), partial(looked_up, partial(self.factor, mode)), spacing.is_stationary, is_pure=True)
            for mode, spacing in enumerate(self.spacings)
        )


class RadialMixture(Part):
    """Once it is split, its values are those of a finite sum of RBF kernels, as the solver has them."""

    is_pure = True
    is_split_for_paths = True
    _as_split: Mixture | None = None

    def __init__(self, shapes: MaternShapes) -> None:
        super().__init__(_NAME, tuple(range(len(shapes.spacings))))
        self._shapes = shapes
        self.is_stationary = all(spacing.is_stationary for spacing in shapes.spacings)

    def values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        by_mode = [self._shapes.squares(mode, a[..., mode, None], b[..., mode, None], paired) for mode in self.columns]
        squares = sum(by_mode[1:], by_mode[0])
        exact = self._shapes.mixture(0, squares, paired)
        if self._as_split is None or not squares.numel():
            return exact
        as_split = self._as_split.at(squares[..., None])[..., 0] if paired else self._as_split.at(squares)
        return exact + (as_split - exact.detach())

    def once_split(self) -> Self:
        other = copy.copy(self)
        other._as_split = Mixture.of_materns(self._shapes.weights[..., 0, :])
        return other

    def split(self, nodes: Sequence[Tensor]) -> list[Term]:
        with torch.no_grad():
            among = [self._shapes.squares(mode, own[:, None], own[:, None], False) for mode, own in enumerate(nodes)]
        nearest = min(float(squares.masked_fill(squares == 0, math.inf).min()) for squares in among)
        farthest = sum(float(squares.max()) for squares in among)
        weights, rates = Mixture.of_materns(self._shapes.weights[..., 0, :]).within(nearest, farthest)
        return [
            Term(weight, tuple(Given(_NAME, (mode,), partial(self._rbf, mode, rate)) for mode in self.columns))
            for weight, rate in zip(weights.unbind(-1), rates.unbind(-1), strict=True)
        ]

    def _rbf(self, mode: int, rate: Tensor, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        return floored_exp(-_for_pairs(rate, paired) * self._shapes.squares(mode, a, b, paired))


def _for_pairs(values: Tensor, paired: bool) -> Tensor:
    return values[..., None] if paired else values[..., None, None]


def _kernels(squares: Tensor) -> tuple[Tensor, ...]:
    # The root has no slope at zero.
    r = squares.clamp_min(1e-300).sqrt()
    once, twice = _ROOT_3 * r, _ROOT_5 * r
    return (
        floored_exp(-r),
        (1 + once) * floored_exp(-once),
        (1 + twice).add(squares, alpha=5 / 3) * floored_exp(-twice),
        floored_exp(squares * -0.5),
    )
