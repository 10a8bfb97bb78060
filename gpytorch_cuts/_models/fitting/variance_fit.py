"""The cuts' variances and the noise, from coefficients that are taken as independent.

A coefficient has its cut's variance plus the noise times a known gain. The variances' main job is to tell the error
between the nodes. Along one line, that error is the variance that the line's nodes leave unexplained, times the size of
the line's basis function in the other modes. So each coefficient counts by its share of that error. The likelihood
would give as much say to the coefficients that are high in all modes, which can be far too large.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._contractions.lines import line_tables, sweep
from ..._contractions.sweeps import transform_cuts
from ..._grid.sparse_layout import AnyLayout
from ..._operators.newton_basis import NewtonBasis, differences
from ..recipes import AdaptiveKernel
from .shrinkage import LEAST_VARIANCE, VarianceShrinkage
from .summary import DataSummary

#: With noise, the variances and the noise are improved in turn this many times.
_ROUNDS = 12
#: In the noise's estimate, no square counts for more than this many variances. The excess is the kernel's misfit.
_MOST_SQUARE = 9.0
#: For n normal numbers, the log of the mean square exceeds the mean log square by this, give or take that over root n.
_WHITE_GAP = np.euler_gamma + np.log(2)
_GAP_DEVIATION = np.sqrt(np.pi**2 / 2 - 2)


class Noise(NamedTuple):
    variance: float
    #: Whether the coefficients that it explains are as alike in size as white noise's.
    is_white: bool
    #: Whether the noise bound holds it down. Then it may be a misfit, whose clipped squares would look white too.
    is_capped: bool


@torch.no_grad()
def fit_variances(kernel: AdaptiveKernel, summary: DataSummary, noise: float, learn: bool) -> Noise | None:
    """Set whichever are free of the amplitudes, the orders' variances and the cuts' factors.

    Args:
        noise: its variance. With `learn` it is a first guess, and a better one is returned.
    """
    unit = float(kernel.output_scale) ** 2
    shrinkage = VarianceShrinkage(kernel)
    function = kernel.uncalibrated()
    spectrum = Spectrum(function.layout, function.base, summary.values / unit**0.5, summary.is_missing)
    has_term = function.layout.family.orders <= kernel.max_order
    variances, level = has_term.astype(float), noise / unit
    # What exceeds the noise bound is wrong values or misfit. As noise, it would drown the cuts that are free of it.
    most = np.inf if summary.repeats else summary.noise_bound / unit
    for _ in range(_ROUNDS if noise else 1):
        variances = has_term * shrinkage.shrink(*spectrum.cut_variances(variances, level))
        if learn:
            total, count = spectrum.noise_squares(variances, level)
            level = (total + summary.scatter / unit) / (count + summary.repeats)
            level = max(min(level, most), LEAST_VARIANCE)
    shrinkage.store()
    return Noise(level * unit, spectrum.is_white(variances, level), level >= most) if learn else None


class Spectrum:
    """The values' coefficients in a basis in which the kernel is diagonal.

    Attributes:
        squares: each coefficient's square.
        gains: the variance that each has under a noise of variance 1.
        weights: each one's share of its cut's error, scaled to add up to the number of values that they are worth.
    """

    def __init__(self, layout: AnyLayout, base: Tensor, values: Tensor, is_missing: Tensor) -> None:
        factors = NewtonBasis(layout, base)
        increments = sweep(layout, differences(layout, -1.0), values[:, None])
        if layout.is_cut_grid:
            # Every cut holds all combinations of its nodes, so any rotation will do. This one makes the noise diagonal.
            rotations = _noise_axes(layout, factors.from_values)
            coefficients = transform_cuts(layout, (rotations.mT @ factors.inverse).numpy(), increments)
            sizes = (factors.lower @ rotations).square().sum(1)
            gains = (rotations.mT @ factors.from_values).square().sum(2)
            # The variance of a node given all the others.
            left_out = factors.inverse.square().sum(1).reciprocal() * (base.diagonal(dim1=1, dim2=2) > 0)
            openness = left_out.sum(1, keepdim=True).expand_as(sizes)
        else:
            coefficients = sweep(layout, factors.inverse, increments)
            sizes = openness = factors.lower.square().sum(1) / torch.from_numpy(layout.sizes + 1)[:, None]
            gains = factors.from_values.square().sum(2)
        self._starts, self._counts = layout.offsets[:-1], np.diff(layout.offsets)
        self._observed = 1 - self._by_cut(is_missing.double().numpy()) / self._counts
        self.squares = coefficients[:, 0].square().numpy()
        self.gains = _products(layout, gains).numpy()
        weights = _error_shares(layout, sizes, openness).numpy().clip(1e-300)
        weights /= np.repeat(self._by_cut(weights), self._counts)
        self.weights = weights * np.repeat(self._observed / self._by_cut(weights**2), self._counts)

    def cut_variances(self, variances: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """Likelier variances than these, the likeliest if there is no noise, and how many values each rests on."""
        weights, squares = self.weights, self.squares
        if noise:
            own = np.repeat(variances, self._counts)
            signal = own / (own + noise * self.gains)
            weights, squares = weights * signal, squares * signal
        counts = self._by_cut(weights).clip(1e-300)
        return self._by_cut(weights * squares) / counts, counts

    def noise_squares(self, variances: np.ndarray, noise: float) -> tuple[float, float]:
        """The sum of squares that is put down to noise, and its degrees of freedom."""
        shares, squares = self._standardised(variances, noise)
        # A value that was filled in adds a coefficient, but no square.
        return noise * float((shares * squares).sum()), float((self._by_cut(shares) * self._observed).sum()) + 1e-300

    def is_white(self, variances: np.ndarray, noise: float) -> bool:
        shares, squares = self._standardised(variances, noise)
        return is_white(squares, np.square(shares) * np.repeat(self._observed, self._counts))

    def _standardised(self, variances: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The noise's share of each coefficient's variance, and the coefficient's square over that variance."""
        totals = np.repeat(variances, self._counts) + noise * self.gains
        return noise * self.gains / totals, np.minimum(self.squares / totals, _MOST_SQUARE)

    def _by_cut(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts)


