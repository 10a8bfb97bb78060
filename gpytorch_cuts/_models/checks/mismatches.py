"""Finding the few values and gradients that the others contradict.

A wrong number distorts a fitted kernel, and then hides in its variances. So the numbers are judged by plain squared
exponential kernels instead. The most surprising value or gradient is left out, then the next, and so on. If the
surprise collapses after a few of them, those few are wrong.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ..._factors.bordered import Bordered
from ..._factors.cholesky import Cholesky
from ..._factors.hermite.factor import HermiteFactor
from ..._operators.hermite.bordered import BorderedHermiteOperator
from ..._posterior.posterior import Posterior
from ..._threads import in_parallel
from ..gradient_regression import GradientRegression
from ..roughness.spikes import LEAST_ERROR

#: A larger data set is judged in neighbourhoods of this many numbers, around the points that surprise the model most.
_MOST_NUMBERS = 500
_NEIGHBOURHOODS = 4
#: The length scales that are tried, in units of the steepest mode's range.
_LENGTHS = 0.25, 0.5, 1.0, 2.0, 4.0
#: A mode's steepness is this quantile of its slopes' sizes, which a few wrong ones do not move.
_STEEP = 0.8
_LEAST_STEEPNESS = 0.02
_NUGGET = 1e-11
#: The factor by which a wrong number's surprise exceeds all that remain. A kink or too few nodes can give about 10.
_COLLAPSE = 15.0
#: At most this many values and gradients are left out, and beyond the first at most this share of them.
_MOST_WRONG = 12
_MOST_SHARE = 0.1


class Mismatches(NamedTuple):
    """By their places in the training rows."""

    #: By how much each of these values seems too high.
    values: dict[int, float]
    #: The rows whose gradients seem wrong.
    gradients: set[int]


class _Verdict(NamedTuple):
    """Of one kernel on some numbers."""

    #: Count x 2 rows and columns. A value's column is 0, and a slope's is 1 more than its mode.
    numbers: Tensor
    #: The log likelihood of those that it takes for right, at their likeliest scale.
    likelihood: float
    collapse: float
    #: Each suspected number less what the others predict for it, and 0 for those others.
    errors: Tensor


@torch.no_grad()
def find_mismatches(regression: GradientRegression, posterior: Posterior) -> Mismatches:
    """For a fitted model of data with gradients, and its rough posterior."""
    data = regression.data
    x, gradients = data.train_x, data.train_gradients
    assert gradients is not None
    ranges = x.amax(0) - x.amin(0)
    ranges = torch.where(ranges > 0, ranges, regression.kernel.input_scale)
    units = _mode_units(ranges, gradients)
    places = (x - data.grid.reference) / units
    table = torch.column_stack([data.train_y - data.train_y.median(), gradients * units])

    selections = [(~table.isnan()).nonzero()]
    if len(selections[0]) > _MOST_NUMBERS:
        centres = (_surprising_points(regression, posterior) - data.grid.reference) / units
        selections = [_neighbourhood(places, selections[0], centre) for centre in centres]
    work = len(_LENGTHS) * sum(len(numbers) ** 2 for numbers in selections)
    verdicts = in_parallel(partial(_likeliest_verdict, places, table), selections, work)
    if data.num_extra:
        verdicts.append(_extra_verdict(posterior, len(data) - data.num_extra, units))
    # A wrong number misleads any verdict that takes it for right, so only the clearest one counts.
    verdict = max(verdicts, key=lambda one: one.collapse)
    is_wrong = (verdict.errors.abs() > LEAST_ERROR * table[:, 0].abs().median()) & (verdict.collapse > _COLLAPSE)
    (rows, columns), errors = verdict.numbers[is_wrong].T, verdict.errors[is_wrong]
    values = zip(rows[columns == 0].tolist(), errors[columns == 0].tolist(), strict=True)
    return Mismatches(dict(values), set(rows[columns > 0].tolist()))


def _mode_units(ranges: Tensor, gradients: Tensor) -> Tensor:
    """A flat mode may be a slow one, or a quick one of little weight. The root of its steepness is a compromise."""
    steepness = (gradients * ranges).abs().nanquantile(_STEEP, 0).nan_to_num()
    return ranges / (steepness / steepness.max()).nan_to_num(1.0).clamp_min(_LEAST_STEEPNESS).sqrt()


def _surprising_points(regression: GradientRegression, posterior: Posterior) -> Tensor:
    """The points whose numbers are the most deviations from what all the others predict."""
    factor = posterior.factor.inner if isinstance(posterior.factor, Bordered) else posterior.factor
    assert isinstance(factor, HermiteFactor)
    numbers, rows = regression.numbers(with_extra=False)
    weights = factor.operator.to_point_weights(posterior.weights[: factor.operator.size])
    scores = weights * factor.operator.equations.precisions(factor.scales.square()).rsqrt()
    scores = torch.where(numbers.is_observed, scores[:, 0], 0.0).view_as(numbers.table)
    worst = scores.norm(dim=1).argsort(descending=True)[:_NEIGHBOURHOODS]
    return regression.data.grid.points_at(rows[worst.numpy()])


def _neighbourhood(places: Tensor, numbers: Tensor, centre: Tensor) -> Tensor:
    """The numbers that involve the fewest modes outside the centre's cut, nearest first."""
    is_outside, is_displaced = centre == 0, places != 0
    outside_modes = (is_displaced & is_outside).sum(1, keepdim=True) + pad(is_outside & ~is_displaced, (1, 0))
    distances = (places - centre).norm(dim=1, keepdim=True)
    costs = (outside_modes + distances / (1 + distances))[numbers[:, 0], numbers[:, 1]]
    last = min(_MOST_NUMBERS, len(costs)) - 1
    nearest = (costs <= np.partition(costs.numpy(), last)[last]).nonzero()[:, 0]
    return numbers[nearest[costs[nearest].argsort(stable=True)[:_MOST_NUMBERS]]]


