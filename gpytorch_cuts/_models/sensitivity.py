"""Sobol indices of the posterior mean, from its functional ANOVA terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64
from .._contractions.cross import BLOCK_ENTRIES, column_blocks
from .._contractions.cut_sums import sums_over_supercuts
from .._grid.grid import IncompleteGrid
from .._posterior.kernel_sum import KernelSum

_POINTS_PER_GAP = 16


class SobolIndices(dict[tuple[int, ...], float]):
    """{cut: its share of the variance}, with the summaries per mode.

    Attributes:
        first_order: D: each mode's share on its own.
        total: D: the share of all the cuts that hold the mode.
        variance: the variance of the posterior mean under the measure, in the units of y squared.
    """

    first_order: Tensor
    total: Tensor
    variance: float


def sobol_indices(mean: KernelSum, measure: Sequence[Any] | None) -> SobolIndices:
    function, layout = mean.function, mean.function.layout
    assert function.grid is not None
    points, weights = _quadrature(function.grid, measure)
    cross = function.cross(points)
    expansion = mean.expansion((weights[..., None] * cross).sum(0))
    features = (weights.sqrt()[..., None] * expansion.deviations(cross)).transpose(0, 1)
    # Contracting with a root of the Gram matrix keeps the cancellation among large weights from being squared.
    roots = torch.linalg.qr(features, mode="r").R

    extra = function.factors(points, mean.extra_x)
    averages = (weights.T[..., None] * extra).sum(1)
    extra = weights.T.sqrt()[..., None] * (extra - averages[:, None])
    loadings = sums_over_supercuts(layout.family, function.variances[:, None], averages) * mean.weights.extra.T
    mixed, among = extra.mT @ features, extra.mT @ extra

    variances = torch.zeros(len(layout.family), dtype=torch.float64)
    for whole in layout.groups[1:]:
        for group in whole.chunks(BLOCK_ENTRIES // max(len(mean.extra_x), 1)):
            terms = expansion.terms(group.modes, [roots[modes] for modes in group.modes.T])
            variances[group.cuts] = terms.flatten(1).square().sum(1)
            if len(mean.extra_x):
                own, count = loadings[group.cuts], len(mean.extra_x)
                factors = [mixed[modes].flatten(0, 1)[:, None] for modes in group.modes.T]
                overlap = expansion.terms(group.modes.repeat(count, 0), factors).view(-1, count)
                variances[group.cuts] += 2 * (own * overlap).sum(1)
                for rows in column_blocks(count**2 * len(group.shape), len(own)):
                    gram = among[group.modes[rows]].prod(1)
                    variances[group.cuts[rows]] += torch.einsum("ci,cij,cj->c", own[rows], gram, own[rows])

    variances.clamp_min_(0)
    shares = variances / variances.sum() if variances.sum() > 0 else variances
    indices = SobolIndices(zip(list(layout.family)[1:], shares[1:].tolist(), strict=True))
    indices.variance = float(variances.sum())
    indices.first_order, indices.total = torch.zeros(2, layout.num_modes, dtype=torch.float64)
    for group in layout.groups[1:]:
        for modes in torch.from_numpy(group.modes).long().T:
            indices.total.index_add_(0, modes, shares[group.cuts])
        if len(group.shape) == 1:
            indices.first_order[group.modes[:, 0]] = shares[group.cuts]
    return indices


def _quadrature(grid: IncompleteGrid, measure: Sequence[Any] | None) -> tuple[Tensor, Tensor]:
    """Points and weights, count x D each; shorter rules are padded with weight zero."""
    measure = [None] * grid.num_modes if measure is None else list(measure)
    if len(measure) != grid.num_modes:
        raise ValueError(
            f"measure needs one (points, weights) pair or None per mode ({grid.num_modes}); got {len(measure)}."
        )
    rules = [
        _uniform(nodes) if rule is None else _checked(rule, mode)
        for mode, (rule, nodes) in enumerate(zip(measure, grid.nodes, strict=True))
    ]
    points = grid.reference.repeat(max(len(rule[0]) for rule in rules), 1)
    weights = torch.zeros_like(points)
    for mode, (values, shares) in enumerate(rules):
        points[: len(values), mode], weights[: len(values), mode] = values, shares / shares.sum()
    return points, weights


def _uniform(nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre between each pair of neighbouring nodes, where a rough kernel has its kinks."""
    if len(nodes) == 1:
        return nodes, torch.ones_like(nodes)
    points, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_POINTS_PER_GAP))
    nodes = nodes.sort().values[:, None]
    gaps = nodes.diff(dim=0)
    return (nodes[:-1] + gaps * (points + 1) / 2).flatten(), (gaps * weights).flatten()


def _checked(rule: Any, mode: int) -> tuple[Tensor, Tensor]:
    pair = as_float64([np.asarray(part) for part in rule], f"measure[{mode}]")
    if pair.dim() != 2 or len(pair) != 2 or not pair.isfinite().all() or (pair[1] < 0).any() or not pair[1].sum() > 0:
        raise ValueError(
            f"measure[{mode}] must be None or (points, weights): two finite vectors of one length, the weights not "
            f"negative and not all zero; got shape {tuple(pair.shape)}."
        )
    return pair[0], pair[1]
