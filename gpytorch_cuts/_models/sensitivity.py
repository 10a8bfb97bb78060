"""Sobol indices of the posterior mean, from its functional ANOVA terms."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64
from .._contractions.cross import column_blocks
from .._contractions.cut_sums import sums_over_supercuts
from .._contractions.series import basis_products
from .._grid.grid import IncompleteGrid
from .series_form import SeriesForm

_POINTS_PER_GAP = 16
_REMAINDER_SAMPLES = 512
#: A remainder with more than this share of the variance makes the indices a poor account of the mean.
_LARGE_REMAINDER = 0.05


class SobolIndices(dict[tuple[int, ...], float]):
    """{cut: its share of the variance}, with the summaries per mode.

    Attributes:
        first_order: D: each mode's share on its own.
        total: D: the share of all the cuts that hold the mode.
        variance: the variance of the cuts' terms together under the measure, in the units of y squared.
        remainder: a sampled estimate of the variance of what off-grid points add to the mean outside the cuts, as a
            share of `variance`. The indices leave it out. It is 0 without such points.
    """

    first_order: Tensor
    total: Tensor
    variance: float
    remainder: float


def sobol_indices(form: SeriesForm, measure: Sequence[Any] | None) -> SobolIndices:
    family, grid = form.layout.family, form.function.grid
    assert grid is not None
    points, weights = _quadrature(grid, measure)
    coefficients, vectors = form.orthonormal(points, weights, centre=True)
    variances = form.sums_by_cut(coefficients.square())
    if len(form.extra_x):
        variances += _from_extra_points(form, coefficients, vectors, points, weights)
    variances[0] = 0.0
    variances.clamp_min_(0)
    shares = variances / variances.sum() if variances.sum() > 0 else variances

    indices = SobolIndices(zip(list(family)[1:], shares[1:].tolist(), strict=True))
    indices.variance = float(variances.sum())
    indices.first_order, indices.total = torch.zeros(2, family.num_modes, dtype=torch.float64)
    for order in range(1, family.level + 1):
        for modes in torch.from_numpy(family.modes(order)).long().T:
            indices.total.index_add_(0, modes, shares[family.span(order)])
            if order == 1:
                indices.first_order[modes] = shares[family.span(order)]
    indices.remainder = _remainder_variance(form, points, weights) / max(indices.variance, 1e-300)
    if indices.remainder > _LARGE_REMAINDER:
        warnings.warn(
            f"The indices leave out interactions that the grid has no cuts for. The off-grid points put their variance "
            f"at {indices.remainder:.0%} or more of the cuts'. Sample higher cuts to attribute it.",
            RuntimeWarning,
            stacklevel=4,
        )
    return indices


def _from_extra_points(
    form: SeriesForm, coefficients: Tensor, vectors: Tensor, points: Tensor, weights: Tensor
) -> Tensor:
    """Per cut: the variance of the extra points' kernel columns, and twice their covariance with the series."""
    function, layout, count = form.function, form.layout, len(form.extra_x)
    factors = function.factors(points, form.extra_x)
    averages = (weights.T[..., None] * factors).sum(1)
    factors = weights.T.sqrt()[..., None] * (factors - averages[:, None])
    loadings = sums_over_supercuts(layout.family, function.variances[:, None], averages) * form.extra_weights

    projections, overlaps = (factors.mT @ vectors).transpose(0, 1), torch.empty_like(coefficients)
    for block in column_blocks(count, layout.num_points):
        positions = np.arange(block.start, block.stop)
        products = basis_products(layout, projections, positions).T
        overlaps[block] = (products * loadings[layout.cut_of(positions)]).sum(1)
    variances = 2 * form.sums_by_cut(overlaps * coefficients)

    among = factors.mT @ factors
    for order in range(1, layout.family.level + 1):
        modes, span = layout.family.modes(order), layout.family.span(order)
        for rows in column_blocks(count**2 * order, len(modes)):
            own = loadings[span][rows]
            variances[span][rows] += torch.einsum("ci,cij,cj->c", own, among[modes[rows]].prod(1), own)
    return variances


def _remainder_variance(form: SeriesForm, points: Tensor, weights: Tensor) -> float:
    if form.function.remainder is None or not len(form.extra_x):
        return 0.0
    chosen = torch.multinomial(weights.T, _REMAINDER_SAMPLES, True, generator=torch.Generator().manual_seed(0))
    parts = points.gather(0, chosen.T).split(32)
    values = [torch.as_tensor(form.function.remainder_between(x, form.extra_x)) @ form.extra_weights for x in parts]
    return float(torch.cat(values).var())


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