def _likeliest_verdict(places: Tensor, table: Tensor, numbers: Tensor) -> _Verdict:
    rows, columns = numbers.T
    covariances = (_covariance(places[rows], columns, length) for length in _LENGTHS)
    return max((_verdict(one, table[rows, columns], numbers) for one in covariances), key=lambda one: one.likelihood)


def _extra_verdict(posterior: Posterior, first_row: int, units: Tensor) -> _Verdict:
    """The grid predicts the extra rows far better than a plain kernel can, and they have not shaped its fit."""
    operator, factor = posterior.factor.operator, posterior.factor.extra_factor
    assert isinstance(operator, BorderedHermiteOperator) and factor is not None
    covariance = factor.lower @ factor.lower.T
    residuals = covariance @ operator.split(posterior.weights)[1][:, 0]
    verdict = _verdict(covariance, residuals, torch.stack([first_row + operator.rows, operator.columns_of], 1))
    return verdict._replace(errors=verdict.errors * pad(units, (1, 0), value=1.0)[operator.columns_of])


def _covariance(places: Tensor, columns: Tensor, length: float) -> Tensor:
    is_slope = (columns > 0)[:, None]
    along_own_mode = pad(places, (1, 0))[:, columns].T
    factors = torch.where(is_slope, (along_own_mode - along_own_mode.diagonal()[:, None]) / length**2, 1.0)
    is_same_slope = is_slope & (columns[:, None] == columns)
    distances = torch.cdist(places, places, compute_mode="donot_use_mm_for_euclid_dist") / length
    return torch.exp(-distances.square() / 2) * (factors * factors.T + is_same_slope.double() / length**2)


def _verdict(covariance: Tensor, observed: Tensor, numbers: Tensor) -> _Verdict:
    """A row's slopes are judged together, and apart from its value."""
    factor = Cholesky(covariance + _NUGGET * covariance.diagonal().diag(), None)
    precision = factor.inverse()
    groups = (2 * numbers[:, 0] + (numbers[:, 1] > 0)).unique(return_inverse=True)[1]
    collapse, is_wrong = _largest_collapse(precision.clone(), observed, groups)
    errors = torch.zeros_like(observed)
    errors[is_wrong] = torch.linalg.solve(precision[is_wrong][:, is_wrong], precision[is_wrong] @ observed)
    whitened = factor.whiten((observed - errors)[:, None])
    likelihood = -len(observed) * float(whitened.norm().log()) - factor.logdet / 2
    return _Verdict(numbers, likelihood, collapse, errors)


def _largest_collapse(precision: Tensor, observed: Tensor, groups: Tensor) -> tuple[float, Tensor]:
    """The least surprise of the groups that are out over the greatest of the rest, and which numbers are out."""
    members = pad_sequence(list(groups.argsort(stable=True).split(groups.bincount().tolist())), True, -1)
    is_out = is_wrong = torch.zeros(len(observed), dtype=torch.bool)
    least, collapse = math.inf, 0.0
    for _ in range(min(2 + int(_MOST_SHARE * len(members)), 1 + _MOST_WRONG, len(members) - 1)):
        surprise, group = _surprises(precision, observed, members, is_out).max(0)
        if is_out.any() and least > collapse * surprise:
            collapse, is_wrong = float(least / surprise), is_out
        least, is_member = min(least, float(surprise)), groups == group
        if not least:
            break
        own = precision[is_member]
        precision.addmm_(own.T, torch.linalg.solve(own[:, is_member], own), alpha=-1)
        is_out = is_out | is_member
    return collapse, is_wrong


def _surprises(precision: Tensor, observed: Tensor, members: Tensor, is_out: Tensor) -> Tensor:
    """For each group, the length of its standardised residual from all the other numbers that are still in."""
    is_in = (members >= 0) & ~is_out[members]
    blocks = precision[members[..., None], members[:, None]] * (is_in[..., None] & is_in[:, None])
    weights = (precision @ observed)[members] * is_in
    return (weights * torch.linalg.solve(blocks + (~is_in).diag_embed(), weights)).sum(1).clamp_min(0).sqrt()
