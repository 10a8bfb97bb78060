"""The one factor on the kernel that makes its 95% intervals hold 95% of the held-out rows."""

import math

import scipy.special
import torch

from ..regression import Regression
from .held_out import HeldOut, Residuals
from .product_fit import optimism
from .remainder_fit import fit_remainder

NORMAL_95 = 1.96
#: The factor 1 counts as much as this many held-out rows that stand clear of the noise.
_PRIOR_ROWS = 3.0
#: The kernel was fitted to the grid's own rows, so they prove little by being well predicted, and narrow nothing. The
#: exception is a cut grid without noise, whose variances are those of its steepest lines.
_LEAST_ON_CUTS = 0.7
_LEAST_AT_EXTRA_ROWS = 0.1


@torch.no_grad()
def set_error_bars(regression: Regression, tests: HeldOut, calibrate: bool) -> None:
    """Size the remainder. Then take the weighted geometric mean of the factors that the tests ask for."""
    kernel = regression.kernel
    if not calibrate:
        fit_remainder(regression, tests, is_rough=False)
        return
    least = _LEAST_ON_CUTS if regression.is_noise_free and regression.data.grid.layout.is_cut_grid else 1.0
    on_grid = tests.on_the_grid(kernel.function(), regression.likelihood.noise)
    # Beside cuts that are too uncertain, the remainder would leave them part of the extra rows' residuals, which they
    # would carry far from those rows. So the kernel is narrowed first.
    kernel.calibration.fill_(least)
    extra = fit_remainder(regression, tests, is_rough=False)
    # Each test on the grid sees errors that the other cannot.
    log_scale = max((_log_scale(test, least) for test in on_grid), default=0.0) - math.log(least)
    if extra is not None:
        weight = extra.weight / (extra.weight + max((test.weight for test in on_grid), default=0.0))
        log_scale += weight * (_log_scale(extra, _LEAST_AT_EXTRA_ROWS) - log_scale)
    scale = math.exp(log_scale) * optimism(regression)
    kernel.calibration.fill_(least * scale)
    if extra is not None:
        # Only they can tell of the remainder.
        kernel.remainder_variances *= scale**2


def _log_scale(test: Residuals, least: float) -> float:
    variances = test.variances.clamp_min(1e-300)
    clear = float((variances / (variances + test.noise)).square().sum())
    needed = ((test.errors / NORMAL_95).square() - test.noise) / variances
    # A new row is as likely to take any rank among these, so this one covers it 95 times in 100.
    rank = min(math.ceil(0.95 * (len(needed) + 1)), len(needed))
    square = float(torch.kthvalue(needed, rank).values.clamp_min(least**2))
    student = float(scipy.special.stdtrit(test.freedom, 0.975)) / NORMAL_95
    return (math.log(square) / 2 + math.log(student)) * clear / (clear + _PRIOR_ROWS)
