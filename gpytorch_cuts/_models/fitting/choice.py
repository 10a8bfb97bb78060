"""Choosing the candidate that predicts best, and finishing its fit."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from tqdm import tqdm

from ..._errors import held_complaints
from ..optimiser.methods import optimise
from ..optimiser.result import FitOptions, Outcome, not_started
from ..optimiser.search import Search
from ..regression import Regression
from .candidates import Candidates
from .gradient_candidates import GradientCandidates
from .held_out import HeldOut, Score
from .remainder_fit import fit_remainder
from .survey import Survey
from .warm_start import diagonal_steps, has_stand_in, stand_in


class _Trial(NamedTuple):
    loss: float
    outcome: Outcome
    assumptions: float
    state: list[Tensor]


def fit_best_candidate(
    regression: Regression, survey: Survey, tests: HeldOut, options: FitOptions, bar: tqdm
) -> Outcome:
    """If interrupted, the regression keeps the best so far."""
    trials = [_Trial(math.inf, not_started(), 0, regression.state())]
    scores: list[Score] = []

    def judge(outcome: Outcome | None, assumptions: float) -> float:
        try:
            scores.append(_score(regression, tests))
        except NotPSDError:
            return math.inf
        loss = scores[-1].loss(scores[0 if _can_flatter_lines(regression) else -1], assumptions)
        if outcome is not None:
            trials.append(_Trial(loss, outcome, assumptions, regression.state()))
        return loss - min(trial.loss for trial in trials)

    kind = GradientCandidates if regression.data.has_gradients else Candidates
    candidates = kind(regression, survey, options, bar, judge)
    try:
        candidates.fit_all()
        if all(trial.loss == math.inf for trial in trials):
            # Too many neighbouring values are missing to fill them in. The solvers with noise take those.
            candidates.fit_with_least_noise()
        else:
            best = min(trials, key=lambda trial: trial.loss)
            regression.restore(best.state)
            candidates.try_without_noise(best.outcome, best.assumptions)
    finally:
        best = min(trials, key=lambda trial: trial.loss)
        regression.restore(best.state)
    if best.loss == math.inf:
        raise NotPSDError("No kernel could be solved on this data in float64. Pass a noise, or a larger one.")
    return _polish(regression, survey, best.outcome, options, bar)


def _can_flatter_lines(regression: Regression) -> bool:
    """The shapes for gradients have too little freedom for that, and a sparse grid's polynomials have none."""
    is_sparse = not regression.data.grid.layout.is_cut_grid
    return not (regression.data.has_gradients or (is_sparse and regression.kernel.polynomial_gains.any(1).all()))


@torch.no_grad()
def _score(regression: Regression, tests: HeldOut) -> Score:
    """Also sets the remainder, on which the extra rows' errors depend."""
    with held_complaints():
        is_untidy = regression.data.num_extra or (regression.data.num_missing and regression.is_noise_free)
        extra = fit_remainder(regression, tests, is_rough=True) if is_untidy else None
        return tests.score(regression.kernel.function(), regression.likelihood.noise, extra)


def _polish(regression: Regression, survey: Survey, so_far: Outcome, options: FitOptions, bar: tqdm) -> Outcome:
    """Maximise the grid's likelihood over what the quick estimates serve poorly.

    Those ignore priors, and that noise correlates the coefficients. The shapes stay, unless gaps spoilt their lines.
    """
    kernel = regression.kernel
    parameters = regression.parameters_with_priors() if regression.is_noise_free else regression.free_parameters()
    held = kernel.free_shapes() if math.isfinite(survey.cap) else []
    parameters = [one for one in parameters if not any(one is other for other in held)]
    if kernel.is_product or regression.data.has_gradients or not parameters or not so_far.result.converged:
        return so_far
    bar.set_description_str("Maximising the likelihood")
    # The remainder vanishes on the grid, so the points off it could only mislead the rest of the kernel.
    objective = regression.on_grid_alone().objective
    if (
        has_stand_in(regression)
        and len(regression.likelihood.noise) == 1
        and not survey.repeats
        and math.isfinite(survey.cap)
    ):
        objective = stand_in(regression, regression.completed_residuals())
    search = Search(objective, parameters, bar)
    search.steps = so_far.result.steps
    result, complaints = optimise(search, options, diagonal_steps(regression, parameters))
    history = so_far.result.history + result.history
    return Outcome(replace(result, history=history, evaluations=len(history)), so_far.complaints + complaints)
