"""The width of the error bars between the nodes, set by cross-validation on the training data.

The likelihood sees the kernel only at the nodes, so it says little about the variance between them. Leaving out
one node of a cut at a time and predicting it from the others measures that directly.
"""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .._contractions.cut_sums import sums_over_supercuts
from .._contractions.lines import sweep
from .._contractions.product import increment_matrices
from .._contractions.sweeps import to_increments
from .._kernels.function import KernelFunction
from .regression import Regression

_NORMAL_95 = 1.96
_LEAST_RESIDUALS = 100
#: With no more cuts than its hyperparameters, a mode fits its left-out nodes too well for that to narrow the bars.
_HYPERPARAMETERS_PER_MODE = 4
#: The check never narrows the bars below this share.
_LEAST_FACTOR = 1 / 3


def calibrate(regression: Regression) -> float:
    """The factor on the standard deviation of what the grid leaves open, for 95% intervals to hold left-out values."""
    function = regression.kernel.uncalibrated()
    if function.layout.is_cut_grid:
        rounding = regression.kernel.rounding * regression.kernel.output_scale**2 * regression.is_noise_free
        return _on_cut_grid(function, regression.data.y, float(regression.likelihood.noise.mean() + rounding))
    return _on_sparse_grid(regression, function) if regression.is_noise_free else 1.0


def _on_sparse_grid(regression: Regression, function: KernelFunction) -> float:
    """The coefficient of a point that no other lies above is its residual from all the others."""
    layout, (_, covariance, coefficients) = function.layout, regression.interpolate(function)
    steps = torch.from_numpy(np.eye(layout.width) + np.eye(layout.width, k=-1))
    above = sweep(layout, steps.expand(layout.num_modes, -1, -1), torch.ones_like(coefficients), transpose=True)
    ratios = (coefficients[:, 0].abs() / covariance.variances.sqrt())[above[:, 0] == 1]
    return max(float(ratios.quantile(0.95)) / _NORMAL_95, _LEAST_FACTOR) if len(ratios) >= _LEAST_RESIDUALS else 1.0


def _on_cut_grid(function: KernelFunction, values: Tensor, noise: float) -> float:
    """From leaving out each node of each cut, and wider if cuts are few."""
    layout, family = function.layout, function.layout.family
    increments, matrices = to_increments(layout, values[:, None])[:, 0], increment_matrices(function.base)
    variances = sums_over_supercuts(family, function.variances, matrices[:, 0, 0])
    # How many grid points inherit an error in one increment of each cut.
    reach = sums_over_supercuts(family, torch.ones_like(variances), torch.from_numpy(layout.sizes).double())
    ratios: list[list[np.ndarray]] = [[] for _ in range(family.level + 1)]
    weights, informed_modes, informative_cuts = np.zeros(family.level + 1), np.zeros(layout.num_modes, bool), 0
    for whole in layout.groups[1:]:
        for group in whole.chunks(1 << 20):
            own, order = increments[layout.point_index(group).ravel()], len(group.shape)
            blocks = [
                matrices[modes, 1 : size + 1, 1 : size + 1]
                for modes, size in zip(group.modes.T, group.shape, strict=True)
            ]
            is_informative = np.zeros(len(group.cuts), bool)
            for axis in range(order):
                ratio, expected, is_clear = _leave_out(own, blocks, variances[group.cuts, None], noise, axis)
                usable = is_clear & ratio.isfinite()
                ratios[order].append(ratio[usable].numpy())
                weights[order] += float((reach[group.cuts, None] * expected)[usable].sum())
                informs = is_clear.any(1).numpy()
                informed_modes[group.modes[informs, axis]] = True
                is_informative |= informs
            informative_cuts += int(is_informative.sum())
    if not informative_cuts:
        return 1.0
    cuts_per_mode = max(informative_cuts / informed_modes.sum(), 1.0)
    least = _LEAST_FACTOR if cuts_per_mode > _HYPERPARAMETERS_PER_MODE else 1.0
    # A scale that is estimated from few samples calls for Student's intervals.
    return max(_pooled_factor(ratios, weights), least) * float(scipy.special.stdtrit(cuts_per_mode, 0.975)) / _NORMAL_95


def _pooled_factor(ratios: list[list[np.ndarray]], weights: np.ndarray) -> float:
    """The orders differ in how well the kernel suits them, so each counts by its share of the variance."""
    orders = np.flatnonzero(weights)
    pooled = [np.concatenate(ratios[order]) for order in orders]
    if sum(map(len, pooled)) < _LEAST_RESIDUALS:
        return 1.0
    quantiles = np.array([np.quantile(part, 0.95) for part in pooled])
    return float(np.sqrt(np.average(quantiles**2, weights=weights[orders]))) / _NORMAL_95


def _leave_out(
    increments: Tensor, blocks: list[Tensor], variances: Tensor, noise: float, left_out: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Cuts x points: each residual in standard deviations, its variance, and whether it stands clear of the noise."""
    residuals, expected, blur = increments, variances, torch.full_like(variances, noise)
    for axis, block in enumerate(blocks):
        rows = _standardising_rows(block, axis == left_out)
        residuals = residuals.reshape(len(block), block.shape[1], -1).mT @ rows.mT
        expected = (expected[..., None] / rows.diagonal(dim1=1, dim2=2).square()[:, None]).flatten(1)
        # Along each axis the increments' noise has covariance I + 11'.
        blur = (blur[..., None] * (rows.square().sum(2) + rows.sum(2).square())[:, None]).flatten(1)
    return residuals.flatten(1).abs() / (variances + blur).sqrt(), expected, variances > 10 * blur


def _standardising_rows(covariances: Tensor, leave_out: bool) -> Tensor:
    """Rows that give each node's value, or its residual from the other nodes, in standard deviations."""
    if not leave_out:
        return covariances.diagonal(dim1=1, dim2=2).clamp_min(1e-300).rsqrt().diag_embed()
    eigenvalues, vectors = torch.linalg.eigh(covariances)
    precision = vectors / eigenvalues.clamp_min(1e-15 * eigenvalues[:, -1:])[:, None] @ vectors.mT
    return precision / precision.diagonal(dim1=1, dim2=2).sqrt()[..., None]
