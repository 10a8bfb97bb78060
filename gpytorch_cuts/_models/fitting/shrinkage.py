"""Shrinking the cuts' variances towards what their orders and their modes lead one to expect."""

import numpy as np
import scipy.sparse
import torch
from gpytorch.constraints import Interval

from ..recipes import CUT_FACTOR_RANGE, CUT_FACTOR_WIDTH, AdaptiveKernel
from ..roughness.grid_lines import membership

#: A cut that vanishes keeps this share of the largest variance, and all cuts at least this much of the data's.
_LEAST_OF_LARGEST = 1e-12
LEAST_VARIANCE = 1e-20
#: How near a parameter may come to its bounds, as a share of them. On a bound its raw value would be infinite.
_MARGIN = 1e-3


class VarianceShrinkage:
    """A cut's log variance is its order's level, plus an effect for each of its modes, plus a factor of its own.

    Free amplitudes are 1 until `store`, as they are part of these variances.
    """

    def __init__(self, kernel: AdaptiveKernel) -> None:
        self._kernel = kernel
        self._has_amplitudes = kernel.has_envelope and kernel.base_kernel.raw_amplitude.requires_grad
        if self._has_amplitudes:
            kernel.base_kernel.amplitude = 1.0
        self._members, self._orders = membership(kernel.family), kernel.family.orders
        self._effects = np.zeros(kernel.family.num_modes)
        # Orders that the kernel lacks get a level all the same, which is not stored.
        self._levels = np.resize(kernel.order_variances.log().numpy(), kernel.family.level + 1)
        self._factors = kernel.cut_factors.log().numpy()

    def shrink(self, estimates: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The cuts' variances under the priors, from estimates that each rest on `counts` values."""
        kernel, orders = self._kernel, self._orders
        # The constant lies on no line. It gets the data's variance.
        logs = np.log(estimates.clip(max(_LEAST_OF_LARGEST * estimates[1:].max(initial=0), LEAST_VARIANCE)))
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
    return logs.clip(np.log(max(lowest, LEAST_VARIANCE)), np.log(highest))
