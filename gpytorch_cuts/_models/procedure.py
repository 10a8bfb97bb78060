"""The steps of a fit: the hyperparameters from the grid, with noise or without, and then the error bars."""

import time
from dataclasses import replace

import torch
from tqdm import tqdm

from .._errors import are_complaints_held
from . import calibration, fitting, recipes
from .fitting import FitOptions, FitResult
from .noise_free_fit import fit_noise_free, may_be_noise_free
from .outliers import find_outliers, warn_of_outliers
from .regression import Regression
from .remainder_fit import fit_remainder
from .resolution import warn_if_unresolved
from .warm_start import warm_start


def fit_regression(
    regression: Regression, previous: FitResult | None, options: FitOptions, output: int | None
) -> FitResult:
    fitting.check_options(options.optimizer, options.max_steps, options.tolerance, regression.free_parameters())
    began = time.perf_counter()
    outliers: dict[int, float] = {}
    with fitting.progress_line(options.progress) as bar:
        if not isinstance(regression.kernel, recipes.AdaptiveKernel):
            result, complaints = _fit_with_noise(regression, previous, options, bar)
        else:
            # The remainder vanishes on the grid, so the points off it can only mislead the rest of the kernel.
            result, complaints = _fit_to_grid(regression.on_grid_alone(), previous, options, bar)
            bar.set_description("Setting the error bars")
            _calibrate(regression, options.calibrate)
            fit_remainder(regression)
            bar.set_description("Looking for wrong values")
            outliers = find_outliers(regression)
        bar.set_description(f"Fitted a {result.model} model")
    # A design fits models of its own to gauge its error, and its user could do nothing about their warnings.
    if not are_complaints_held():
        fitting.report(complaints)
        if outliers:
            # They shorten the length scales too, so only a fit without them can judge the nodes.
            warn_of_outliers(outliers, output)
        elif result.model == "noise-free":
            warn_if_unresolved(regression)
    return replace(result, outliers=tuple(sorted(outliers)), seconds=time.perf_counter() - began)


def _fit_to_grid(
    regression: Regression, previous: FitResult | None, options: FitOptions, bar: tqdm
) -> tuple[FitResult, list[str]]:
    regression.kernel.calibration.fill_(1.0)
    regression.kernel.has_peak.fill_(False)
    regression.kernel.polynomial_gains.zero_()
    is_known_noisy = previous is not None and previous.converged and not regression.is_noise_free
    if not is_known_noisy and may_be_noise_free(regression):
        bar.set_description("Fitting without noise (a first run compiles its loops)")
        if outcome := fit_noise_free(regression, options, bar):
            return outcome
    regression.kernel.is_noise_free.fill_(False)
    recipes.restore_noise_floor(regression.likelihood, float(regression.kernel.output_scale))
    return _fit_with_noise(regression, previous, options, bar)


def _fit_with_noise(
    regression: Regression, previous: FitResult | None, options: FitOptions, bar: tqdm
) -> tuple[FitResult, list[str]]:
    parameters, stages = regression.free_parameters(), None
    if options.optimizer == "lbfgs" and options.max_steps:
        stages = warm_start(regression, parameters, previous is None, bar)
    bar.set_description("Fitting with noise (a first run compiles its loops)")
    search = fitting.Search(regression.objective, parameters, bar)
    return fitting.optimise(search, stages, options.max_steps, options.tolerance, options.learning_rate)


@torch.no_grad()
def _calibrate(regression: Regression, wanted: bool) -> None:
    if wanted:
        regression.kernel.calibration.fill_(calibration.calibrate(regression.on_grid_alone()))
