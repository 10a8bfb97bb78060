"""Fitting the default recipe on the guess that the data has no noise, and finding out whether it has."""

import math
from dataclasses import replace

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from tqdm import tqdm

from .._kernels.envelope import EnvelopeKernel
from .._solvers.solver import SolverInfo
from .._solvers.triangular.likelihood import NoiseFreeLikelihood
from . import fitting, recipes
from .fitting import FitResult
from .line_fit import fit_to_lines, shape_parameters
from .polynomial_fit import choose_polynomials
from .regression import Regression
from .warm_start import first_stages

_STARTING_ROUNDING = 1e-6
#: Values are not known to better than float64's precision, whatever the likelihood would like.
_LEAST_ROUNDING = 1e-30
#: A noise above the floor is believed if it raises the log likelihood of all rows by this much.
_EVIDENCE = 1.0
#: A rough fit, with this factor on the tolerance, settles the question if it leaves the noise far below the floor.
_HASTE = 30
_PLAINLY_NO_NOISE = recipes.NOISE_FLOOR / 100
_INFO = SolverInfo("direct", "triangular sweeps", 0.0)

Outcome = tuple[FitResult, list[str]]


def may_be_noise_free(regression: Regression) -> bool:
    """Whether the user has left that open, and no repeated rows say otherwise."""
    kernel = regression.kernel
    if not isinstance(kernel, recipes.AdaptiveKernel) or kernel.solver != "auto":
        return False
    is_open = _is_learned(regression) or _is_below_floor(regression, float(regression.likelihood.noise.max()))
    has_all_terms = kernel.max_order >= regression.data.grid.cut_level
    return is_open and has_all_terms and _is_below_floor(regression, regression.scatter())


def fit_noise_free(
    regression: Regression, optimizer: str, max_steps: int, tolerance: float, learning_rate: float, bar: tqdm
) -> Outcome | None:
    """The result and its complaints; or None, with the model set up for a fit with noise, if the data has some.

    The likelihood with everything free decides that. The base kernels are then chosen afresh, for the accuracy of the
    mean, and the likelihood sets the variances that go with them.
    """
    kernel = regression.kernel
    before = [parameter.detach().clone() for parameter in kernel.parameters()]
    free = [parameter for parameter in kernel.parameters() if parameter.requires_grad]
    objective, is_noise_free = None, False

    def maximise(parameters: list[Tensor], tolerance: float) -> Outcome:
        assert objective is not None
        is_stepped = optimizer == "lbfgs" and max_steps
        stages = first_stages(regression, parameters, objective.raw_rounding) if is_stepped else None
        search = fitting.Search(objective, parameters, bar)
        return fitting.optimise(search, stages, max_steps, tolerance, learning_rate)

    try:
        objective = _Objective(regression)
        has_bases = max_steps > 0 and type(kernel.base_kernel) is EnvelopeKernel
        if has_bases:
            outcome = maximise([*free, objective.raw_rounding], _HASTE * tolerance)
        if not has_bases or objective.rounding > _PLAINLY_NO_NOISE:
            outcome = maximise([*free, objective.raw_rounding], tolerance)
        is_noise_free = objective.finds_no_noise()
        if is_noise_free and has_bases:
            _choose_bases(kernel, objective)
            shapes = {id(parameter) for parameter in shape_parameters(kernel)}
            variances = [parameter for parameter in free if id(parameter) not in shapes]
            outcome = maximise(variances or [objective.raw_rounding], tolerance)
    except NotPSDError:
        # Too many neighbouring values are missing. The solvers with noise take those.
        is_noise_free = False
    except KeyboardInterrupt:
        if objective is not None:
            _settle(regression, objective, is_noise_free or objective.finds_no_noise(), before)
        raise
    _settle(regression, objective, is_noise_free, before)
    if not is_noise_free:
        return None
    return replace(outcome[0], model="noise-free", residual=regression.solver_info().residual), outcome[1]


def _choose_bases(kernel: recipes.AdaptiveKernel, objective: "_Objective") -> None:
    objective.fill_gaps()
    fit_to_lines(kernel, objective.likelihood.values)
    choose_polynomials(kernel, objective.likelihood)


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
        self.likelihood = NoiseFreeLikelihood(regression.data.grid.layout, regression.grid_residuals())
        self.fill_gaps()

    @torch.no_grad()
    def fill_gaps(self) -> None:
        if self.likelihood.gaps is not None:
            self.likelihood.fill_gaps(self.likelihood.covariance(*self._arguments()))

    @property
    def rounding(self) -> Tensor:
        """As a share of the data's variance."""
        return _LEAST_ROUNDING + 1 / (torch.exp(-self.raw_rounding[0].clamp(-200, 200)) + 1 / self._ceiling)

    def _arguments(self) -> tuple[Tensor, Tensor, Tensor]:
        kernel = self._regression.kernel
        function = kernel.uncalibrated()
        return function.base, function.variances, self.rounding * kernel.output_scale**2

    def __call__(self) -> tuple[Tensor, float, SolverInfo]:
        return self._regression.standardised(self.likelihood(*self._arguments())), 0.0, _INFO

    @torch.no_grad()
    def finds_no_noise(self) -> bool:
        if self.rounding <= recipes.NOISE_FLOOR:
            return True
        with_noise = self()[0]
        ceiling, self._ceiling = self._ceiling, recipes.NOISE_FLOOR
        if (with_noise - self()[0]) * self.likelihood.count < _EVIDENCE:
            return True
        self._ceiling = ceiling
        return False


@torch.no_grad()
def _settle(regression: Regression, objective: _Objective | None, is_noise_free: bool, before: list[Tensor]) -> None:
    kernel, likelihood = regression.kernel, regression.likelihood
    kernel.is_noise_free.fill_(is_noise_free)
    if not is_noise_free:
        kernel.polynomial_gains.zero_()
    if is_noise_free and objective is not None:
        kernel.rounding.copy_(objective.rounding)
        recipes.remove_noise(likelihood)
    elif regression.data.grid.layout.is_cut_grid or objective is None:
        # The fit with noise centres the kernel, for which these values are no better than the old ones.
        for parameter, value in zip(kernel.parameters(), before, strict=True):
            parameter.copy_(value)
    elif _is_learned(regression):
        recipes.restore_noise_floor(likelihood, float(kernel.output_scale))
        likelihood.noise = objective.rounding.clamp(2 * recipes.NOISE_FLOOR, 1.0) * kernel.output_scale**2


def _is_learned(regression: Regression) -> bool:
    return any(parameter.requires_grad for parameter in regression.likelihood.parameters())


def _is_below_floor(regression: Regression, variance: float) -> bool:
    # A known noise is raised to the floor, and comes back from its logarithm a little above it.
    return variance <= 1.001 * recipes.NOISE_FLOOR * float(regression.kernel.output_scale) ** 2
