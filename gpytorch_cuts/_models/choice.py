"""Choosing the candidate that predicts best, and finishing its fit."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from tqdm import tqdm

from .._errors import held_complaints
from . import fitting
from .candidates import Candidate, Candidates
from .fitting import FitOptions, Outcome
from .held_out import HeldOut
from .regression import Regression
from .remainder_fit import fit_remainder
from .survey import Survey
from .warm_start import diagonal_steps


class _Trial(NamedTuple):
    score: float
    outcome: Outcome
    state: list[Tensor]


def fit_best_candidate(
    regression: Regression, survey: Survey, tests: HeldOut, options: FitOptions, bar: tqdm
) -> Outcome:
    """If interrupted, the regression keeps the best so far."""
    candidates = Candidates(regression, survey, options, bar)
    trials = [_Trial(math.inf, fitting.not_started(), regression.state())]

    def judge(candidates: Iterable[Candidate]) -> None:
        for outcome, assumptions in candidates:
            trials.append(_Trial(_score(regression, tests) + assumptions * tests.margin, outcome, regression.state()))

    try:
        judge(candidates)
        if all(trial.score == math.inf for trial in trials):
            # Too many neighbouring values are missing to fill them in. The solvers with noise take those.
            judge(candidates.with_least_noise())
    finally:
        best = min(trials, key=lambda trial: trial.score)
        regression.restore(best.state)
    if best.score == math.inf:
        raise NotPSDError("No kernel could be solved on this data in float64. Pass a noise, or a larger one.")
    return _polish(regression, survey, best.outcome, options, bar)


@torch.no_grad()
def _score(regression: Regression, tests: HeldOut) -> float:
    """Also sets the remainder, on which the extra rows' errors depend."""
    try:
        with held_complaints():
            is_untidy = regression.data.num_extra or (regression.data.num_missing and regression.is_noise_free)
            extra = fit_remainder(regression, tests) if is_untidy else None
            return tests.score(regression.kernel.function(), regression.likelihood.noise, extra)
    except NotPSDError:
        return math.inf


def _polish(regression: Regression, survey: Survey, so_far: Outcome, options: FitOptions, bar: tqdm) -> Outcome:
    """Maximise the grid's exact likelihood over what the quick estimates serve poorly.

    Those ignore priors, and that noise correlates the coefficients. The shapes stay, unless gaps spoilt their lines.
    """
    kernel = regression.kernel
    parameters = regression.parameters_with_priors() if regression.is_noise_free else regression.free_parameters()
    held = kernel.free_shapes() if math.isfinite(survey.cap) else []
    parameters = [one for one in parameters if not any(one is other for other in held)]
    if kernel.is_product or not parameters or not so_far.result.converged:
        return so_far
    bar.set_description("Maximising the exact likelihood")
    # The remainder vanishes on the grid, so the points off it could only mislead the rest of the kernel.
    search = fitting.Search(regression.on_grid_alone().objective, parameters, bar)
    search.steps = so_far.result.steps
    stages = [diagonal_steps(regression, parameters)] if options.optimizer == "lbfgs" else None
    result, complaints = fitting.optimise(search, stages, options.max_steps, options.tolerance, options.learning_rate)
    history = so_far.result.history + result.history
    return Outcome(replace(result, history=history, evaluations=len(history)), so_far.complaints + complaints)
