"""The variances of the functional ANOVA terms of a posterior mean, under a product measure."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._contractions.cross import column_blocks
from ..._contractions.cut_sums import sums_over_supercuts
from ..._contractions.lines import sweep
from ..._contractions.series import Series, basis_products
from ..._grid.family import CutFamily
from ..._posterior.means.kernel_sum import ColumnSum
from ..._posterior.means.series import SeriesMean
from ..._posterior.posterior import posterior_on_grid
from ..roughness.grid_lines import membership


class Anova(NamedTuple):
    family: CutFamily
    #: One variance per cut of that family; that of the empty cut is zero.
    by_cut: Tensor
    #: D each: the variance of a mode's own term, and of all the terms that hold it.
    alone: Tensor
    in_all: Tensor
    whole: float
    #: The part of `whole` that is in no cut of the family. None if the whole leaves that out.
    beyond: float | None = None


def anova(mean: SeriesMean | ColumnSum, points: Tensor, weights: Tensor) -> Anova:
    """For count x D points and weights. An additive kernel's remainder is left out."""
    if mean.function.is_product:
        return _Product(_in_newton_form(mean), points, weights).anova()
    form = mean.as_series
    coefficients, vectors = form.orthonormal(points, weights, centre=True)
    variances = form.sums_by_cut(coefficients.square())
    if len(form.extra_x):
        variances += _from_extra_points(form, coefficients, vectors, points, weights)
    variances[0] = 0.0
    variances.clamp_min_(0)
    by_mode = (
        membership(form.layout.family).T
        @ (variances.numpy() * [form.layout.family.orders == 1, np.ones(len(variances))]).T
    )
    alone, in_all = torch.from_numpy(by_mode).T
    return Anova(form.layout.family, variances, alone, in_all, float(variances.sum()))


def _from_extra_points(
    form: SeriesMean, coefficients: Tensor, vectors: Tensor, points: Tensor, weights: Tensor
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


def _in_newton_form(mean: SeriesMean | ColumnSum) -> SeriesMean:
    """The grid's share of a mean is the interpolant of its own values."""
    if isinstance(mean, SeriesMean):
        return mean
    function, no_weights = mean.function, mean.extra_weights[:0]
    assert function.grid is not None
    share = ColumnSum(function, mean.operator, mean.weights, mean.extra_x[:0], no_weights).on_grid(function.grid)[:, 0]
    form = posterior_on_grid(function, share, 0.0).mean.as_series
    return SeriesMean(function, form.layout, form.coefficients, form.basis, mean.extra_x, mean.extra_weights)


class _Product:
    """A product kernel's mean has terms in every set of modes. They follow from its averages over the other modes."""

    def __init__(self, mean: SeriesMean, points: Tensor, weights: Tensor) -> None:
        self._family = mean.function.layout.family
        self._layout, self._coefficients = mean.layout, mean.coefficients[:, None]
        self._extra_weights = mean.function.order_variances[0] * mean.extra_weights
        roots = weights.T.sqrt()[..., None]
        basis = roots * mean.basis(points).transpose(0, 1)
        columns = roots * mean.function.factors(points, mean.extra_x)
        self._kept = self._tables(basis, columns)
        self._averaged = self._tables(roots.mT @ basis, roots.mT @ columns)

    def anova(self) -> Anova:
        modes, cuts = range(self._layout.num_modes), list(self._family)
        squares = {cut: self._mean_square(cut) for cut in cuts}
        whole = self._mean_square(tuple(modes))
        by_cut = [
            sum(
                (-1) ** (len(cut) - order) * squares[face]
                for order in range(len(cut) + 1)
                for face in itertools.combinations(cut, order)
            )
            for cut in cuts[1:]
        ]
        alone = [self._mean_square((mode,)) - squares[()] for mode in modes]
        in_all = [whole - self._mean_square((*modes[:mode], *modes[mode + 1 :])) for mode in modes]
        variances, total = _variances([0.0, *by_cut]), max(whole - squares[()], 0.0)
        beyond = max(total - float(variances.sum()), 0.0)
        return Anova(self._family, variances, _variances(alone), _variances(in_all), total, beyond)

    def _tables(self, basis: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Per mode: the basis and the extra points' columns in an orthonormal basis, and the columns' products."""
        # Spare rows keep the factorisation square.
        vectors, upper = torch.linalg.qr(torch.nn.functional.pad(basis, (0, 0, 0, self._layout.width)))
        return upper, vectors[:, : basis.shape[1]].mT @ columns, columns.mT @ columns

    def _mean_square(self, kept: tuple[int, ...]) -> float:
        """Of the mean's average over all the other modes."""
        is_kept = torch.isin(torch.arange(self._layout.num_modes), torch.tensor(kept))[:, None, None]
        upper, columns, among = (torch.where(is_kept, *pair) for pair in zip(self._kept, self._averaged, strict=True))
        # Sweeps and series take slot 0 as 1, so that entry is divided out.
        coefficients = sweep(self._layout, (upper / upper[:, :1, :1]).mT, self._coefficients, transpose=True)[:, 0]
        coefficients *= upper[:, 0, 0].prod()
        series = Series(self._layout, coefficients)
        overlaps = series.at((columns / columns[:, :1]).permute(2, 0, 1)) * columns[:, 0].prod(0)
        weights = self._extra_weights
        return float(coefficients.square().sum() + weights @ (2 * overlaps + among.prod(0) @ weights))


def _variances(differences: list[float]) -> Tensor:
    """A difference of mean squares may be below zero by its rounding."""
    return torch.tensor(differences, dtype=torch.float64).clamp_min(0)
