"""Each cut's variance for noise-free data, from the lines that make its error.

The variances do not move the mean, so their one job is to tell its error. That error is what is open along one mode
times the cut's size in the others. The likelihood would instead set a variance by the coefficients that are high in
all of the cut's modes, which can be too large by many orders of magnitude.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
import torch
from gpytorch.constraints import Interval
from torch import Tensor

from .._contractions.lines import sweep
from .._grid.sparse_layout import AnyLayout
from .._solvers.triangular.factors import NewtonFactors
from .grid_lines import line_tables, membership
from .recipes import CUT_FACTOR_RANGE, CUT_FACTOR_WIDTH, AdaptiveKernel

#: A cut that vanishes keeps this share of the largest variance, and all cuts at least this much of the data's.
_LEAST_OF_LARGEST = 1e-12
_LEAST_VARIANCE = 1e-20
#: How near a parameter may come to its bounds, as a share of them. On a bound its raw value would be infinite.
_MARGIN = 1e-3


@torch.no_grad()
def fit_variances(kernel: AdaptiveKernel, increments: Tensor, is_missing: Tensor) -> None:
    """Set whichever are free of the amplitudes, the orders' variances and the cuts' factors.

    Args:
        increments: N x 1, with estimates where values are missing.
    """
    base = kernel.base_kernel
    if base.raw_amplitude.requires_grad:
        base.amplitude = 1.0
    function = kernel.uncalibrated()
    layout = function.layout
    estimates, counts = cut_variances(layout, function.base, increments)
    estimates /= float(kernel.output_scale) ** 2
    # The constant lies on no line. It gets the data's variance.
    estimates[0] = 1.0
    counts *= 1 - np.add.reduceat(is_missing.double().numpy(), layout.offsets[:-1]) / np.diff(layout.offsets)
    logs = np.log(estimates.clip(max(_LEAST_OF_LARGEST * estimates[1:].max(initial=0), _LEAST_VARIANCE)))
    # The variance of the logarithm of a mean of that many squares.
    blur = scipy.special.polygamma(1, counts.clip(1e-6) / 2)
    weights = 1 / (blur + CUT_FACTOR_WIDTH**2)
    orders = layout.family.orders

    if base.raw_amplitude.requires_grad:
        members = membership(layout)
        base.amplitude = _within(base.raw_amplitude_constraint, _log_amplitudes(members, orders, logs, weights))[
            :, None, None
        ]
        logs = logs - members @ base.amplitude.flatten().log().numpy()
    if kernel.raw_order_variances.requires_grad:
        means = np.bincount(orders, weights * logs) / np.bincount(orders, weights)
        variances = kernel.order_variances.clone()
        variances[: len(means)] = _within(kernel.raw_order_variances_constraint, means)
        kernel.order_variances = variances
    if kernel.raw_cut_factors.requires_grad:
        factors = (logs - kernel.order_variances.log().numpy()[orders]) * weights * CUT_FACTOR_WIDTH**2
        shares = (factors / CUT_FACTOR_RANGE).clip(_MARGIN - 1, 1 - _MARGIN)
        kernel.raw_cut_factors.copy_(torch.from_numpy(CUT_FACTOR_RANGE * np.arctanh(shares)))


def cut_variances(layout: AnyLayout, base: Tensor, increments: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """For each cut, a weighted mean of its lines' likeliest variances, and how many values that mean is worth.

    A line's weight is the prior variance of its share of the error: what is open along it, times its size in the
    other modes. On a cut grid its values are increments. Elsewhere they are Newton coefficients in the other modes,
    as the lines' lengths differ.
    """
    factors = NewtonFactors(layout, base)
    if layout.is_cut_grid:
        sizes = factors.lower.square().sum(2)
        # The variance of a node given all the others.
        openness = (factors.inverse.square().sum(1).reciprocal() * (base.diagonal(dim1=1, dim2=2) > 0)).sum(1)
        values = increments[:, 0]
    else:
        sizes = factors.lower.square().sum(1) / torch.from_numpy(layout.sizes + 1)[:, None]
        values = sweep(layout, factors.inverse, increments)[:, 0]
    point_sizes = _products(layout, sizes)

    sums = values.new_zeros(len(layout.family), 3)
    for mode in range(layout.num_modes):
        for table in line_tables(layout, mode):
            length, coefficients, weights = table.shape[1], values[table[:, 1:]], point_sizes[table[:, -1]]
            if layout.is_cut_grid:
                across = weights / sizes[mode, length - 1]
                coefficients = coefficients @ factors.inverse[mode, 1:length, 1:length].T / across.sqrt()[:, None]
                weights = across * openness[mode]
            parts = weights * coefficients.square().mean(1), weights, weights.square() / (length - 1)
            sums.index_add_(0, torch.from_numpy(layout.cut_of(table[:, 1].numpy())), torch.stack(parts, 1))

    squares, weights, spreads = sums.numpy().T.clip(1e-300)
    return squares / weights, (weights**2 / spreads).clip(1, np.diff(layout.offsets))


def _products(layout: AnyLayout, factors: Tensor) -> Tensor:
    """N: the product of D x width factors over the modes that each point displaces."""
    factors = torch.nn.functional.pad(factors[:, 1:], (1, 0), value=1.0)
    return sweep(layout, factors.diag_embed(), factors.new_ones(layout.num_points, 1))[:, 0]


def _log_amplitudes(
    members: scipy.sparse.csr_array, orders: np.ndarray, logs: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """A ridge regression of the cuts' log variances on their modes, beside a free level for each order."""
    levels = scipy.sparse.csr_array((np.ones(len(orders)), (np.arange(len(orders)), orders)))
    design = scipy.sparse.hstack([members, levels])
    ridge = np.r_[np.full(members.shape[1], CUT_FACTOR_WIDTH**-2), np.zeros(levels.shape[1])]
    normal = design.T @ (design * weights[:, None]) + scipy.sparse.diags_array(ridge)
    return scipy.sparse.linalg.spsolve(normal.tocsc(), design.T @ (weights * logs))[: members.shape[1]]


def _within(bounds: Interval, logs: np.ndarray) -> Tensor:
    return (
        torch.from_numpy(logs)
        .exp()
        .clamp(float(bounds.lower_bound) * (1 + _MARGIN), float(bounds.upper_bound) * (1 - _MARGIN))
    )
