"""The kernels that the default recipe tries. Each is fitted in its own way, and all are then judged alike."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from linear_operator.utils.errors import NotPSDError
from tqdm import tqdm

from ..._posterior.bounds import ROUNDINGS, kernel_rounding
from .. import recipes
from ..optimiser.methods import optimise
from ..optimiser.result import FitOptions, Outcome, not_started
from ..optimiser.search import Search
from ..regression import Regression
from .line_fit import LineLikelihood
from .polish import polish
from .polynomial_fit import polynomial_choices
from .product_fit import MOST_ROWS, ProductLikelihood
from .selection import Candidate, Standings
from .summary import DataSummary
from .variance_fit import fit_variances

#: The noise bound is typically twice the noise's deviation. No first guess is above this share of the data's variance.
_MOST_GUESS = 1e-2
#: Filling gaps without noise magnifies any that there is, so then this share of the least noise counts as one.
_FAINT_WITH_GAPS = 1e-6
#: {steps: factor}: the product family's fit goes on from there only if its error is within that factor of the least.
_CUT_OFFS = {15: 4.0, 30: 2.0}
_SLACK = 5.0


def loosened(options: FitOptions) -> FitOptions:
    """For a likelihood of a sample of the rows, which fixes the objective no better than that."""
    return replace(options, tolerance=_SLACK * options.tolerance)


class Candidates:
    """For values alone. `in_turn` is what `select` takes."""

    def __init__(self, regression: Regression, summary: DataSummary, options: FitOptions, bar: tqdm) -> None:
        self._regression = regression
        self._kernel: recipes.AdaptiveKernel = regression.kernel
        self._summary = summary
        self._options = options
        self._bar = bar
        self._unit = float(self._kernel.output_scale) ** 2
        self._floor = recipes.NOISE_FLOOR * self._unit
        self._is_learned = any(parameter.requires_grad for parameter in regression.likelihood.parameters())
        #: The least variance that counts as noise.
        self._faintest = self._floor * (_FAINT_WITH_GAPS if regression.data.num_missing and self._is_learned else 1.0)
        self._is_noise_certain = False
        #: The variance of what the additive family took for white noise, if it found any.
        self._white = math.inf
        #: Whether that may be a misfit. Then extra rows may still show that there is no noise.
        self._is_white_in_doubt = False

    def in_turn(self, standings: Standings) -> Iterator[Candidate]:
        yield from self._with_likely_noises(standings)
        if best := standings.restore_best():
            yield from self._without_noise(best[0])
            return
        # Too many neighbouring values are missing to fill them in. The factors with noise take those.
        self._is_learned = False
        recipes.set_noise(self._regression.likelihood, self._floor, self._unit)
        yield from self._families(self._floor, standings)

    def _with_likely_noises(self, standings: Standings) -> Iterator[Candidate]:
        summary = self._summary
        scatter = summary.scatter / max(summary.repeats, 1)
        if not self._is_learned:
            noise = float(self._regression.likelihood.noise.mean())
        else:
            noise = scatter if scatter > self._floor else min(summary.noise_bound / 4, _MOST_GUESS * self._unit)
        # A known noise is raised to the floor, and comes back from its logarithm a little above it.
        is_noisy = noise > 1.001 * self._faintest
        self._is_noise_certain = scatter > self._floor or (is_noisy and not self._is_learned) or not self._allows_none()
        if is_noisy or self._is_noise_certain:
            yield from self._families(max(noise, self._floor), standings)
        is_open = self._white == math.inf or (self._is_white_in_doubt and self._regression.data.num_extra > 0)
        if is_open and not self._is_noise_certain:
            yield from self._families(0.0, standings)

    def _without_noise(self, best: Candidate) -> Iterator[Candidate]:
        """A noise may have done no more than steady the fit of the kernel that the regression now holds."""
        # A kernel that needs far less than the white noise has shown that to be a misfit.
        if not self._is_noise_certain and 0 < self._regression.likelihood.noise.max() < self._white / 4:
            self._set_noise(0.0)
            yield self._candidate(best.outcome, best.assumptions - 1)._replace(finish=best.finish)

    def _families(self, noise: float, standings: Standings) -> Iterator[Candidate]:
        """With this variance: none, a known one, or a first guess."""
        kernel, wanted = self._kernel, self._options.family
        for name, fit in ("additive", self._additive), ("product", self._product):
            if name == wanted or (wanted == "auto" and (name == "additive" or self._allows_product())):
                self._bar.set_description_str(f"Fitting the {name} family (a first run compiles its loops)")
                kernel.reset(name)
                self._set_noise(noise)
                yield from fit(noise, standings)

    def _additive(self, noise: float, standings: Standings) -> Iterator[Candidate]:
        kernel, summary = self._kernel, self._summary
        outcome = self._fit_lines(noise)
        finish = partial(polish, self._regression, summary, self._options, self._bar)
        for number, gains in enumerate(polynomial_choices(kernel, summary, noise)):
            kernel.polynomial_gains.copy_(gains)
            try:
                found = fit_variances(kernel, summary, noise, learn=noise > 0 and self._is_learned)
            except NotPSDError:
                continue
            if found is not None:
                if found.is_white and found.variance > self._faintest:
                    self._is_white_in_doubt = found.is_capped and (self._is_white_in_doubt or self._white == math.inf)
                    self._white = min(self._white, found.variance)
                self._set_noise(max(found.variance, self._floor))
            yield self._candidate(outcome, number + self._assumed(noise))._replace(finish=finish)

    def _fit_lines(self, noise: float) -> Outcome:
        kernel, shapes = self._kernel, self._kernel.free_shapes()
        if not shapes:
            return not_started(converged=True)
        likelihood = LineLikelihood(self._regression, self._summary.values, noise)
        num_modes, width = kernel.polynomial_gains.shape
        search = Search(likelihood, shapes, self._bar, work=num_modes * width**2)
        is_separable = kernel.has_envelope and all(shape.numel() == num_modes for shape in shapes)
        return optimise(search, self._options, groups=num_modes if is_separable else 1)

    def _product(self, noise: float, standings: Standings) -> Iterator[Candidate]:
        regression, assumptions = self._regression, 1 + self._assumed(noise)
        parameters = [*self._kernel.base_kernel.parameters(), self._kernel.raw_order_variances]
        parameters += regression.likelihood.parameters() if noise else []
        if not (parameters := [parameter for parameter in parameters if parameter.requires_grad]):
            yield self._candidate(not_started(converged=True), assumptions)
            return
        search = Search(ProductLikelihood(regression), parameters, self._bar, work=MOST_ROWS**2)
        options = loosened(self._options)
        for steps, reach in _CUT_OFFS.items():
            trial = optimise(search, replace(options, max_steps=min(steps, options.max_steps)))
            if trial.result.converged or steps >= options.max_steps:
                yield self._candidate(trial, assumptions)
                return
            yield self._candidate(None, assumptions)
            if standings.lag > math.log(reach):
                return
        yield self._candidate(optimise(search, options), assumptions)

    def _assumed(self, noise: float) -> int:
        """A noise is one assumption. To take none where one looked white is a further one."""
        return 1 if noise else 2 * self._is_white_in_doubt

    @torch.no_grad()
    def _candidate(self, outcome: Outcome | None, assumptions: float) -> Candidate:
        """Without noise, there is still the rounding of the values and of the kernel."""
        of_values = min(self._summary.noise_bound / 4, self._floor)
        rounding = of_values + ROUNDINGS * kernel_rounding(self._kernel.uncalibrated())
        self._kernel.jitter.fill_(self._regression.is_noise_free * rounding / self._unit)
        return Candidate(outcome, assumptions, self._can_flatter_lines())

    def _can_flatter_lines(self) -> bool:
        """A sparse grid's polynomials have no freedom for that."""
        return self._regression.data.grid.layout.is_cut_grid or not self._kernel.polynomial_gains.any(1).all()

    @torch.no_grad()
    def _set_noise(self, variance: float) -> None:
        if self._is_learned or not variance:
            recipes.set_noise(self._regression.likelihood, variance, self._unit)

    def _allows_none(self) -> bool:
        """Whether the user has left it open that there is no noise."""
        is_open = self._kernel.solver == "auto" and math.isfinite(self._summary.noise_bound)
        return is_open and recipes.allows_no_noise(self._regression.likelihood, self._unit)

    def _allows_product(self) -> bool:
        """Whether the user has said nothing that only the additive family could follow."""
        kernel = self._kernel
        is_free = kernel.raw_order_variances.requires_grad and kernel.raw_cut_factors.requires_grad
        # Only the lines test a full grid, and along those it could not count as better.
        can_win = len(self._regression.table.new_extra_rows) > 0 or not self._regression.data.grid.layout.is_full
        return can_win and is_free and kernel.has_envelope and kernel.has_all_terms
