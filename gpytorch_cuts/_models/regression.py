"""One output's data with its kernel, noise and mean: what is fitted, and what predictions are made from."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._contractions.autograd import plain_tensors
from .._data.data import IncompleteGridData
from .._errors import held_complaints
from .._factors.factor import SolverInfo
from .._gpytorch.likelihood import log_likelihood
from .._gpytorch.operators.noisy import NoisyCutsOperator
from .._kernels.function import KernelFunction
from .._operators.operator import added
from .._operators.rows import Rows
from .._posterior.columns import ValueColumns
from .._posterior.posterior import Posterior, condition, posterior_of
from .recipes import StandardisingKernel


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
        return replace(self, count=len(self.data) - self.data.num_extra)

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

    @torch.no_grad()
    def completed_residuals(self) -> Tensor:
        """`grid_residuals`, with the posterior mean where one is missing."""
        values = self.grid_residuals()
        if not self.data.num_missing:
            return values
        return torch.where(values.isnan(), self.on_grid_alone().posterior().mean.on_grid(self.data.grid)[:, 0], values)

    def covariance(self) -> NoisyCutsOperator:
        noise = self.likelihood.noise_covar(shape=torch.Size([len(self.data)]))
        if self.count < len(self.data):
            noise = self._noise_of_first_rows(noise)
        return self.kernel.operator(self.rows, self.extra_x) + noise

    def _noise_of_first_rows(self, noise: Any) -> Any:
        if len(self.likelihood.noise) == 1:
            return self.likelihood.noise_covar(shape=torch.Size([self.count]))
        return type(noise)(self.likelihood.noise[: self.count])

    @property
    def _modules(self) -> tuple[Any, ...]:
        return self.likelihood, self.kernel, self.mean

    def free_parameters(self) -> list[Tensor]:
        return [parameter for module in self._modules for parameter in module.parameters() if parameter.requires_grad]

    def parameters_with_priors(self) -> list[Tensor]:
        """The free ones that a prior which is registered with GPyTorch depends on."""
        parameters = self.free_parameters()
        with torch.enable_grad():
            total = torch.as_tensor(self.log_priors())
        if not total.requires_grad:
            return []
        slopes = torch.autograd.grad(total, parameters, allow_unused=True)
        return [parameter for parameter, slope in zip(parameters, slopes, strict=True) if slope is not None]

    def _tensors(self) -> list[Tensor]:
        return [tensor for module in self._modules for tensor in (*module.parameters(), *module.buffers())]

    def state(self) -> list[Tensor]:
        """A copy of everything that a fit changes."""
        return [tensor.detach().clone() for tensor in self._tensors()]

    def restore(self, state: list[Tensor]) -> None:
        for tensor, value in zip(self._tensors(), state, strict=True):
            tensor.data.copy_(value)

    def standardised(self, log_likelihood_per_row: Tensor, count: int | None = None) -> Tensor:
        """The objective: the log likelihood of the data in units of its spread, plus the log priors."""
        penalty = self.kernel.penalty() / (count or self.count)
        return log_likelihood_per_row + math.log(self.kernel.output_scale) + self.log_priors() - penalty

    def log_priors(self) -> Tensor | float:
        """Of those that are registered with GPyTorch."""
        priors = (prior for module in self._modules for prior in module.named_priors())
        return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in priors)

    def objective(self) -> tuple[Tensor, float, SolverInfo]:
        """Without noise, repeated rows count once, and the extra rows have no share in the gradient."""
        if self.is_noise_free:
            return self._objective_without_noise()
        covariance = self.covariance()
        value = self.standardised(log_likelihood(covariance, self.residuals()) / self.count)
        info = covariance.system().info()
        return value, info.logdet_error / (2 * self.count), info

    def _objective_without_noise(self) -> tuple[Tensor, float, SolverInfo]:
        posterior = self.posterior()
        total = torch.tensor(posterior.log_likelihood(), dtype=torch.float64)
        if torch.is_grad_enabled():
            on_grid = posterior.without_extra_rows()
            by_quadratic = on_grid.factor.operator.coefficient_gradient(on_grid.weights, on_grid.weights)
            gradient = added(by_quadratic, on_grid.factor.logdet_gradient(), -1.0)
            # Terms that are zero, and carry that gradient to the kernel's parameters.
            for parameter, slope in zip(self.kernel.function().operator().parameters, gradient, strict=True):
                total = total + ((parameter - parameter.detach()) * slope).sum() / 2
        return self.standardised(total / posterior.num_observed), 0.0, posterior.info()

    @torch.no_grad()
    def assessment(self) -> tuple[float, SolverInfo, list[str]]:
        """The objective, the solver behind it, and what that has to warn of."""
        with held_complaints() as complaints:
            value, _, info = self.objective()
        return float(value), info, complaints

    @property
    def rounding(self) -> float:
        """The variance that a model from a file of version 2 allows for rounding in values without noise."""
        return self._in_units(self.kernel.rounding)

    def _in_units(self, variance: Tensor) -> float:
        return float(variance * (self.kernel.output_scale * self.kernel.calibration) ** 2)

    def _fixed_function(self) -> KernelFunction:
        """That of a copy of the kernel, so that a posterior in use does not change under later edits."""
        return copy.deepcopy(self.kernel, {id(self.data.grid): self.data.grid}).requires_grad_(False).function()

    @plain_tensors()
    def posterior(self, is_rough: bool = False) -> Posterior:
        """At the present hyperparameters. With `is_rough` it need only be close, which can save time with gradients."""
        function = self._fixed_function()
        if not self.is_noise_free:
            return posterior_of(function, self.covariance().system(), self.residuals(), self.extra_x)
        values = torch.cat([self.grid_residuals(), self.residuals()[self.count - len(self.extra_x) :]])
        jitter = self.rounding + self._in_units(self.kernel.jitter)
        noise = torch.zeros_like(values)
        noise[len(self.data.grid) :] = jitter
        return condition(ValueColumns(function, self.extra_x), values, noise, jitter=jitter, rounding=self.rounding)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name in self.__dataclass_fields__}
