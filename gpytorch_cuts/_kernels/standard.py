"""The standard kernels of several inputs, as parts that know how to split."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from .mixture import Mixture
from .parts import Part, Term, unit_term

#: Up to this many inputs, subtracting each pair is as quick as a matrix product, and keeps more digits.
_MOST_SUBTRACTED = 3
#: In a matrix product, a squared distance is rounded by this share of the squared norms.
_ROUNDING = 1e-14


class _Scaled(Part):
    """A part with one number for each of its inputs: `scales` is ... x 1 x c."""

    is_pure = True

    def __init__(self, name: str, columns: tuple[int, ...], scales: Tensor) -> None:
        super().__init__(name, columns)
        self.scales = scales.double().expand(*scales.shape[:-1], len(columns))

    def member(self, batch_shape: torch.Size, number: int) -> Self:
        other = copy.copy(self)
        other.scales = _of_member(self.scales, batch_shape, number, 2)
        return other

    def _by_input(self, kind: type["_Scaled"], scales: Tensor) -> list[Part]:
        return [kind(self.name, (column,), scales[..., place, None]) for place, column in enumerate(self.columns)]


class Linear(_Scaled):
    """sum(scales * x * x')."""

    def values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        return (a * self.scales * b).sum(-1) if paired else (a * self.scales) @ b.mT

    def split(self, nodes: Sequence[Tensor]) -> list[Term]:
        return [unit_term(part) for part in self._by_input(Linear, self.scales)]


class Radial(_Scaled):
    """A function of the squared distance, in units of the length `scales`."""

    is_stationary = True

    @abstractmethod
    def profile(self, squares: Tensor) -> Tensor:
        """At squared distances ... x n x m."""

    def values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        if paired:
            return self.profile(((a - b) / self.scales).square().sum(-1, keepdim=True))[..., 0]
        centre = b.detach()[..., :1, :] if b.shape[-2] else 0.0
        return self.profile(_squared_distances((a - centre) / self.scales, (b - centre) / self.scales))


class RBF(Radial):
    def profile(self, squares: Tensor) -> Tensor:
        return floored_exp(squares * -0.5)

    def split(self, nodes: Sequence[Tensor]) -> list[Term]:
        return [unit_term(*self._by_input(RBF, self.scales))]


class _Mixed(Radial):
    """A mixture of RBF kernels. Once it is split its values are those of the finite sum, as the solver has them."""

    _as_split: Mixture | None = None

    @abstractmethod
    def _exact(self, squares: Tensor) -> Tensor: ...

    @abstractmethod
    def _mixture(self) -> Mixture: ...

    def profile(self, squares: Tensor) -> Tensor:
        exact = self._exact(squares)
        if self._as_split is None or not squares.numel():
            return exact
        return exact + (self._as_split.at(squares) - exact.detach())

    def once_split(self) -> Self:
        other = copy.copy(self)
        other._as_split = self._mixture()
        return other

    def member(self, batch_shape: torch.Size, number: int) -> Self:
        other = super().member(batch_shape, number)
        if self._as_split is not None:
            other._as_split = Mixture(*(_of_member(part, batch_shape, number, 1) for part in self._as_split))
        return other

    def split(self, nodes: Sequence[Tensor]) -> list[Term]:
        scales, own = self.scales.detach(), [nodes[column] for column in self.columns]
        gaps = torch.stack([values.diff().min() if len(values) > 1 else torch.tensor(math.inf) for values in own])
        widths = torch.stack([values[-1] - values[0] for values in own])
        nearest, farthest = float((gaps / scales).min()) ** 2, float((widths / scales).square().sum(-1).max())
        weights, rates = (self._as_split or self._mixture()).within(nearest, farthest)
        lengths = self.scales[..., None] * (2 * rates).rsqrt()[..., None, None, :]
        pairs = zip(weights.unbind(-1), lengths.unbind(-1), strict=True)
        return [Term(weight, tuple(self._by_input(RBF, length))) for weight, length in pairs]


class Matern(_Mixed):
    def __init__(self, name: str, columns: tuple[int, ...], scales: Tensor, nu: float) -> None:
        super().__init__(name, columns, scales)
        self._nu = nu

    def _exact(self, squares: Tensor) -> Tensor:
        # The root has no slope at zero.
        distances = (squares * (2 * self._nu)).clamp_min(1e-300).sqrt()
        if self._nu < 1:
            return floored_exp(-distances)
        polynomial = 1 + distances
        return floored_exp(-distances) * (polynomial if self._nu < 2 else polynomial.add(squares, alpha=5 / 3))

    def _mixture(self) -> Mixture:
        return Mixture.of_matern(self._nu)


class RationalQuadratic(_Mixed):
    def __init__(self, name: str, columns: tuple[int, ...], scales: Tensor, alpha: Tensor) -> None:
        super().__init__(name, columns, scales)
        self._alpha = alpha.double()

    def member(self, batch_shape: torch.Size, number: int) -> Self:
        other = super().member(batch_shape, number)
        other._alpha = _of_member(self._alpha, batch_shape, number, 0)
        return other

    def _exact(self, squares: Tensor) -> Tensor:
        alpha = self._alpha[..., None, None]
        return floored_exp(-alpha * (squares / (2 * alpha)).log1p())

    def _mixture(self) -> Mixture:
        return Mixture.of_rational_quadratic(self._alpha)


def with_rbfs_split(term: Term) -> Term:
    """The same product, in which each RBF kernel has one input."""
    groups = (part.split(())[0].parts if isinstance(part, RBF) else (part,) for part in term.parts)
    return Term(term.weight, sum(groups, ()))


def _of_member(values: Tensor, batch_shape: torch.Size, number: int, tail: int) -> Tensor:
    own = values.shape[values.dim() - tail :]
    return values.expand((*batch_shape, *own)).reshape(-1, *own)[number]


def floored_exp(exponents: Tensor) -> Tensor:
    """Numbers near underflow slow down every operation that they enter."""
    return exponents.clamp_min(-100.0).exp()


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[-1] <= _MOST_SUBTRACTED:
        first, *others = (
            left[..., None] - right[..., None, :] for left, right in zip(*(s.unbind(-1) for s in (a, b)), strict=True)
        )
        squares = first * first
        for gaps in others:
            squares = squares.addcmul(gaps, gaps)
        return squares
    norms = a.square().sum(-1)[..., None] + b.square().sum(-1)[..., None, :]
    squares = torch.add(norms, a @ b.mT, alpha=-2)
    # Equal points must be at no distance at all, since a rough kernel takes its root.
    return squares * (squares > _ROUNDING * norms)
