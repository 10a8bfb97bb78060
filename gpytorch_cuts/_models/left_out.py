"""Each row's residual from all the others, in closed form.

With P the inverse of the training covariance, row i's residual is (P y)[i] / P[i, i], and its variance is 1 / P[i, i].
"""

import warnings

import torch
from torch import Tensor

from .._contractions.autograd import plain_tensors
from .._errors import FallbackWarning
from .._factors.system import System
from .._posterior.posterior import Posterior
from .fitting.calibration import optimism, widening
from .fitting.gradient_tests import left_out_rows
from .fitting.held_out import ExtraRows, Residuals
from .gradient_regression import GradientRegression
from .regression import Regression


@plain_tensors()
def leave_one_out(regression: Regression, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """The residuals and their standard deviations, in the order of the rows."""
    if posterior.system is None:
        weights, diagonal = regression.precision_without_noise(posterior)
        return weights / diagonal, diagonal.rsqrt() * widening(regression, posterior, weights * diagonal.rsqrt())
    system = _exact_system(posterior.system)
    weights = system.solve(regression.residuals()[:, None]).values[:, 0]
    diagonal = system.inverse_diagonal()
    return weights / diagonal, diagonal.rsqrt()


@torch.no_grad()
def off_the_grid(regression: Regression) -> Residuals:
    """The same for the extra rows alone, which is cheap on any grid. The errors are as large as new rows' would be."""
    if isinstance(regression, GradientRegression):
        residuals = left_out_rows(regression, is_rough=False)
        assert residuals is not None
        return residuals
    rows = slice(regression.count - len(regression.extra_x), None)
    noise = regression.likelihood.noise.expand(regression.count)[rows]
    extra = ExtraRows.of(
        regression.on_grid_alone().posterior(), regression.extra_x, regression.residuals()[rows], noise
    )
    residuals = extra.left_out()
    return residuals._replace(errors=residuals.errors * optimism(regression))


def _exact_system(system: System) -> System:
    """An iterative solver only estimates the diagonal, too roughly for single rows."""
    if system.info().name == "direct":
        return system
    direct = System(system.operator, system.noise, "direct")
    if direct.info().name != "direct":
        warnings.warn(
            "So many rows are missing or unevenly noisy that the left-out residuals are seeded estimates, good to some "
            "tens of percent.",
            FallbackWarning,
            stacklevel=5,
        )
    return direct
