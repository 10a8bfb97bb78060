"""The size of the interactions that the grid has no cuts for: predicted from it, or learned from points off it."""

import math
from dataclasses import replace

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from .._contractions.cut_sums import order_sum
from .._grid.grid import IncompleteGrid
from .._kernels.function import KernelFunction
from .._kernels.remainder import Remainder
from .._posterior.noise_free import NoiseFreePosterior
from .calibration import NORMAL_95
from .recipes import AdaptiveKernel
from .regression import AnyPosterior, Regression
from .series_form import SeriesForm
from .terms import off_the_cuts

#: The orders are compared under a normal measure about the reference, whose deviation is this share of each mode's
#: reach. Cuts are sampled where the function is wanted, and the outermost nodes lie in its tails.
_MEASURE_WIDTH = 1 / 3
_MEASURE_POINTS = 24
#: Enough off-grid points to fix three numbers. The rest would only cost time.
_MOST_POINTS = 300
#: The decays that are tried, in units of that at which the first order's total equals the constant's.
_DECAYS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
#: Off-grid rows narrow a sparse grid's error bars to no less than this share.
_LEAST_NARROWING = 0.3
_MOST_LOG_SCALE = 30.0
#: With fewer extra rows than this, even the worst of them is no 95% quantile.
_LEAST_SCORES = 19
_TINY = 1e-40


@torch.no_grad()
def fit_remainder(regression: Regression) -> None:
    """Set the remainder of a kernel that was fitted to the grid. That changes nothing on the grid."""
    kernel = regression.kernel
    assert isinstance(kernel, AdaptiveKernel)
    kernel.remainder_variances.zero_()
    posterior = regression.on_grid_alone().posterior()
    remainder = predicted(SeriesForm.of(posterior.mean))
    if regression.data.num_extra:
        remainder, calibration = _learned(regression, posterior, remainder)
        kernel.calibration *= calibration
    kernel.remainder_variances.copy_(remainder.variances / kernel.output_scale**2)
    kernel.remainder_decay.copy_(remainder.decay)
    if regression.is_noise_free and regression.data.num_extra >= _LEAST_SCORES:
        # Without noise, scaling the whole kernel leaves the mean as it is.
        widening = _widening(regression)
        kernel.calibration *= widening
        kernel.remainder_variances *= widening**2


def _widening(regression: Regression) -> float:
    """The factor for 95% intervals to hold the left-out extra rows. Errors have heavier tails than the likelihood's."""
    posterior = regression.posterior()
    assert isinstance(posterior, NoiseFreePosterior)
    scores = posterior.left_out_scores().abs().sort().values
    return max(float(scores[math.ceil(0.95 * (len(scores) + 1)) - 1]) / NORMAL_95, 1.0)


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


def _learned(regression: Regression, posterior: AnyPosterior, guess: Remainder) -> tuple[Remainder, float]:
    """The remainder, and a factor on the deviation of what else is open, under which the extra rows are likeliest."""
    data, function = regression.data, posterior.function
    chosen = torch.from_numpy(np.random.default_rng(0).permutation(data.num_extra)[:_MOST_POINTS])
    x, rows = data.extra_x[chosen], len(data) - data.num_extra + chosen
    surprises = regression.residuals()[rows] - posterior.mean_at(x)[:, 0]
    noise = regression.likelihood.noise.expand(len(data))[rows]
    points = x[None]
    among = posterior.covariance(points, points)[0]
    # A cut grid has checked its own error bars, on cuts that the extra rows may come nowhere near.
    least = 1.0 if data.grid.layout.is_cut_grid else _LEAST_NARROWING
    scales = (2 * math.log(least), _MOST_LOG_SCALE) if regression.is_noise_free else (0.0, 0.0)

    typical = function.anchored(x, x, paired=True).mean(1).sum().clamp_min(_TINY)
    orders = torch.arange(len(guess.variances))
    shapes = [guess, *(Remainder((decay / typical) ** orders, decay / typical) for decay in _DECAYS)]
    expected = _among(function, guess, x, paired=True).mean()
    best = (math.inf, guess, 1.0)
    is_seen = bool(off_the_cuts(data.grid, x).any())
    for shape in shapes if is_seen else shapes[:1]:
        matrix = _among(function, shape, x)
        if not is_seen:
            matrix, unit = torch.zeros_like(matrix), noise.new_ones(())
        else:
            unit = expected.clamp_min(_TINY * function.order_variances.max()) / matrix.diagonal().mean()
        loss, size, scale = _likeliest(surprises, unit * matrix, among, noise, scales)
        if loss < best[0]:
            best = loss, Remainder(shape.variances * unit * size, shape.decay), math.sqrt(scale)
    return best[1:]


def _among(function: KernelFunction, remainder: Remainder, x: Tensor, paired: bool = False) -> Tensor:
    return torch.as_tensor(replace(function, remainder=remainder).remainder_between(x, x, paired))


def _likeliest(
    surprises: Tensor, remainder: Tensor, among: Tensor, noise: Tensor, scales: tuple[float, float]
) -> tuple[float, float, float]:
    """The loss, and the factors on the two covariances, at the maximum of the likelihood times weak priors.

    `scales` bounds the logarithm of the factor on `among`.
    """

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        parts = math.exp(logs[0]) * remainder, math.exp(logs[1]) * among
        # Rounding in each part grows with its factor.
        jitter = 1e-10 * (parts[0] + parts[1]).diagonal().abs()
        factor, failed = torch.linalg.cholesky_ex(parts[0] + parts[1] + (noise + jitter).diag())
        if failed:
            return 1e300, np.zeros(2)
        inverse = torch.cholesky_inverse(factor)
        weights = inverse @ surprises
        slope = (inverse - weights.outer(weights)) / 2
        # Heavy-tailed priors: a prediction from the grid is either about right or no guide at all.
        value = float(weights @ surprises / 2 + factor.diagonal().log().sum()) + np.log1p(logs**2).sum()
        return value, np.array([float((slope * part).sum()) for part in parts]) + 2 * logs / (1 + logs**2)

    excess = surprises.square().mean() / (remainder + among + noise.diag()).diagonal().mean()
    needed = surprises.square().mean() / remainder.diagonal().mean() if remainder.any() else noise.new_ones(())
    start = [float(needed.clamp(1e-30, 1e40).log()), 0.0]
    if not remainder.any():
        start[1] = float(excess.clamp_min(1e-30).log().clamp(*scales))
    bounds = [(-70, 100), scales]
    result = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5})
    return float(result.fun), math.exp(result.x[0]), math.exp(result.x[1])
