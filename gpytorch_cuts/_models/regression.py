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
from .._errors import held_complaints
from .._gpytorch.likelihood import log_likelihood
from .._gpytorch.operators.noisy import NoisyCutsOperator
from .._posterior.choice import AnyPosterior, posterior_of
from .._posterior.gradients import GradientPosterior
from .._posterior.noise_free import NoiseFreePosterior
from .._posterior.numbers import Numbers
from .._solvers.problem import Rows
from .._solvers.solver import SolverInfo
from .gradient_rows import GradientRows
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

    @cached_property
    @plain_tensors()
    def _gradient_rows(self) -> GradientRows:
        return GradientRows(self.data)

    def residual_table(self) -> Tensor:
        """The `GradientRows.table` of data with gradients, less the mean."""
        table = self._gradient_rows.table.clone()
        table[:, 0] -= self.mean.constant.detach()
        return table

    def noise_table(self, of_slopes: Tensor | None = None) -> Tensor:
        """The variances of that table, for the model's own noise of the slopes unless another is given."""
        if self.is_noise_free:
            return torch.zeros_like(self._gradient_rows.table)
        slopes = self.likelihood.slopes
        of_slopes = slopes.of_rows(slopes.variances if of_slopes is None else of_slopes)
        return self._gradient_rows.noise(self.likelihood.noise, of_slopes)

    def numbers(self, with_extra: bool) -> tuple[Numbers, np.ndarray]:
        """The values and slopes, and their rows in that table."""
        part, extra_x = self._gradient_rows.whole, self.extra_x if with_extra else self.extra_x[:0]
        rows = np.append(part.rows, len(part.rows) + np.arange(len(extra_x)))
        return Numbers(part.structure, part.nodes, self.residual_table()[rows], extra_x), rows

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
        if self.data.has_gradients:
            return self._objective_with_gradients()
        if self.is_noise_free:
            return self._objective_without_noise()
        covariance = self.covariance()
        value = self.standardised(log_likelihood(covariance, self.residuals()) / self.count)
        info = covariance.system().info()
        return value, info.logdet_error / (2 * self.count), info

    def _objective_with_gradients(self) -> tuple[Tensor, float, SolverInfo]:
        """Per value or slope, with repeated rows counted once. It has no gradient."""
        posterior = self.posterior()
        assert isinstance(posterior, GradientPosterior)
        counts = (~posterior.numbers.table.isnan()).sum(0).double()
        total = posterior.log_likelihood() - counts[1:] @ self.kernel.input_scale.log()
        count, info = int(counts.sum()), posterior.info()
        return self.standardised(total / count, count), info.logdet_error / (2 * count), info

    def _objective_without_noise(self) -> tuple[Tensor, float, SolverInfo]:
        function, posterior = self.kernel.function(), self.posterior()
        assert isinstance(posterior, NoiseFreePosterior)
        likelihood = posterior.likelihood
        total = likelihood.count * likelihood(function.base, function.variances, self._in_units(self.kernel.rounding))
        total = total + posterior.extra_log_likelihood()
        return self.standardised(total / (likelihood.count + len(self.extra_x))), 0.0, posterior.info()

    @torch.no_grad()
    def assessment(self) -> tuple[float, SolverInfo, list[str]]:
        """The objective, the solver behind it, and what that has to warn of."""
        with held_complaints() as complaints:
            value, _, info = self.objective()
        return float(value), info, complaints

    def _in_units(self, variance: Tensor) -> Tensor:
        return variance * (self.kernel.output_scale * self.kernel.calibration) ** 2

    @plain_tensors()
    def posterior(self, method: str | None = None) -> AnyPosterior:
        """With gradients, `method` may replace the kernel's solver."""
        # A copy, so that a posterior in use does not change under later edits to the kernel.
        function = copy.deepcopy(self.kernel, {id(self.data.grid): self.data.grid}).requires_grad_(False).function()
        if self.data.has_gradients:
            numbers, rows = self.numbers(with_extra=True)
            noise, jitter = self.noise_table()[rows], float(self._in_units(self.kernel.jitter))
            return GradientPosterior(function, numbers, noise, method or self.kernel.solver, jitter)
        if not self.is_noise_free:
            return posterior_of(function, self.covariance().system(), self.residuals(), self.extra_x)
        extra_y = self.residuals()[self.count - len(self.extra_x) :]
        rounding, jitter = (float(self._in_units(part)) for part in (self.kernel.rounding, self.kernel.jitter))
        return NoiseFreePosterior(function, self.grid_residuals(), self.extra_x, extra_y, rounding, jitter)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name in self.__dataclass_fields__}
