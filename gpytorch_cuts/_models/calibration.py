"""The width of the error bars between the nodes, set by cross-validation on the training data.

The likelihood sees the kernel only at the nodes, so it says little about the variance between them. Leaving out
one node of a cut at a time and predicting it from the others measures that directly.
"""

import numpy as np
import torch
from torch import Tensor

from .._contractions.product import increment_matrices
from .._contractions.sweeps import to_increments
from .._kernels.function import KernelFunction

_NORMAL_95 = 1.96
_LEAST_RESIDUALS = 100
#: Bars are narrowed only on the evidence of this many cuts, and never below this share.
_LEAST_CUTS_TO_NARROW = 10
_LEAST_FACTOR = 1 / 3


def calibrate(function: KernelFunction, values: Tensor, noise: float) -> float:
    """The factor on standard deviations that makes 95% intervals hold 95% of the left-out increments."""
    layout = function.layout
    increments, matrices = to_increments(layout, values[:, None])[:, 0], increment_matrices(function.base)
    ratios, cuts = [np.zeros(0)], 0
    for whole in layout.groups[1:]:
        for group in whole.chunks(1 << 20):
            variances = function.variances[group.cuts, None] * torch.from_numpy(layout.family.is_top[group.cuts, None])
            cuts += int(variances.count_nonzero())
            blocks = [
                matrices[modes, 1 : size + 1, 1 : size + 1]
                for modes, size in zip(group.modes.T, group.shape, strict=True)
            ]
            for left_out in range(len(blocks)):
                residuals, blur = increments[layout.point_index(group).ravel()], torch.full_like(variances, noise)
                for axis, block in enumerate(blocks):
                    rows = _standardising_rows(block, axis == left_out)
                    residuals = residuals.reshape(len(block), block.shape[1], -1).mT @ rows.mT
                    # Along each axis the increments' noise has covariance I + 11'.
                    blur = (blur[..., None] * (rows.square().sum(2) + rows.sum(2).square())[:, None]).flatten(1)
                residuals = residuals.flatten(1).abs() / (variances + blur).sqrt()
                ratios.append(residuals[(variances > 10 * blur) & residuals.isfinite()].numpy())
    pooled = np.concatenate(ratios)
    if len(pooled) < _LEAST_RESIDUALS:
        return 1.0
    return max(float(np.quantile(pooled, 0.95)) / _NORMAL_95, _LEAST_FACTOR if cuts >= _LEAST_CUTS_TO_NARROW else 1.0)


def _standardising_rows(covariances: Tensor, leave_out: bool) -> Tensor:
    """Rows that give each node's value, or its residual from the other nodes, in standard deviations."""
    if not leave_out:
        return covariances.diagonal(dim1=1, dim2=2).clamp_min(1e-300).rsqrt().diag_embed()
    eigenvalues, vectors = torch.linalg.eigh(covariances)
    precision = vectors / eigenvalues.clamp_min(1e-15 * eigenvalues[:, -1:])[:, None] @ vectors.mT
    return precision / precision.diagonal(dim1=1, dim2=2).sqrt()[..., None]
