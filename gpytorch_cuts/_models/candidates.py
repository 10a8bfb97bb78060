"""The kernels that the default recipe tries. Each is fitted in its own way, and all are then judged alike."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import scipy.sparse
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from tqdm import tqdm

from . import fitting, recipes
from .fitting import FitOptions, Outcome
from .line_fit import LineLikelihood
from .polynomial_fit import polynomial_choices
from .product_fit import ProductLikelihood
from .regression import Regression
from .survey import Survey
from .variance_fit import fit_variances

#: The cap is typically twice the noise's deviation. No first guess is above this share of the data's variance.
_MOST_GUESS = 1e-2


class Candidate(NamedTuple):
    """The regression's modules hold it for as long as it is the latest."""

    outcome: Outcome
    #: How many of these it assumes: a product, a polynomial in every mode, a noise.
    assumptions: int


class Candidates:
    """Iterating fits each in turn."""

    def __init__(self, regression: Regression, survey: Survey, options: FitOptions, bar: tqdm) -> None:
        self._regression = regression
        self._kernel: recipes.AdaptiveKernel = regression.kernel
        self._survey = survey
        self._options = options
        self._bar = bar
        self._unit = float(self._kernel.output_scale) ** 2
        self._floor = recipes.NOISE_FLOOR * self._unit
        self._is_learned = any(parameter.requires_grad for parameter in regression.likelihood.parameters())
        self._is_noise_certain = False

    def __iter__(self) -> Iterator[Candidate]:
        survey = self._survey
        scatter = survey.scatter / max(survey.repeats, 1)
        if not self._is_learned:
            noise = float(self._regression.likelihood.noise.mean())
        else:
            noise = scatter if scatter > self._floor else min(survey.cap / 4, _MOST_GUESS * self._unit)
        # A known noise is raised to the floor, and comes back from its logarithm a little above it.
        is_noisy = noise > 1.001 * self._floor
        self._is_noise_certain = scatter > self._floor or (is_noisy and not self._is_learned) or not self._allows_none()
        if is_noisy or self._is_noise_certain:
            yield from self._with_noise(max(noise, self._floor))
        if not self._is_noise_certain:
            yield from self._with_noise(0.0)

    def with_least_noise(self) -> Iterator[Candidate]:
        self._is_learned = False
        recipes.set_noise(self._regression.likelihood, self._floor, self._unit)
        return self._with_noise(self._floor)

    def _with_noise(self, noise: float) -> Iterator[Candidate]:
        """With this variance: none, a known one, or a first guess."""
        kernel, wanted = self._kernel, self._options.family
        for name, fit in ("additive", self._additive), ("product", self._product):
            if name == wanted or (wanted == "auto" and (name == "additive" or self._allows_product())):
                self._bar.set_description(f"Fitting the {name} family (a first run compiles its loops)")
                kernel.reset(is_product=name == "product")
                kernel.rounding.fill_(0.0 if noise else min(self._survey.cap / 4, self._floor) / self._unit)
                self._set_noise(noise)
                for outcome, assumptions in fit(noise):
                    yield Candidate(outcome, assumptions + (noise > 0))

    def _additive(self, noise: float) -> Iterator[Candidate]:
        kernel, survey = self._kernel, self._survey
        outcome = self._maximise(LineLikelihood(self._regression, survey.values, noise), kernel.free_shapes())
        for number, gains in enumerate(polynomial_choices(kernel, survey, noise)):
            kernel.polynomial_gains.copy_(gains)
            try:
                found = fit_variances(kernel, survey, noise, learn=noise > 0 and self._is_learned)
            except NotPSDError:
                continue
            if found is not None:
                self._is_noise_certain |= found.is_white and self._floor < found.variance < 2 * survey.cap
                self._set_noise(max(found.variance if survey.repeats else min(found.variance, survey.cap), self._floor))
            yield Candidate(outcome, number)

    def _product(self, noise: float) -> Iterator[Candidate]:
        parameters = [*self._kernel.base_kernel.parameters(), self._kernel.raw_order_variances]
        parameters += self._regression.likelihood.parameters() if noise else []
        yield Candidate(self._maximise(ProductLikelihood(self._regression), parameters), 1)

    def _maximise(self, objective: fitting.Objective, parameters: list[Tensor]) -> Outcome:
        options = self._options
        if not (parameters := [one for one in parameters if one.requires_grad]):
            return fitting.not_started(converged=True)
        search = fitting.Search(objective, parameters, self._bar)
        stages = [scipy.sparse.eye_array(len(search.start))] if options.optimizer == "lbfgs" else None
        return fitting.optimise(search, stages, options.max_steps, options.tolerance, options.learning_rate)

    @torch.no_grad()
    def _set_noise(self, variance: float) -> None:
        if self._is_learned or not variance:
            recipes.set_noise(self._regression.likelihood, variance, self._unit)

    def _allows_none(self) -> bool:
        """Whether the user has left it open that there is no noise."""
        regression = self._regression
        is_plain = self._kernel.solver == "auto" and self._kernel.max_order >= regression.data.grid.cut_level
        return (
            is_plain and math.isfinite(self._survey.cap) and recipes.allows_no_noise(regression.likelihood, self._unit)
        )

    def _allows_product(self) -> bool:
        """Whether the user has said nothing that only the additive family could follow."""
        kernel = self._kernel
        is_free = kernel.raw_order_variances.requires_grad and kernel.raw_cut_factors.requires_grad
        return is_free and kernel.has_envelope and kernel.max_order >= self._regression.data.grid.cut_level
