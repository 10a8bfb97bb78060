"""Sobol indices of the posterior mean, and their error bars."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._data.labels import Label, Labels
from ..._posterior.means.hermite import HermiteMean
from ..._posterior.means.kernel_sum import ColumnSum
from ..._posterior.means.newton import NewtonMean
from ..._posterior.means.series import SeriesMean
from ..._posterior.posterior import Posterior
from .anova import anova

#: The random points at which the posterior's variance is averaged. With noise, each may take a solve.
_SAMPLES = 256
#: A remainder with more than this share of the variance makes the indices a poor account of the mean.
_LARGE_REMAINDER = 0.05
#: Squares of sums that cancel by more than this keep fewer than six digits.
_MOST_CANCELLED = 1e5


class SobolIndices(dict[tuple[int, ...], float]):
    """{cut: its share of the variance}, with the summaries per mode.

    An error bar is the most that its index could change if the function differed from the posterior mean by the
    posterior's own RMS deviation. It is a cautious bound, since it assumes the worst shape for that difference.

    Attributes:
        names: the inputs' names, if the data has any. They serve as keys too, as in indices["ligand", "base"].
        first_order: D: each mode's share on its own.
        total: D: the share of all the interactions that hold the mode.
        errors: {cut: the error bar of its share}.
        first_order_error: D: the error bars of `first_order`.
        total_error: D: the error bars of `total`.
        variance: the variance that the shares are of, in the units of y squared.
        remainder: the variance of the mean's interactions that are no cuts, as a share of `variance`. In the product
            family they count in `total` and `variance`. In the additive family only points off the grid give the mean
            any; they are left out of everything else, and this is a sampled estimate.
    """

    first_order: Tensor
    total: Tensor
    errors: dict[tuple[int, ...], float]
    first_order_error: Tensor
    total_error: Tensor
    variance: float
    remainder: float
    names: tuple[Label, ...] = ()

    def __missing__(self, names: Any) -> float:
        wanted = (names,) if isinstance(names, str) else names
        if not isinstance(wanted, tuple) or not wanted or not all(name in self.names for name in wanted):
            raise KeyError(names)
        if (cut := tuple(sorted(map(self.names.index, wanted)))) not in self:
            raise KeyError(names)
        return self[cut]

    def __repr__(self) -> str:
        if not self.names:
            return super().__repr__()
        return repr({tuple(self.names[mode] for mode in cut): share for cut, share in self.items()})


def sobol_indices(
    posterior: Posterior, on_grid: Posterior, points: Tensor, weights: Tensor, labels: Labels
) -> SobolIndices:
    """Under the measure of count x D points and weights. `on_grid` has that mean, or nearly so, in the grid's form."""
    mean = _steady_mean(on_grid)
    family, by_cut, alone, in_all, variance, beyond = anova(mean, points, weights)
    unit = variance or math.inf
    shares, cuts = by_cut / unit, list(family)[1:]

    indices = SobolIndices(zip(cuts, shares[1:].tolist(), strict=True))
    indices.names = labels.inputs
    indices.variance, indices.first_order, indices.total = variance, alone / unit, in_all / unit

    chosen = torch.multinomial(weights.T, _SAMPLES, True, generator=torch.Generator().manual_seed(0))
    x = points.gather(0, chosen.T)
    left_out = float((posterior.mean_at(x)[:, 0] - _on_the_cuts(mean, x)).var())
    indices.remainder = (left_out if beyond is None else beyond) / unit
    doubt = math.sqrt((left_out + float(posterior.quick_variance(x).mean())) / unit)
    indices.errors = dict(zip(cuts, _error_bars(shares[1:], doubt).tolist(), strict=True))
    indices.first_order_error = _error_bars(indices.first_order, doubt)
    indices.total_error = _error_bars(indices.total, doubt)
    if left_out / unit > _LARGE_REMAINDER:
        warnings.warn(
            f"The indices leave out interactions that the grid has no cuts for. The off-grid points put their variance "
            f"at {left_out / unit:.0%} or more of the cuts'. Sample higher cuts to attribute it.",
            RuntimeWarning,
            stacklevel=4,
        )
    return indices


def _steady_mean(posterior: Posterior) -> SeriesMean | ColumnSum:
    """The mean in a form whose terms can be squared.

    Where a noise-free grid leaves almost nothing open, the extra points' weights are huge and cancel the series. Their
    net effect is then below the rounding in their squares, and they are left out.
    """
    if isinstance(posterior.mean, NewtonMean) and len(x := posterior.extra_x):
        variances = replace(posterior.function, remainder=None).paired(x, x).clamp_min(0)
        given_grid = posterior.without_extra_rows().mean.as_series
        if posterior.mean.extra_weights.abs() @ variances > _MOST_CANCELLED * given_grid.at_points(x).abs().max():
            return given_grid
    return posterior.mean.as_series if isinstance(posterior.mean, HermiteMean) else posterior.mean


def _on_the_cuts(mean: SeriesMean | ColumnSum, x: Tensor) -> Tensor:
    """The mean without the remainder's part."""
    values = mean.at_points(x)[:, 0]
    if mean.function.remainder is None or not len(mean.extra_x):
        return values
    weights = mean.extra_weights.flatten()
    parts = [torch.as_tensor(mean.function.remainder_between(part, mean.extra_x)) @ weights for part in x.split(32)]
    return values - torch.cat(parts)


def _error_bars(shares: Tensor, doubt: float) -> Tensor:
    """A share is the squared sine of an angle, which a relative change of `doubt` turns by at most its arcsine."""
    angles, turn = shares.clamp(0, 1).sqrt().asin(), math.asin(min(doubt, 1.0))
    ends = torch.stack([angles - turn, angles + turn]).clamp(0, math.pi / 2).sin().square()
    return (ends - shares).abs().amax(0)
