"""Fitting the default recipe on the guess that the data has no noise, and finding out whether it has."""

import math
import time
from dataclasses import replace

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from tqdm import tqdm

from .._data.data import IncompleteGridData
from .._kernels.envelope import EnvelopeKernel
from .._solvers.solver import SolverInfo
from .._solvers.triangular.likelihood import NoiseFreeLikelihood
from . import fitting, recipes
from .excerpt import excerpt
from .fitting import FitOptions, FitResult
from .line_fit import fit_to_lines
from .polynomial_fit import choose_polynomials
from .regression import Regression
from .variance_fit import fit_variances
from .warm_start import first_stages

_STARTING_ROUNDING = 1e-6
#: Values are not known to better than float64's precision, whatever the likelihood would like.
_LEAST_ROUNDING = 1e-30
#: A doubtful noise is believed if its exact likelihood gains this much per row, and this much in all. Smooth functions
#: without noise gain under 0.05 per row, and with it over 0.5.
_GAIN_PER_ROW = 0.2
_LEAST_GAIN = 3.0
#: A learned noise below this is at its floor. One above the second needs no check, if the coefficients allow it.
_LEAST_NOISE = 10 * recipes.NOISE_FLOOR
_BELIEVED_NOISE = 100 * recipes.NOISE_FLOOR
_CHECK_STEPS = 60
_CHECK_TOLERANCE = 1e-2
#: A rough fit, with this factor on the tolerance, settles the question if it leaves the noise far below the floor
#: and the coefficients bear that out.
_HASTE = 30
_PLAINLY_NO_NOISE = recipes.NOISE_FLOOR / 100
#: The noise is bounded by this share of the coefficients.
_SMALLEST_SHARE = 0.01
#: On larger grids the search is skipped if, under the starting kernel, this much larger share rules out any noise.
_MOST_SEARCHED = 1_000_000
_TELLING_SHARE = 0.2
_INFO = SolverInfo("direct", "triangular sweeps", 0.0)


def may_be_noise_free(regression: Regression) -> bool:
    """Whether the user has left that open, and no repeated rows say otherwise."""
    kernel = regression.kernel
    if not isinstance(kernel, recipes.AdaptiveKernel) or kernel.solver != "auto":
        return False
    is_open = _is_learned(regression) or _is_below_floor(regression, float(regression.likelihood.noise.max()))
    has_all_terms = kernel.max_order >= regression.data.grid.cut_level
    return is_open and has_all_terms and _is_below_floor(regression, regression.scatter())


def fit_noise_free(regression: Regression, options: FitOptions, bar: tqdm) -> tuple[FitResult, list[str]] | None:
    """The result and its complaints; or None, with the model set up for a fit with noise, if the data has some.

    The likelihood decides that, and the result is its search's. Without noise the kernel is then chosen afresh, for
    the accuracy of the mean and of its error bars, which the likelihood's maximum serves poorly.
    """
    kernel = regression.kernel
    before = _parameter_values(kernel)
    is_chosen_afresh = options.max_steps > 0 and type(kernel.base_kernel) is EnvelopeKernel
    objective, is_noise_free = None, False
    try:
        objective = _Objective(regression)
        result, complaints = _search(regression, objective, options, is_chosen_afresh, bar)
        is_noise_free = _finds_no_noise(regression, objective)
    except NotPSDError:
        # Too many neighbouring values are missing. The solvers with noise take those.
        pass
    except KeyboardInterrupt:
        if objective is not None:
            _settle(regression, objective, bool(objective.rounding <= recipes.NOISE_FLOOR), before)
        raise
    _settle(regression, objective, is_noise_free, before)
    if not is_noise_free:
        return None
    # Its copies of the values are most of the memory.
    del objective
    residual = _choose_afresh(regression) if is_chosen_afresh else regression.solver_info().residual
    return replace(result, model="noise-free", residual=residual), complaints


