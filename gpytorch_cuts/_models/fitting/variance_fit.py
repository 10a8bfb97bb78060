"""The cuts' variances and the noise, from coefficients that are taken as independent.

A coefficient has its cut's variance plus the noise times a known gain. The variances' main job is to tell the error
between the nodes. Along one line, that error is the variance that the line's nodes leave unexplained, times the size of
the line's basis function in the other modes. So each coefficient counts by its share of that error. The likelihood
would give as much say to the coefficients that are high in all modes, which can be far too large.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import slices
from ..._contractions.lines import over_lines, point_products, sweep
from ..._contractions.sweeps import transform_cuts
from ..._grid.sparse_layout import AnyLayout
from ..._operators.newton_basis import NewtonBasis, differences
from ..._threads import PIECE, in_parallel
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
        self._offsets = layout.offsets
        self._counts = np.diff(layout.offsets)
        missing = np.bincount(layout.cut_of(np.flatnonzero(is_missing.numpy())), minlength=len(self._counts))
        self._observed = 1 - missing / self._counts
        self.squares = coefficients[:, 0].square_().numpy()
        self.gains = point_products(layout, gains)
        self.weights = _error_shares(layout, sizes, openness)
        self._by_cut(self._normalise)

    def _normalise(self, cuts: "_Cuts") -> np.ndarray:
        weights = self.weights[cuts.points]
        weights /= cuts.spread(cuts.sum(weights))
        weights *= cuts.spread(self._observed[cuts.own] / cuts.sum(weights**2))
        return cuts.sum(weights)

    def cut_variances(self, variances: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """Likelier variances than these, the likeliest if there is no noise, and how many values each rests on."""

        def sums(cuts: _Cuts) -> np.ndarray:
            weights, squares = self.weights[cuts.points], self.squares[cuts.points]
            if noise:
                own = cuts.spread(variances[cuts.own])
                signal = own / (own + noise * self.gains[cuts.points])
                weights, squares = weights * signal, squares * signal
            return np.stack([cuts.sum(weights * squares), cuts.sum(weights).clip(1e-300)])

        squares, counts = self._by_cut(sums)
        return squares / counts, counts

    def noise_squares(self, variances: np.ndarray, noise: float) -> tuple[float, float]:
        """The sum of squares that is put down to noise, and its degrees of freedom."""

        def sums(cuts: _Cuts) -> np.ndarray:
            shares, squares = self._standardised(cuts, variances, noise)
            return np.stack([cuts.sum(shares * squares), cuts.sum(shares)])

        squares, shares = self._by_cut(sums)
        # A value that was filled in adds a coefficient, but no square.
        return noise * float(squares.sum()), float((shares * self._observed).sum()) + 1e-300

    def is_white(self, variances: np.ndarray, noise: float) -> bool:
        cuts = _Cuts(self._offsets, slice(0, len(variances)))
        shares, squares = self._standardised(cuts, variances, noise)
        return is_white(squares, np.square(shares) * cuts.spread(self._observed))

    def _standardised(self, cuts: "_Cuts", variances: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The noise's share of each coefficient's variance, and the coefficient's square over that variance."""
        of_noise = noise * self.gains[cuts.points]
        totals = cuts.spread(variances[cuts.own]) + of_noise
        return of_noise / totals, np.minimum(self.squares[cuts.points] / totals, _MOST_SQUARE)

    def _by_cut(self, function: Callable[["_Cuts"], np.ndarray]) -> np.ndarray:
        """The results for a few cuts at a time, in parallel, joined along their last axis."""
        pieces = slices(len(self._counts), PIECE // self._counts.max())
        results = in_parallel(lambda own: function(_Cuts(self._offsets, own)), pieces, len(self.squares))
        return np.concatenate(results, -1)


class _Cuts:
    """Some consecutive cuts, and their points."""

    def __init__(self, offsets: np.ndarray, own: slice) -> None:
        self.own = own
        self.points = slice(offsets[own.start], offsets[own.stop])
        self._offsets = offsets[own.start : own.stop + 1] - offsets[own.start]

    def sum(self, by_point: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_point, self._offsets[:-1])

    def spread(self, by_cut: np.ndarray) -> np.ndarray:
        return np.repeat(by_cut, np.diff(self._offsets))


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


def _error_shares(layout: AnyLayout, sizes: Tensor, openness: Tensor) -> np.ndarray:
    """N: each point's share of the error between the nodes, summed over the lines through it."""
    point_sizes = point_products(layout, sizes)
    shares = np.full(layout.num_points, 1e-300)

    def add(mode: int, table: Tensor) -> None:
        points, last = table.numpy()[:, 1:], table.shape[1] - 1
        shares[points] += point_sizes[points[:, -1:]] * float(openness[mode, last] / sizes[mode, last] / last)

    for mode in range(layout.num_modes):
        over_lines(layout, mode, partial(add, mode))
    return shares
