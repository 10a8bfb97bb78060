"""Every factor by which a model's error bars are scaled.

`calibrate` sets the one on the kernel, which makes its 95% intervals hold 95% of the held-out rows. `optimism` allows
for rows that have shaped the kernel. `widening` is for the residuals of `leave_one_out` alone.
"""

import math

import scipy.special
import torch
from torch import Tensor

from ..._contractions.lines import sweep
from ..._factors.newton import NewtonFactor
from ..._posterior.posterior import Posterior
from ..regression import Regression
from .held_out import HeldOut, Residuals
from .product_fit import MOST_ROWS
from .remainder_fit import fit_remainder
from .table_tests import LeftOut

NORMAL_95 = 1.96
#: The factor 1 counts as much as this many held-out rows that stand clear of the noise.
_PRIOR_ROWS = 3.0
#: The kernel was fitted to the grid's own rows, so they prove little by being well predicted, and narrow nothing. The
#: exception is a cut grid without noise, whose variances are those of its steepest lines.
_LEAST_ON_CUTS = 0.7
_LEAST_AT_EXTRA_ROWS = 0.1


@torch.no_grad()
def calibrate(regression: Regression, tests: HeldOut) -> None:
    """Size the remainder. Then scale the kernel as the tests ask."""
    kernel = regression.kernel
    least = _LEAST_ON_CUTS if regression.is_noise_free and regression.data.grid.layout.is_cut_grid else 1.0
    on_grid = tests.on_the_grid(kernel.function(), regression.likelihood.noise)
    # Beside cuts that are too uncertain, the remainder would leave them part of the extra rows' residuals, which they
    # would carry far from those rows. So the kernel is narrowed first.
    kernel.calibration.fill_(least)
    extra = fit_remainder(regression, tests, is_rough=False) if regression.data.num_extra else None
    scale = math.exp(_joint_log_scale(on_grid, extra, least)) * optimism(regression)
    kernel.calibration.fill_(least * scale)
    if extra is not None:
        # Only they can tell of the remainder.
        kernel.remainder_variances *= scale**2
        return
    # Under the final kernel, whose factorisation the model needs in any case.
    fit_remainder(regression, tests, is_rough=False)
    # It was extrapolated from one number for each order.
    kernel.remainder_variances *= student(regression.data.grid.cut_level + 1) ** 2


@torch.no_grad()
def calibrate_on_table(regression: Regression, left_out: LeftOut) -> None:
    """The same for a Matérn form, which has no remainder."""
    regression.kernel.calibration.fill_(table_scale(left_out))


def table_scale(left_out: LeftOut) -> float:
    on_grid = [left_out.at_nodes]
    if by_mode := left_out.whole_nodes.values():
        errors, variances, noise = map(torch.cat, zip(*(own[:3] for own in by_mode), strict=True))
        num_nodes = sum(own.weight for own in by_mode)
        on_grid.append(Residuals(errors, variances, noise, left_out.at_nodes.weight, freedom=num_nodes))
    extra = left_out.between_nodes if left_out.between_nodes.weight else None
    return math.exp(_joint_log_scale([test for test in on_grid if len(test.errors)], extra, least=1.0))


def _joint_log_scale(on_grid: list[Residuals], extra: Residuals | None, least: float) -> float:
    """Beyond `least`: what the extra rows ask for, drawn towards any larger factor from the tests on the grid."""
    # Each test on the grid sees errors that the other cannot.
    log_scale = max((_log_scale(test, least) for test in on_grid), default=0.0) - math.log(least)
    if extra is None:
        return log_scale
    weight = extra.weight / (extra.weight + max((test.weight for test in on_grid), default=0.0))
    asked = _log_scale(extra, _LEAST_AT_EXTRA_ROWS)
    # The grid shaped the kernel, so its tests can only add to what the extra rows ask for.
    mean = asked + (1 - weight) * max(log_scale - asked, 0.0)
    # A few rows cannot show that the bars are too wide, but they can show that they are too narrow.
    shown = _needed_variance(extra, _LEAST_AT_EXTRA_ROWS) * float(_clarity(extra).mean())
    return max(mean, math.log(shown) / 2) if shown else mean


def _clarity(test: Residuals) -> Tensor:
    """How far each residual tells of the kernel, from 0 where noise hides it to 1 without noise."""
    variances = test.variances.clamp_min(1e-300)
    return (variances / (variances + test.noise)).square()


def _needed_variance(test: Residuals, least: float) -> float:
    """The factor on the variances under which the 95% intervals hold."""
    needed = ((test.errors / NORMAL_95).square() - test.noise) / test.variances.clamp_min(1e-300)
    # A new row is as likely to take any rank among these, so this one covers it 95 times in 100.
    rank = min(math.ceil(0.95 * (len(needed) + 1)), len(needed))
    return float(torch.kthvalue(needed, rank).values.clamp_min(least**2))


def _log_scale(test: Residuals, least: float) -> float:
    clear = float(_clarity(test).sum())
    trust = clear / (clear + _PRIOR_ROWS)
    # The scale rests on few independent lines, or on few residuals.
    widening = max(student(test.freedom) ** trust, student(_PRIOR_ROWS + min(clear, _effective_count(test))))
    return trust * math.log(_needed_variance(test, least)) / 2 + math.log(widening)


def _effective_count(test: Residuals) -> float:
    """How many residuals make up their sum of squares. A model's errors come in a few large ones."""
    squares = test.errors.square() / (test.variances + test.noise).clamp_min(1e-300)
    shares = (squares / squares.sum()).nan_to_num(1 / len(squares))
    return 1 / float(shares.square().sum())


def student(freedom: float) -> float:
    """The factor on a 95% interval whose scale rests on so many independent numbers."""
    return float(scipy.special.stdtrit(freedom, 0.975)) / NORMAL_95


def optimism(regression: Regression) -> float:
    """The factor by which new rows are predicted worse than left-out rows that shaped the kernel, after Akaike."""
    count = regression.kernel.num_fitted_to_extra_rows
    return 1 + count / (count + min(len(regression.data), MOST_ROWS))


def widening(regression: Regression, posterior: Posterior, scores: Tensor) -> Tensor:
    """The factor on each row's deviation, given the residuals in unwidened deviations.

    A noise-free fit sets the cuts' variances for the error between the nodes. A residual rests on the coefficients
    that are high in all modes, which can be a thousand times larger than those variances allow. So each cut takes
    the size that its coefficients have, and then all rows on the grid enough for the residuals to have that RMS.
    """
    given_grid = posterior.without_extra_rows()
    assert isinstance(given_grid.factor, NewtonFactor)
    operator, precision = given_grid.factor.operator, given_grid.factor.precision[:, 0]
    sums = operator.by_cut((given_grid.weights[:, 0] * operator.spectrum.sqrt()).square())
    excess = operator.on_points(sums / operator.by_cut((precision > 0).double()).clamp_min(1)).clamp_min_(1.0)
    both = torch.stack([excess * precision, precision], 1)
    seen, assumed = sweep(operator.layout, operator.basis.from_values.square(), both, transpose=True).T
    factors = regression.rows.distribute(torch.cat([(seen / assumed).sqrt(), seen.new_ones(len(posterior.extra_x))]))
    on_grid = slice(len(factors) - len(posterior.extra_x))
    factors[on_grid] *= (scores / factors)[on_grid].square().nanmean().sqrt().clamp_min(1.0)
    return factors
