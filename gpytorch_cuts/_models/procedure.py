"""The steps of a fit, and what it then reports."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor
from tqdm import tqdm

from .._data.data import shared_fits
from .._errors import are_complaints_held, are_few_tests_expected
from .._factors.factor import SolverInfo
from .._progress import progress_bar
from .._threads import threads_for
from . import recipes
from .checks.check import Finding
from .checks.findings import checks_for
from .fitting.borrowing import Lender
from .fitting.default_fit import DefaultFit
from .fitting.gradient_fit import GradientFit
from .fitting.summary import DataSummary
from .fitting.warm_start import has_stand_in, newton_steps, warm_start
from .gradient_regression import GradientRegression
from .optimiser.methods import optimise
from .optimiser.result import FitOptions, FitResult, Outcome, not_started, report
from .optimiser.search import Search
from .regression import Regression
from .repeats import fit_key


class _Fit(NamedTuple):
    """All that a fit leaves: enough to repeat it at no cost."""

    state: list[Tensor]
    outcome: Outcome
    findings: list[Finding]


def fit_regression(
    regression: Regression,
    previous: FitResult | None,
    options: FitOptions,
    output: str | None,
    lenders: Sequence[Lender] = (),
) -> FitResult:
    """The first of the `lenders` whose kernel serves the regression spares it the search for its own."""
    if not regression.free_parameters():
        raise ValueError("Every hyperparameter has requires_grad=False, so there is nothing to fit.")
    began = time.perf_counter()
    fits = shared_fits(regression.data)
    key = None if fits is None or previous is not None or lenders else fit_key(regression, options)
    if fits is None or key is None:
        fits = {}
    if key not in fits:
        fits[key] = _borrowed(regression, options, lenders) or _fit(regression, previous, options)
    fit = fits[key]
    regression.restore(fit.state)
    # A design fits models of its own to estimate its error, and its user could do nothing about their warnings.
    if not are_complaints_held():
        report(fit.outcome.complaints)
        for finding in fit.findings:
            if finding.is_for_few_tests and are_few_tests_expected():
                continue
            where = "" if output is None else f" This was found in {output}."
            warnings.warn(finding.message + where, RuntimeWarning, stacklevel=4)
    outliers = tuple(row for finding in fit.findings for row in finding.rows)
    return replace(fit.outcome.result, outliers=outliers, seconds=time.perf_counter() - began)


def _borrowed(regression: Regression, options: FitOptions, lenders: Sequence[Lender]) -> _Fit | None:
    """What the checks find might be the borrowed kernel's fault, so only an output's own fit may report it."""
    if not lenders:
        return None
    before, fit = regression.state(), _fit(regression, None, options, lenders)
    if fit.outcome.result.evaluations or all(finding.is_for_few_tests for finding in fit.findings):
        return fit
    regression.restore(before)
    return None


def _fit(
    regression: Regression, previous: FitResult | None, options: FitOptions, lenders: Sequence[Lender] = ()
) -> _Fit:
    findings = []
    with progress_bar(options.progress, "Fitting", " evaluations") as bar, threads_for(regression.work):
        if not isinstance(regression.kernel, recipes.AdaptiveKernel):
            outcome = _maximise_likelihood(regression, previous, options, bar)
        else:
            outcome, fit = _fit_default(regression, previous, options, bar, lenders)
            outcome = _describe(fit, outcome)
            bar.set_description_str("Looking for wrong values")
            findings = checks_for(fit).findings(fit)
        bar.set_description_str(f"Fitted a {outcome.result.model} model")
    return _Fit(regression.state(), outcome, findings)


def _maximise_likelihood(regression: Regression, previous: FitResult | None, options: FitOptions, bar: tqdm) -> Outcome:
    parameters, basis = regression.free_parameters(), None
    if options.optimizer == "lbfgs" and options.max_steps and has_stand_in(regression):
        values = DataSummary.of(regression).values
        if previous is None:
            warm_start(regression, values, parameters, options, bar)
        basis = newton_steps(regression, values, parameters, bar)
    bar.set_description_str("Fitting with noise (a first run compiles its loops)")
    result, complaints = optimise(Search(regression.objective, parameters, bar), options, basis)
    return Outcome(replace(result, tolerance=options.tolerance), complaints)


def _fit_default(
    regression: Regression, previous: FitResult | None, options: FitOptions, bar: tqdm, lenders: Sequence[Lender]
) -> tuple[Outcome, DefaultFit]:
    """A fit depends on no earlier one. But if it is cut short, it leaves a model that was fitted as it was."""
    kind = GradientFit if isinstance(regression, GradientRegression) else DefaultFit
    if not options.max_steps:
        nothing = not_started()
        outcome = nothing._replace(result=previous or nothing.result)
        return outcome, kind(regression, options, bar)
    if previous is not None:
        # Repeating the earlier steps is the same as going on from them.
        steps = options.max_steps + previous.steps * (not previous.converged)
        options = replace(options, max_steps=steps, tolerance=min(options.tolerance, previous.tolerance))
    before, fit = regression.state(), kind(regression, options, bar)
    try:
        outcome = next(filter(None, (lender.lend_to(fit) for lender in lenders)), None) or fit.keep_best_candidate()
        if previous is not None and previous.converged and not outcome.result.converged:
            regression.restore(before)
            complaint = f"The fit did not converge: {outcome.result.message}. The model of the earlier fit was kept."
            return Outcome(previous, [complaint]), fit
        bar.set_description_str("Setting the error bars")
        fit.set_error_bars()
    except BaseException as error:
        if previous is not None or not isinstance(error, KeyboardInterrupt):
            regression.restore(before)
        raise
    return outcome._replace(result=replace(outcome.result, tolerance=options.tolerance)), fit


def _describe(fit: DefaultFit, outcome: Outcome) -> Outcome:
    """With the likelihood and the solver of the model as it now is."""
    regression, (posterior, of_the_solve) = fit.regression, fit.solved
    if regression.kernel.matern.is_in_use and posterior.is_estimated:
        # The probes would take longer than the fit did, so the likelihood of its boxes stands.
        objective, info, complaints = outcome.result.objective, SolverInfo("iterative", ""), list[str]()
    else:
        objective, info, complaints = regression.assessment(posterior)
    result = replace(
        outcome.result,
        objective=objective,
        solver=info.name,
        logdet_error=info.logdet_error,
        residual=info.residual,
        model="noise-free" if regression.is_noise_free else "noisy",
        family=regression.kernel.family_name,
    )
    return Outcome(result, list(dict.fromkeys(outcome.complaints + of_the_solve + complaints)))
