"""The Matérn and the rational quadratic kernel as finite sums of RBF kernels.

Both are the mean of exp(-rate(s) r^2) over s ~ Gamma(shape, 1). The trapezoid rule in log s converges exponentially,
and its weights are positive, so the sum is itself a kernel.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

#: The rule's error, as a share of the kernel's variance.
TOLERANCE = 1e-7
#: Beyond this exponent, exp(-it) is lost in the rounding of 1.
_NEGLIGIBLE = 37.0
#: The error that joining the broadest or the faintest terms may add. It is small even beside a faint noise.
_JOINING_ERROR = 1e-13
#: Only a rational quadratic kernel with a small alpha has weight this far down, where its terms are constant.
_LEAST_NODE = 1e-30
_STEPS = np.geomspace(1.0, 1e-4, 200)


class Mixture(NamedTuple):
    """sum(weights * exp(-rates * r^2)). Both are ... x terms, and the rates ascend."""

    weights: Tensor
    rates: Tensor

    @classmethod
    def of_matern(cls, nu: float) -> "Mixture":
        weights, scales = _gamma_rule(torch.tensor(nu, dtype=torch.float64))
        return cls(weights.flip(-1), nu / 2 / scales.flip(-1))

    @classmethod
    def of_materns(cls, weights: Tensor) -> "Mixture":
        """The Matérn kernels 1/2, 3/2 and 5/2 and the RBF kernel, with ... x 4 weights. They share their terms."""
        shapes = torch.tensor([0.5, 1.5, 2.5], dtype=torch.float64)
        scales = _gamma_rule(shapes)[1].flip(-1)
        # Each kernel's own s is its shape times this scale, which gives all three the same rates.
        own = shapes[:, None] * scales
        table = torch.cat([torch.softmax(shapes[:, None] * own.log() - own, -1), (scales == 1).double()[None]])
        return cls((weights @ table).clamp_min(1e-300), (0.5 / scales).expand(*weights.shape[:-1], -1))

    @classmethod
    def of_rational_quadratic(cls, alpha: Tensor) -> "Mixture":
        weights, scales = _gamma_rule(alpha)
        return cls(weights, scales / (2 * alpha[..., None]))

    def within(self, nearest: float, farthest: float) -> "Mixture":
        """With fewer terms, for squared distances that are zero or between these two.

        The terms that are narrower than the nearest become one, and so do those that are all but flat.
        """
        weights, rates = (part.detach().reshape(-1, part.shape[-1]) for part in torch.broadcast_tensors(*self))
        is_flat = ((weights * (rates * farthest).square()).cumsum(1) < _JOINING_ERROR).all(0)
        is_narrow = ((weights * (-rates * nearest).exp()).flip(1).cumsum(1).flip(1) < _JOINING_ERROR).all(0)
        is_own = ~(is_flat | is_narrow)
        groups = torch.where(is_own, is_own.cumsum(0), torch.where(is_flat, 0, len(is_own) + 1))
        members = torch.nn.functional.one_hot(groups.unique(return_inverse=True)[1]).double()
        joined = self.weights @ members
        return Mixture(joined, (self.weights * self.rates) @ members / joined)

    @torch.no_grad()
    def at(self, squares: Tensor) -> Tensor:
        """At squared distances ... x n x m."""
        weights, rates = self.within(0.0, float(squares.max()))
        if rates.dim() > 1:
            pairs = zip(*(part.movedim(-1, 0)[..., None, None] for part in (weights, rates)), strict=True)
            return sum((weight * (-rate * squares).exp() for weight, rate in pairs), torch.zeros(()))
        return _sum_of_rbfs(weights.tolist(), rates.tolist(), squares.flatten()).view(squares.shape)


def _sum_of_rbfs(weights: list[float], rates: list[float], squares: Tensor) -> Tensor:
    """The narrow terms are evaluated only at the few distances that they reach."""
    total, term = torch.zeros_like(squares), torch.empty_like(squares)
    reach = _NEGLIGIBLE / max(float(squares[:: len(squares) // 64 + 1].quantile(0.3)), 1e-300)
    count = max(sum(rate < reach for rate in rates), 1)
    for weight, rate in zip(weights[:count], rates[:count], strict=True):
        # Far below this the exponential is slow, and no smaller to any purpose.
        total.add_(torch.mul(squares, -rate, out=term).clamp_min_(-2 * _NEGLIGIBLE).exp_(), alpha=weight)
    if count < len(rates) and len(near := (squares < _NEGLIGIBLE / rates[count]).nonzero()[:, 0]):
        total[near] += _sum_of_rbfs(weights[count:], rates[count:], squares[near])
    return total


def _gamma_rule(shape: Tensor) -> tuple[Tensor, Tensor]:
    """The weights, which add up to 1, and the ascending nodes. A batch of shapes shares the nodes."""
    least, most = float(shape.detach().min()), float(shape.detach().max())
    # The rule's error is the Fourier transform of the density of log s, at the nodes' frequency.
    # A small shape leaves most of the kernel constant, and the rule must be as good for what varies.
    hardest = max(most, 0.5)
    log_errors = scipy.special.loggamma(hardest + 2j * math.pi / _STEPS).real - math.lgamma(hardest)
    step = _STEPS[np.argmax(log_errors < math.log(TOLERANCE / 2))]
    tail = math.exp(-_NEGLIGIBLE)
    low = max(scipy.special.gammaincinv(least, tail), _LEAST_NODE)
    high = scipy.special.gammainccinv(most, tail)
    logs = torch.from_numpy(step * np.arange(math.floor(math.log(low) / step), math.ceil(math.log(high) / step) + 1))
    log_weights = shape[..., None] * logs - logs.exp()
    # The nodes below the first have weights in a geometric series, and it stands for them all.
    below = -(-(-shape[..., None] * step).expm1()).log() * (logs == logs[0])
    return torch.softmax(log_weights + below, -1).clamp_min(1e-300), logs.exp()