def _search(
    regression: Regression, objective: "_Objective", options: FitOptions, is_only_for_noise: bool, bar: tqdm
) -> tuple[FitResult, list[str]]:
    """Maximise the likelihood; but if it is to tell only whether there is noise, stop once that is plain."""
    parameters = [parameter for parameter in regression.kernel.parameters() if parameter.requires_grad]
    parameters.append(objective.raw_rounding)
    is_large = regression.count > _MOST_SEARCHED and not regression.data.num_missing
    is_settled = is_only_for_noise and is_large and objective.settles_without_search()
    search = fitting.Search(objective, parameters, bar)
    if is_settled:
        search.evaluate(search.start)
        return fitting.conclude(search, True, "the coefficients rule out any noise", time.perf_counter())

    is_stepped = options.optimizer == "lbfgs" and options.max_steps
    stages = first_stages(regression, parameters, objective.raw_rounding) if is_stepped else None
    if is_only_for_noise:
        result, complaints = fitting.optimise(
            search, stages, options.max_steps, _HASTE * options.tolerance, options.learning_rate
        )
        if result.converged and objective.is_plainly_without_noise():
            return replace(result, message="the likelihood puts the noise far below its floor"), complaints
        stages = stages and stages[-1:]
    return fitting.optimise(search, stages, options.max_steps, options.tolerance, options.learning_rate)


def _choose_afresh(regression: Regression) -> float:
    """Set the base kernels and the variances, or if that cannot be finished, leave them. Gives the solve's residual."""
    kernel = regression.kernel
    likeliest = _parameter_values(kernel)
    is_missing = regression.data.y.isnan()
    complete = NoiseFreeLikelihood(regression.data.grid.layout, _completed_values(regression))
    try:
        fit_to_lines(kernel, complete.values)
        choose_polynomials(regression, complete, is_missing)
        fit_variances(kernel, complete.increments, is_missing)
        return regression.solver_info().residual
    except (NotPSDError, KeyboardInterrupt) as error:
        # A smoother kernel may be unable to fill a gap that the likeliest one can.
        _restore(kernel, likeliest)
        if isinstance(error, KeyboardInterrupt):
            raise
        return regression.solver_info().residual


@torch.no_grad()
def _completed_values(regression: Regression) -> Tensor:
    values = regression.grid_residuals()
    if not regression.data.num_missing:
        return values
    return torch.where(values.isnan(), regression.posterior().mean.on_grid(regression.data.grid)[:, 0], values)


def _parameter_values(kernel: recipes.AdaptiveKernel) -> list[Tensor]:
    return [parameter.detach().clone() for parameter in kernel.parameters()]


@torch.no_grad()
def _restore(kernel: recipes.AdaptiveKernel, values: list[Tensor]) -> None:
    kernel.polynomial_gains.zero_()
    for parameter, value in zip(kernel.parameters(), values, strict=True):
        parameter.copy_(value)


class _Objective:
    """The likelihood in Newton coefficients, with a learned level of rounding that stands in for any noise."""

    def __init__(self, regression: Regression) -> None:
        self._regression = regression
        kernel = regression.kernel
        is_settled = regression.is_noise_free or not _is_learned(regression)
        self._ceiling = recipes.NOISE_FLOOR if is_settled else math.inf
        start = float(kernel.rounding) if regression.is_noise_free else min(_STARTING_ROUNDING, self._ceiling / 10)
        self.raw_rounding = torch.tensor([math.log(start + _LEAST_ROUNDING)], dtype=torch.float64, requires_grad=True)
        kernel.is_noise_free.fill_(True)
        self._likelihood = NoiseFreeLikelihood(regression.data.grid.layout, regression.grid_residuals())
        if self._likelihood.gaps is not None:
            with torch.no_grad():
                self._likelihood.fill_gaps(self._likelihood.covariance(*self._arguments()))

    @property
    def rounding(self) -> Tensor:
        """As a share of the data's variance."""
        return _LEAST_ROUNDING + 1 / (torch.exp(-self.raw_rounding[0].clamp(-200, 200)) + 1 / self._ceiling)

    def _arguments(self) -> tuple[Tensor, Tensor, Tensor]:
        kernel = self._regression.kernel
        function = kernel.uncalibrated()
        return function.base, function.variances, self.rounding * kernel.output_scale**2

    def __call__(self) -> tuple[Tensor, float, SolverInfo]:
        return self._regression.standardised(self._likelihood(*self._arguments())), 0.0, _INFO

    @torch.no_grad()
    def noise_bound(self, share: float = _SMALLEST_SHARE) -> float:
        """As a share of the data's variance. The cuts' variances can absorb a noise, but cannot hide it from this."""
        covariance = self._likelihood.covariance(*self._arguments())
        bound = covariance.noise_bound(covariance.coefficients(self._likelihood.increments), share)
        return bound / float(self._regression.kernel.output_scale) ** 2

    def settles_without_search(self) -> bool:
        """If so, the rounding is set from the coefficients."""
        bound = self.noise_bound(_TELLING_SHARE)
        if bound > recipes.NOISE_FLOOR:
            return False
        self.raw_rounding.data.fill_(math.log(self.noise_bound() + _LEAST_ROUNDING))
        self.rule_out_noise()
        return True

    def is_plainly_without_noise(self) -> bool:
        is_settled = self._ceiling <= recipes.NOISE_FLOOR
        return is_settled or (bool(self.rounding <= _PLAINLY_NO_NOISE) and self.noise_bound() <= recipes.NOISE_FLOOR)

    def rule_out_noise(self) -> None:
        """Hold the rounding below the floor from now on."""
        self._ceiling = recipes.NOISE_FLOOR


