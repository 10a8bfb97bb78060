"""The size of the interactions that the grid has no cuts for: predicted from it, or learned from points off it."""

import numpy as np
import torch
from torch import Tensor

from ..._contractions.cut_sums import cut_products, order_sum
from ..._grid.grid import IncompleteGrid
from ..._kernels.function import KernelFunction
from ..._kernels.remainder import Remainder
from ..._posterior.means.series import SeriesMean
from ..explanation.terms import off_the_cuts
from ..regression import Regression
from .gradient_tests import GradientTests
from .held_out import ExtraRows, HeldOut, Residuals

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
def fit_remainder(regression: Regression, tests: HeldOut, is_rough: bool) -> Residuals | None:
    """Set the remainder, which changes nothing on the grid. Returns the extra rows' left-out residuals under it.

    With `is_rough`, noisy gradients are taken to give independent equations.
    """
    if not isinstance(tests, GradientTests):
        extra = _size_remainder(regression, tests, from_the_mean=True)
        return extra and extra.left_out()
    if regression.kernel.function().remainder is not None:
        _size_remainder(regression, tests, from_the_mean=False)
    return tests.left_out_rows(is_rough)


def _size_remainder(regression: Regression, tests: HeldOut, from_the_mean: bool) -> ExtraRows | None:
    """By the extra rows' values alone. Returns those rows, with the remainder in their covariance."""
    kernel = regression.kernel
    kernel.remainder_variances.zero_()
    posterior = regression.on_grid_alone().posterior(is_rough=True)
    extra = tests.extra_rows(posterior, regression.likelihood.noise)
    if posterior.function.remainder is None:
        return extra
    remainder = predicted(posterior.function, posterior.mean.as_series if from_the_mean else None)
    # With gradients, the kernel has terms for more cuts than the grid has.
    if extra is not None and off_the_cuts(regression.data.grid, extra.x, posterior.function.family).any():
        remainder, among = _likeliest(posterior.function, remainder, extra)
        extra = extra._replace(covariance=extra.covariance + among)
    kernel.remainder_variances.copy_(remainder.variances / kernel.output_scale**2)
    kernel.remainder_decay.copy_(remainder.decay)
    return extra


def predicted(function: KernelFunction, form: SeriesMean | None) -> Remainder:
    """Each order's increments are taken to fall short of the last order's as those did of the one before.

    They are those of the mean. Without one, as where slopes show only a part of the highest, they are the prior's.
    """
    family = function.family
    assert function.grid is not None
    points, weights = _measure(function.grid)
    typical = (function.anchored(points, points, paired=True) * weights.T).sum(1).clamp_min(_TINY)
    if form is None:
        squares = function.variances * torch.cat(cut_products(family, typical, family.level))
    else:
        squares = form.sums_by_cut(form.orthonormal(points, weights, centre=False)[0].square())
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


def _likeliest(function: KernelFunction, guess: Remainder, extra: ExtraRows) -> tuple[Remainder, Tensor]:
    """The guess or a geometric decay, at the size under which the extra rows are likeliest, and its matrix there."""
    factors = function.anchored(extra.x, extra.x)
    typical = factors.diagonal(dim1=1, dim2=2).mean(1).sum().clamp_min(_TINY)
    orders = torch.arange(len(guess.variances))
    shapes = [guess, *(Remainder((decay / typical) ** orders, decay / typical) for decay in _DECAYS)]
    matrices = [shape.total(function.family, factors) for shape in shapes]
    expected = matrices[0].diagonal().mean().clamp_min(_TINY * function.order_variances.max())
    sizes = torch.cat([expected[None], extra.surprises.square().mean().clamp_min(expected * _TINY) * _LOG_SIZES.exp()])
    # A heavy-tailed prior: a prediction from the grid is either about right or no guide at all.
    penalties = (sizes / expected).log().square().log1p()
    trials = []
    for shape, matrix in zip(shapes, matrices, strict=True):
        scales = sizes / matrix.diagonal().mean().clamp_min(1e-300)
        loss, best = (penalties + _losses(extra, scales[:, None, None] * matrix)).min(0)
        trials.append((float(loss), Remainder(shape.variances * scales[best], shape.decay), scales[best] * matrix))
    return min(trials, key=lambda trial: trial[0])[1:]


def _losses(extra: ExtraRows, remainders: Tensor) -> Tensor:
    """Minus the extra rows' log likelihood under each of the remainder's matrices, up to a constant."""
    covariances = extra.covariance + remainders
    covariances.diagonal(dim1=1, dim2=2).mul_(1 + 1e-10).add_(extra.noise)
    factors, failed = torch.linalg.cholesky_ex(covariances)
    whitened = torch.linalg.solve_triangular(factors, extra.surprises[:, None], upper=False)
    losses = whitened.square().sum((1, 2)) / 2 + factors.diagonal(dim1=1, dim2=2).log().sum(1)
    return torch.where(failed > 0, torch.inf, losses)