def is_white(squares: np.ndarray, weights: np.ndarray) -> bool:
    """Whether it is beyond doubt that these standardised squares are white noise's.

    A kernel's misfit varies in size over many decades, so its mean square is far above its geometric mean.
    """
    weights, squares = weights + 1e-300, np.minimum(squares, _MOST_SQUARE) + 1e-30
    gap = np.log(np.average(squares, weights=weights)) - np.average(np.log(squares), weights=weights)
    return bool(gap + 2 * _GAP_DEVIATION / np.sqrt(weights.sum()) < _WHITE_GAP + np.log(2))


def _noise_axes(layout: AnyLayout, from_values: Tensor) -> Tensor:
    """D x width x width: for each mode, the eigenvectors of the covariance that noise gives its coefficients."""
    rotations = torch.eye(layout.width, dtype=torch.float64).repeat(layout.num_modes, 1, 1)
    for size in np.unique(layout.sizes[layout.sizes > 0]):
        modes, slots = np.flatnonzero(layout.sizes == size), slice(1, size + 1)
        rotations[modes, slots, slots] = torch.linalg.svd(from_values[modes, slots], full_matrices=False).U
    return rotations


def _error_shares(layout: AnyLayout, sizes: Tensor, openness: Tensor) -> Tensor:
    """N: each point's share of the error between the nodes, summed over the lines through it."""
    point_sizes = _products(layout, sizes)
    shares = torch.zeros_like(point_sizes)
    for mode in range(layout.num_modes):
        for table in line_tables(layout, mode):
            last = table.shape[1] - 1
            share = point_sizes[table[:, -1]] * (openness[mode, last] / sizes[mode, last] / last)
            shares.index_add_(0, table[:, 1:].flatten(), share.repeat_interleave(last))
    return shares


def _products(layout: AnyLayout, factors: Tensor) -> Tensor:
    """N: the product of D x width factors over the modes that each point displaces."""
    factors = torch.nn.functional.pad(factors[:, 1:], (1, 0), value=1.0)
    return sweep(layout, factors.diag_embed(), factors.new_ones(layout.num_points, 1))[:, 0]
