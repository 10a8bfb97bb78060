"""The cuts' variances and the noise, from coefficients that are taken as independent.

A coefficient has its cut's variance plus the noise times a known gain. The variances' main job is to tell the error,
which is what is open along one mode times the cut's size in the others. So each coefficient counts by its share of
that. The likelihood would give as much say to those that are high in all modes, which can be far too large.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from gpytorch.constraints import Interval
from torch import Tensor

from ..._contractions.lines import sweep
from ..._contractions.sweeps import transform_cuts
from ..._grid.sparse_layout import AnyLayout
from ..._solvers.triangular.factors import NewtonFactors
from ..._solvers.triangular.likelihood import differences
from ..recipes import CUT_FACTOR_RANGE, CUT_FACTOR_WIDTH, AdaptiveKernel
from ..roughness.grid_lines import line_tables, membership
from .survey import Survey

#: A cut that vanishes keeps this share of the largest variance, and all cuts at least this much of the data's.
_LEAST_OF_LARGEST = 1e-12
_LEAST_VARIANCE = 1e-20
#: How near a parameter may come to its bounds, as a share of them. On a bound its raw value would be infinite.
_MARGIN = 1e-3
#: With noise, the variances and the noise are improved in turn this many times.
_ROUNDS = 12
#: In the noise's estimate, no square counts for more than this many variances. The excess is the kernel's misfit.
_MOST_SQUARE = 9.0
#: For n normal numbers, the log of the mean square exceeds the mean log square by this, give or take that over root n.
_WHITE_GAP = np.euler_gamma + np.log(2)
_GAP_DEVIATION = np.sqrt(np.pi**2 / 2 - 2)


class Noise(NamedTuple):
    variance: float
    #: Whether it is beyond doubt that the coefficients which it explains are white noise.
    is_white: bool


@torch.no_grad()
def fit_variances(kernel: AdaptiveKernel, survey: Survey, noise: float, learn: bool) -> Noise | None:
    """Set whichever are free of the amplitudes, the orders' variances and the cuts' factors.

    Args:
        noise: its variance. With `learn` it is a first guess, and a better one is returned.
    """
    unit = float(kernel.output_scale) ** 2
    pool = _Pool(kernel)
    function = kernel.uncalibrated()
    spectrum = Spectrum(function.layout, function.base, survey.values / unit**0.5, survey.is_missing)
    has_term = function.layout.family.orders <= kernel.max_order
    variances, level = has_term.astype(float), noise / unit
    for _ in range(_ROUNDS if noise else 1):
        variances = has_term * pool.shrink(*spectrum.cut_variances(variances, level))
        if learn:
            total, count = spectrum.noise_squares(variances, level)
            level = max((total + survey.scatter / unit) / (count + survey.repeats), _LEAST_VARIANCE)
    pool.store()
    return Noise(level * unit, spectrum.is_white(variances, level)) if learn else None


class Spectrum:
    """The values' coefficients in a basis in which the kernel is diagonal.

    Attributes:
        squares: each coefficient's square.
        gains: the variance that each has under a noise of variance 1.
        weights: each one's share of its cut's error, scaled to add up to the number of values that they are worth.
    """

    def __init__(self, layout: AnyLayout, base: Tensor, values: Tensor, is_missing: Tensor) -> None:
        factors = NewtonFactors(layout, base)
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
        """A kernel's misfit varies in size over many decades, so its mean square is far above its geometric mean."""
        shares, squares = self._standardised(variances, noise)
        weights, squares = np.square(shares) * np.repeat(self._observed, self._counts) + 1e-300, squares + 1e-30
        gap = np.log(np.average(squares, weights=weights)) - np.average(np.log(squares), weights=weights)
        return bool(gap + 2 * _GAP_DEVIATION / np.sqrt(weights.sum()) < _WHITE_GAP + np.log(2))

    def _standardised(self, variances: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The noise's share of each coefficient's variance, and the coefficient's square over that variance."""
        totals = np.repeat(variances, self._counts) + noise * self.gains
        return noise * self.gains / totals, np.minimum(self.squares / totals, _MOST_SQUARE)

    def _by_cut(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts)


def _noise_axes(layout: AnyLayout, from_values: Tensor) -> Tensor:
    """D x width x width: for each mode, the eigenvectors of the covariance that noise gives its coefficients."""
    rotations = torch.eye(layout.width, dtype=torch.float64).repeat(layout.num_modes, 1, 1)
    for size in np.unique(layout.sizes[layout.sizes > 0]):
        modes, slots = np.flatnonzero(layout.sizes == size), slice(1, size + 1)
        rotations[modes, slots, slots] = torch.linalg.svd(from_values[modes, slots], full_matrices=False).U
    return rotations


def _error_shares(layout: AnyLayout, sizes: Tensor, openness: Tensor) -> Tensor:
    """N: over the lines through each point, what is open along the line times the line's size in the other modes."""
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


class _Pool:
    """A cut's log variance is its order's level, plus an effect for each of its modes, plus a factor of its own.

    Free amplitudes are 1 until `store`, as they are part of these variances.
    """

    def __init__(self, kernel: AdaptiveKernel) -> None:
        self._kernel = kernel
        self._has_amplitudes = kernel.has_envelope and kernel.base_kernel.raw_amplitude.requires_grad
        if self._has_amplitudes:
            kernel.base_kernel.amplitude = 1.0
        function = kernel.uncalibrated()
        self._members, self._orders = membership(function.layout), function.layout.family.orders
        self._effects = np.zeros(function.layout.num_modes)
        # Orders that the kernel lacks get a level all the same, which is not stored.
        self._levels = np.resize(kernel.order_variances.log().numpy(), function.layout.family.level + 1)
        self._factors = kernel.cut_factors.log().numpy()

    def shrink(self, estimates: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The cuts' variances under the priors, from estimates that each rest on `counts` values."""
        kernel, orders = self._kernel, self._orders
        # The constant lies on no line. It gets the data's variance.
        logs = np.log(estimates.clip(max(_LEAST_OF_LARGEST * estimates[1:].max(initial=0), _LEAST_VARIANCE)))
        logs[0] = 0.0
        # The logarithm of a mean of n squares has a variance of about 2 / n.
        weights = 1 / (2 / counts.clip(1e-6) + CUT_FACTOR_WIDTH**2)
        if not kernel.raw_cut_factors.requires_grad:
            logs -= self._factors
        if self._has_amplitudes:
            self._effects = _within(kernel.base_kernel.raw_amplitude_constraint, self._mode_effects(logs, weights))
        shared = self._members @ self._effects
        if kernel.raw_order_variances.requires_grad:
            means = np.bincount(orders, weights * (logs - shared)) / np.bincount(orders, weights)
            self._levels = _within(kernel.raw_order_variances_constraint, means)
        shared += self._levels[orders]
        if kernel.raw_cut_factors.requires_grad:
            most = CUT_FACTOR_RANGE * (1 - _MARGIN)
            self._factors = ((logs - shared) * weights * CUT_FACTOR_WIDTH**2).clip(-most, most)
        return np.exp(shared + self._factors)

    def _mode_effects(self, logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A ridge regression on the cuts' modes, beside a free level for each order."""
        rows, num_modes = np.arange(len(logs)), len(self._effects)
        design = scipy.sparse.hstack(
            [self._members, scipy.sparse.csr_array((np.ones(len(rows)), (rows, self._orders)))]
        )
        normal = torch.from_numpy((design.T @ (design * weights[:, None])).toarray())
        normal.diagonal()[:num_modes] += CUT_FACTOR_WIDTH**-2
        return torch.linalg.solve(normal, torch.from_numpy(design.T @ (weights * logs)))[:num_modes].numpy()

    def store(self) -> None:
        kernel = self._kernel
        if self._has_amplitudes:
            kernel.base_kernel.amplitude = torch.from_numpy(self._effects).exp()[:, None, None]
        if kernel.raw_order_variances.requires_grad:
            variances = kernel.order_variances.clone()
            variances[: len(self._levels)] = torch.from_numpy(self._levels[: len(variances)]).exp()
            kernel.order_variances = variances
        if kernel.raw_cut_factors.requires_grad:
            kernel.cut_factors = torch.from_numpy(self._factors).exp()


def _within(bounds: Interval, logs: np.ndarray) -> np.ndarray:
    lowest, highest = float(bounds.lower_bound) * (1 + _MARGIN), float(bounds.upper_bound) * (1 - _MARGIN)
    return logs.clip(np.log(max(lowest, _LEAST_VARIANCE)), np.log(highest))
