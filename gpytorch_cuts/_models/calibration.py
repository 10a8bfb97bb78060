"""The width of the error bars between the nodes, of which the likelihood says little: it sees the nodes alone.

With noise, one node of a cut at a time is left out and predicted from the others. Without, the cuts' variances were
already fitted to the error, and what remains is to allow for how few cuts the base kernels were learned from.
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
from .grid_lines import membership
from .regression import Regression

NORMAL_95 = 1.96
_LEAST_RESIDUALS = 100
#: With no more cuts than its hyperparameters, a mode fits its left-out nodes too well for that to narrow the bars.
_HYPERPARAMETERS_PER_MODE = 4
#: The check never narrows the bars below this share.
_LEAST_FACTOR = 1 / 3
#: Without noise. A function is smoother than the steepest of its lines, which the base kernels were fitted to, and on
#: a cut grid errors are about this share of their predicted size. Elsewhere short lines leave low degrees open.
_CUT_GRID_SHARE = 0.7
_SPARSE_GRID_SHARE = 1.0
#: A cut whose increments stay below this share of the data's deviation says nothing of its modes.
_LEAST_INCREMENT = 1e-6


def calibrate(regression: Regression) -> float:
    """The factor on the standard deviation of what the grid leaves open."""
    layout = regression.data.grid.layout
    if regression.is_noise_free:
        return (_CUT_GRID_SHARE if layout.is_cut_grid else _SPARSE_GRID_SHARE) * _widening(_cuts_per_mode(regression))
    if not layout.is_cut_grid:
        return 1.0
    return _on_cut_grid(regression.kernel.uncalibrated(), regression.data.y, float(regression.likelihood.noise.mean()))


def _widening(samples: float) -> float:
    """A scale that is estimated from few samples calls for Student's intervals."""
    return float(scipy.special.stdtrit(max(samples, 1.0), 0.975)) / NORMAL_95


def _cuts_per_mode(regression: Regression) -> float:
    """How many cuts with increments a mode is in, on average over the modes that are in any."""
    layout = regression.data.grid.layout
    differences = torch.eye(layout.width, dtype=torch.float64)
    differences[1:, 0] = -1.0
    values = regression.grid_residuals()
    if values[0].isnan():
        # The reference enters every increment, and would hide them all.
        values[0] = regression.posterior().mean_at(regression.data.grid.reference[None])[0, 0]
    increments = sweep(layout, differences.expand(layout.num_modes, -1, -1), values[:, None])[:, 0]
    is_seen = increments.abs_() > _LEAST_INCREMENT * regression.kernel.output_scale
    counts = membership(layout).T @ np.logical_or.reduceat(is_seen.numpy(), layout.offsets[:-1])
    return float(counts.sum() / max(np.count_nonzero(counts), 1))


def _on_cut_grid(function: KernelFunction, values: Tensor, noise: float) -> float:
    """From leaving out each node of each cut, and wider if cuts are few."""
    layout, family = function.layout, function.layout.family
    assert layout.is_cut_grid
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
    return max(_pooled_factor(ratios, weights), least) * _widening(cuts_per_mode)


def _pooled_factor(ratios: list[list[np.ndarray]], weights: np.ndarray) -> float:
    """The orders differ in how well the kernel suits them, so each counts by its share of the variance."""
    orders = np.flatnonzero(weights)
    pooled = [np.concatenate(ratios[order]) for order in orders]
    if sum(map(len, pooled)) < _LEAST_RESIDUALS:
        return 1.0
    quantiles = np.array([np.quantile(part, 0.95) for part in pooled])
    return float(np.sqrt(np.average(quantiles**2, weights=weights[orders]))) / NORMAL_95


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