def _finds_no_noise(regression: Regression, objective: _Objective) -> bool:
    """The learned level is not enough: a rough kernel can pass noise off as signal, and a poor one the reverse."""
    if not objective.is_plainly_without_noise():
        bound = objective.noise_bound()
        if _BELIEVED_NOISE < objective.rounding < bound:
            return False
        if bound > recipes.NOISE_FLOOR and _gains_from_noise(excerpt(regression.data), bound, regression):
            return False
    objective.rule_out_noise()
    return True


def _gains_from_noise(data: IncompleteGridData, bound: float, whole: Regression) -> bool:
    """Fit a small data set afresh without noise and, exactly, with one that starts near `bound`; and compare."""
    scale, values = float(whole.kernel.output_scale), []
    for has_noise in False, True:
        kernel = recipes.build_kernel("default", data.grid, scale)
        likelihood = recipes.build_likelihood("default", None, scale)
        part = Regression(data, kernel, likelihood, whole.mean, len(data))
        objective: fitting.Objective
        if has_noise:
            likelihood.noise = _starting_noise(bound) * kernel.output_scale**2
            objective, noise = part.objective, likelihood.raw_noise
        else:
            objective = stand_in = _Objective(part)
            noise = stand_in.raw_rounding
        parameters = [*kernel.parameters(), noise]
        search, stages = fitting.Search(objective, parameters), first_stages(part, parameters, noise)
        values.append(fitting.optimise(search, stages, _CHECK_STEPS, _CHECK_TOLERANCE, 0.0)[0].objective)
    is_above_floor = likelihood.noise.item() > _LEAST_NOISE * scale**2
    return is_above_floor and values[1] - values[0] > max(_GAIN_PER_ROW, _LEAST_GAIN / len(data))


def _starting_noise(bound: float) -> float:
    """The bound is typically up to twice the noise's deviation."""
    return min(max(bound / 4, 2 * recipes.NOISE_FLOOR), 1.0)


@torch.no_grad()
def _settle(regression: Regression, objective: _Objective | None, is_noise_free: bool, before: list[Tensor]) -> None:
    kernel, likelihood = regression.kernel, regression.likelihood
    # The learned level is far too low where the cuts' variances have absorbed most of the noise.
    bound = 0.0 if is_noise_free or objective is None else objective.noise_bound()
    kernel.is_noise_free.fill_(is_noise_free)
    if is_noise_free and objective is not None:
        kernel.rounding.copy_(objective.rounding)
        recipes.remove_noise(likelihood)
    elif regression.data.grid.layout.is_cut_grid or objective is None:
        # The fit with noise centres the kernel, for which these values are no better than the old ones.
        _restore(kernel, before)
    elif _is_learned(regression):
        recipes.restore_noise_floor(likelihood, float(kernel.output_scale))
        likelihood.noise = _starting_noise(bound) * kernel.output_scale**2


def _is_learned(regression: Regression) -> bool:
    return any(parameter.requires_grad for parameter in regression.likelihood.parameters())


def _is_below_floor(regression: Regression, variance: float) -> bool:
    # A known noise is raised to the floor, and comes back from its logarithm a little above it.
    return variance <= 1.001 * recipes.NOISE_FLOOR * float(regression.kernel.output_scale) ** 2
