"""The size of the interactions that the grid has no cuts for: predicted from it, or learned from points off it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._contractions.cut_sums import order_sum
from .._grid.grid import IncompleteGrid
from .._kernels.function import KernelFunction
from .._kernels.remainder import Remainder
from .held_out import ExtraRows, HeldOut
from .regression import Regression
from .series_form import SeriesForm
from .terms import off_the_cuts

#: The orders are compared under a normal measure about the reference, whose deviation is this share of each mode's
#: reach. Cuts are sampled where the function is wanted, and the outermost nodes lie in its tails.
_MEASURE_WIDTH = 1 / 3
_MEASURE_POINTS = 24
#: The decays that are tried, in units of that at which the first order's total equals the constant's.
_DECAYS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
#: The sizes that are tried, as logarithms of their shares of the size that would explain the extra rows by itself.
_LOG_SIZES = torch.arange(-12.0, 7.0, 1.5, dtype=torch.float64)
_TINY = 1e-40


@torch.no_grad()
def fit_remainder(regression: Regression, tests: HeldOut) -> ExtraRows | None:
    """Set the remainder, which changes nothing on the grid. Returns the extra rows, with it in their covariance."""
    kernel = regression.kernel
    kernel.remainder_variances.zero_()
    posterior = regression.on_grid_alone().posterior()
    extra = tests.extra_rows(posterior, regression.likelihood.noise)
    if kernel.is_product:
        return extra
    remainder = predicted(SeriesForm.of(posterior.mean))
    if extra is not None and off_the_cuts(regression.data.grid, extra.x).any():
        remainder = _likeliest(posterior.function, remainder, extra)
        extra = extra._replace(covariance=extra.covariance + _among(posterior.function, remainder, extra.x))
    kernel.remainder_variances.copy_(remainder.variances / kernel.output_scale**2)
    kernel.remainder_decay.copy_(remainder.decay)
    return extra


def predicted(form: SeriesForm) -> Remainder:
    """Each order's increments are taken to fall short of the last order's as those did of the one before."""
    function, family = form.function, form.layout.family
    assert function.grid is not None
    points, weights = _measure(function.grid)
    squares = form.sums_by_cut(form.orthonormal(points, weights, centre=False)[0].square())
    typical = (function.anchored(points, points, paired=True) * weights.T).sum(1).clamp_min(_TINY)
    # Per order, the variance of a term that gives the grid's cuts the increments that they have.
    variances = torch.stack(
        [
            squares[family.span(order)].sum() / typical[torch.from_numpy(family.modes(order)).long()].prod(1).sum()
            for order in range(family.level + 1)
        ]
    ).clamp_min(_TINY * function.order_variances.max())
    every_order = torch.eye(family.level + 2, dtype=torch.float64)
    counts = order_sum(every_order, typical[:, None].expand(-1, len(every_order)))
    totals = variances * counts[:-1]
    ratio = min(float(totals[-1] / totals[-2]), 1.0) if family.level > 1 else 1.0
    first = ratio * totals[-1] / counts[-1] if counts[-1] > 0 else variances[-1]
    return Remainder(torch.cat([variances, first[None]]), first / variances[-1])


def _measure(grid: IncompleteGrid) -> tuple[Tensor, Tensor]:
    """Points and weights, count x D each, between each mode's outermost nodes."""
    low, high, reference = grid.slots.amin(1), grid.slots.amax(1), grid.reference
    shares, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_MEASURE_POINTS))
    points = low + (high - low) * (shares[:, None] + 1) / 2
    deviation = _MEASURE_WIDTH * torch.maximum(high - reference, reference - low).clamp_min(1e-300)
    weights = weights[:, None] * torch.exp(-0.5 * ((points - reference) / deviation).square())
    return points, weights / weights.sum(0)


def _likeliest(function: KernelFunction, guess: Remainder, extra: ExtraRows) -> Remainder:
    """The guess or a geometric decay of the orders, at the size under which the extra rows are likeliest."""
    typical = function.anchored(extra.x, extra.x, paired=True).mean(1).sum().clamp_min(_TINY)
    orders = torch.arange(len(guess.variances))
    shapes = [guess, *(Remainder((decay / typical) ** orders, decay / typical) for decay in _DECAYS)]
    expected = _among(function, guess, extra.x, paired=True).mean().clamp_min(_TINY * function.order_variances.max())
    sizes = torch.cat([expected[None], extra.surprises.square().mean().clamp_min(expected * _TINY) * _LOG_SIZES.exp()])
    # A heavy-tailed prior: a prediction from the grid is either about right or no guide at all.
    penalties = (sizes / expected).log().square().log1p()
    trials = []
    for shape in shapes:
        matrix = _among(function, shape, extra.x)
        factors = sizes / matrix.diagonal().mean().clamp_min(1e-300)
        losses = penalties + torch.stack([_loss(extra, factor * matrix) for factor in factors])
        trials.append((float(losses.min()), Remainder(shape.variances * factors[losses.argmin()], shape.decay)))
    return min(trials, key=lambda trial: trial[0])[1]


def _among(function: KernelFunction, remainder: Remainder, x: Tensor, paired: bool = False) -> Tensor:
    return torch.as_tensor(replace(function, remainder=remainder).remainder_between(x, x, paired))


def _loss(extra: ExtraRows, remainder: Tensor) -> Tensor:
    """Minus the extra rows' log likelihood, up to a constant."""
    covariance = extra.covariance + remainder
    covariance.diagonal().mul_(1 + 1e-10).add_(extra.noise)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    whitened = torch.linalg.solve_triangular(factor, extra.surprises[:, None], upper=False)
    return torch.where(failed > 0, torch.inf, whitened.square().sum() / 2 + factor.diagonal().log().sum())
