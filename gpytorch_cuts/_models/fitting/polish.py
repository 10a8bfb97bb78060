"""The last stage of the additive family's fit to values: the likelihood of the whole grid."""

import math
from dataclasses import replace

from tqdm import tqdm

from ..optimiser.methods import optimise
from ..optimiser.result import FitOptions, Outcome
from ..optimiser.search import Search
from ..regression import Regression
from .summary import DataSummary
from .warm_start import diagonal_steps, has_stand_in, stand_in


def polish(regression: Regression, summary: DataSummary, options: FitOptions, bar: tqdm, so_far: Outcome) -> Outcome:
    """Maximise the grid's likelihood over what the quick estimates serve poorly.

    Those ignore priors, and that noise correlates the coefficients. The shapes stay, unless gaps spoilt their lines.
    """
    kernel = regression.kernel
    parameters = regression.parameters_with_priors() if regression.is_noise_free else regression.free_parameters()
    held = kernel.free_shapes() if math.isfinite(summary.noise_bound) else []
    parameters = [one for one in parameters if not any(one is other for other in held)]
    if not parameters or not so_far.result.converged:
        return so_far
    bar.set_description_str("Maximising the likelihood")
    # The remainder vanishes on the grid, so the points off it could only mislead the rest of the kernel.
    objective = regression.on_grid_alone().objective
    if (
        has_stand_in(regression)
        and len(regression.likelihood.noise) == 1
        and not summary.repeats
        and math.isfinite(summary.noise_bound)
    ):
        objective = stand_in(regression, regression.completed_residuals())
    search = Search(objective, parameters, bar)
    search.steps = so_far.result.steps
    result, complaints = optimise(search, options, diagonal_steps(regression, parameters))
    history = so_far.result.history + result.history
    return Outcome(replace(result, history=history, evaluations=len(history)), so_far.complaints + complaints)
