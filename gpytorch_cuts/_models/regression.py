"""One output's data with its kernel, noise and mean: what is fitted, and what predictions are made from."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import plain_tensors
from .._data.data import IncompleteGridData
from .._gpytorch.likelihood import log_likelihood
from .._gpytorch.operators.noisy import NoisyCutsOperator
from .._kernels.function import KernelFunction
from .._posterior.choice import posterior_of
from .._posterior.grid import GridPosterior
from .._posterior.noise_free import NoiseFreePosterior
from .._solvers.problem import Rows
from .._solvers.solver import SolverInfo
from .._solvers.triangular.likelihood import NoiseFreeLikelihood
from .._solvers.triangular.solver import describe
from .recipes import StandardisingKernel

AnyPosterior = GridPosterior | NoiseFreePosterior
#: The first filling starts from zeros and loses digits, which the second restores.
_FILLINGS = 2


@dataclass
class Regression:
    """The modules are the model's own, so their parameters are live. `count` rows of the data are used: all of them,
    or those on the grid, which come first.
    """

    data: IncompleteGridData
    kernel: StandardisingKernel
    likelihood: Any
    mean: Any
    count: int

    def on_grid_alone(self) -> "Regression":
        if self.count == len(self.data) - self.data.num_extra:
            return self
        return Regression(self.data, self.kernel, self.likelihood, self.mean, len(self.data) - self.data.num_extra)

    @property
    def extra_x(self) -> Tensor:
        return self.data.extra_x[: self.count - len(self.data) + self.data.num_extra]

    @property
    def is_noise_free(self) -> bool:
        return bool(self.likelihood.noise.max() == 0)

    @cached_property
    @plain_tensors()
    def rows(self) -> Rows:
        grid = self.data.grid
        return Rows(grid.layout, grid.mirror, None if self.data.is_plain else self.data.positions[: self.count])

    def residuals(self) -> Tensor:
        return self.data.train_y[: self.count] - self.mean.constant

    def grid_residuals(self) -> Tensor:
        """One per grid point: NaN where it is missing, and repeats averaged."""
        return self.data.y - self.mean.constant.detach()

    def covariance(self) -> NoisyCutsOperator:
        noise = self.likelihood.noise_covar(shape=torch.Size([len(self.data)]))
        if self.count < len(self.data):
            noise = self._noise_of_first_rows(noise)
        return self.kernel.operator(self.rows, self.extra_x) + noise

    def _noise_of_first_rows(self, noise: Any) -> Any:
        if len(self.likelihood.noise) == 1:
            return self.likelihood.noise_covar(shape=torch.Size([self.count]))
        return type(noise)(self.likelihood.noise[: self.count])

    def free_parameters(self) -> list[Tensor]:
        modules = self.likelihood, self.kernel, self.mean
        return [parameter for module in modules for parameter in module.parameters() if parameter.requires_grad]

    def standardised(self, log_likelihood_per_row: Tensor) -> Tensor:
        """The objective: the log likelihood of the data in units of its spread, plus the log priors."""
        priors = (prior for module in (self.likelihood, self.kernel, self.mean) for prior in module.named_priors())
        log_priors = sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in priors)
        penalty = self.kernel.penalty() / self.count
        return log_likelihood_per_row + math.log(self.kernel.output_scale) + log_priors - penalty

    def objective(self) -> tuple[Tensor, float, SolverInfo]:
        covariance = self.covariance()
        value = self.standardised(log_likelihood(covariance, self.residuals()) / self.count)
        info = covariance.system().info()
        return value, info.logdet_error / (2 * self.count), info

    @plain_tensors()
    def posterior(self) -> AnyPosterior:
        # A copy, so that a posterior in use does not change under later edits to the kernel.
        function = copy.deepcopy(self.kernel, {id(self.data.grid): self.data.grid}).requires_grad_(False).function()
        if not self.is_noise_free:
            return posterior_of(function, self.covariance().system(), self.residuals(), self.extra_x)
        likelihood, covariance, coefficients = self.interpolate(function)
        extra_y = self.residuals()[self.count - len(self.extra_x) :] if len(self.extra_x) else coefficients[:0, 0]
        return NoiseFreePosterior(function, covariance, coefficients, self.extra_x, extra_y)

    def interpolate(self, function: KernelFunction) -> tuple[NoiseFreeLikelihood, Any, Tensor]:
        """The grid's values without noise: their likelihood, its factorisation, and their Newton coefficients."""
        if function.kind != "anchored":
            raise ValueError("The noise is zero, but the model was not fitted as noise-free. Give it a positive noise.")
        likelihood = NoiseFreeLikelihood(function.layout, self.grid_residuals())
        rounding = self.kernel.rounding * (self.kernel.output_scale * self.kernel.calibration) ** 2
        covariance = likelihood.covariance(function.base, function.variances, rounding)
        for _ in range(_FILLINGS):
            likelihood.fill_gaps(covariance)
        return likelihood, covariance, covariance.coefficients(likelihood.increments)

    @plain_tensors()
    def solver_info(self) -> SolverInfo:
        if not self.is_noise_free:
            return self.covariance().system().info()
        likelihood, covariance, coefficients = self.interpolate(self.kernel.function())
        return describe(covariance, likelihood.residual(covariance, coefficients), len(self.extra_x))

    def scatter(self) -> float:
        """The largest squared difference between a row and the mean of the rows at its point."""
        on_grid = self.on_grid_alone()
        if on_grid.count + self.data.num_missing == len(self.data.grid):
            return 0.0
        means = self.data.y.numpy()[self.data.positions[: on_grid.count]]
        return float(np.square(self.data.train_y.numpy()[: on_grid.count] - means).max())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "rows"}
