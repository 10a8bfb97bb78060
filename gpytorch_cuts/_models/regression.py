"""One output's data with its kernel, noise and mean: what is fitted, and what predictions are made from."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import ConstantDiagLinearOperator
from torch import Tensor

from .._contractions.autograd import plain_tensors, with_gradients
from .._data.data import IncompleteGridData
from .._errors import held_complaints
from .._factors.factor import SolverInfo
from .._gpytorch.likelihood import log_likelihood
from .._gpytorch.operators.noisy import NoisyCutsOperator
from .._gpytorch.strategy import posterior_under
from .._gpytorch.sums import sum_operator
from .._kernels.function import KernelFunction
from .._kernels.parts import SumFunction
from .._operators.operator import added
from .._operators.rows import Rows
from .._posterior.columns import ValueColumns
from .._posterior.posterior import Posterior, condition, posterior_of, posterior_on_grid
from .recipes import NUGGET, AdaptiveKernel, StandardisingKernel
from .table import Table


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
    def work(self) -> float:
        """About the simple operations in a pass over the rows, or over the extra rows' covariances with them."""
        return self.count * (1 + len(self.data.extra_x))

    @property
    def is_noise_free(self) -> bool:
        return bool(self.likelihood.noise.max() == 0)

    @property
    def _is_matern(self) -> bool:
        return isinstance(self.kernel, AdaptiveKernel) and self.kernel.matern.is_in_use

    @property
    def is_interpolating(self) -> bool:
        """Whether the triangular solver takes it. A Matérn form without noise is solved with a jitter instead."""
        return self.is_noise_free and not self._is_matern

    @property
    def solved_noise(self) -> Tensor:
        """One variance or one for each row, for a regression that is not interpolating."""
        return self.likelihood.noise + self._in_units(self.kernel.jitter) * self.is_noise_free

    @cached_property
    def table(self) -> Table:
        return Table(self.data)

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
        if self._is_matern and self.is_noise_free:
            noise = ConstantDiagLinearOperator(self.solved_noise, self.count)
        if self._is_solved_by_terms:
            return sum_operator(self.kernel, self.table.placement, self.table.x, self.table.x) + noise
        return self.kernel.operator(self.rows, self.extra_x) + noise

    @property
    def _is_solved_by_terms(self) -> bool:
        return self._is_matern and self.kernel.is_solved_by_terms(self.table.placement)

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
        if self.is_judged_by_its_posterior:
            return self._objective_of(self.posterior())
        covariance = self.covariance()
        value = self.standardised(log_likelihood(covariance, self.residuals()) / self.count)
        info = covariance.system().info()
        return value, info.logdet_error / (2 * self.count), info

    @property
    def is_judged_by_its_posterior(self) -> bool:
        """Whether the objective comes from that, and not from a GPyTorch operator."""
        return self.is_interpolating

    def _objective_of(self, posterior: Posterior) -> tuple[Tensor, float, SolverInfo]:
        total = torch.tensor(posterior.log_likelihood(), dtype=torch.float64)
        if torch.is_grad_enabled():
            on_grid = posterior.without_extra_rows()
            by_quadratic = on_grid.factor.operator.coefficient_gradient(on_grid.weights, on_grid.weights)
            gradient = added(by_quadratic, on_grid.factor.logdet_gradient(), -1.0)
            total = with_gradients(total, self.kernel.function().operator().parameters, (one / 2 for one in gradient))
        return self.standardised(total / posterior.num_observed), 0.0, posterior.info()

    @torch.no_grad()
    def assessment(self, posterior: Posterior) -> tuple[float, SolverInfo, list[str]]:
        """The objective, the solver behind it, and what that has to warn of, given the present posterior."""
        with held_complaints() as complaints:
            value, _, info = self._objective_of(posterior) if self.is_judged_by_its_posterior else self.objective()
        return float(value), info, complaints

    @property
    def rounding(self) -> float:
        """The variance that a model from a file of version 2 allows for rounding in values without noise."""
        return self._in_units(self.kernel.rounding)

    def _in_units(self, variance: Tensor) -> float:
        return float(variance * (self.kernel.output_scale * self.kernel.calibration) ** 2)

    def _fixed_function(self, is_brief: bool) -> KernelFunction:
        """That of a copy of the kernel, so that a posterior in use does not change under later edits."""
        if is_brief:
            return self.kernel.function()
        return copy.deepcopy(self.kernel, {id(self.data.grid): self.data.grid}).requires_grad_(False).function()

    @plain_tensors()
    def posterior(self, is_rough: bool = False) -> Posterior:
        """At the present hyperparameters.

        With `is_rough` it is for a step of a fit: it need only be close, and lasts only until the kernel changes.
        """
        if self._is_solved_by_terms:
            with torch.no_grad():
                return posterior_under(self.covariance(), self.residuals())
        function = self._fixed_function(is_rough)
        if not self.is_interpolating:
            return posterior_of(function, self.covariance().system(), self.residuals(), self.extra_x)
        values = torch.cat([self.grid_residuals(), self.residuals()[self.count - len(self.extra_x) :]])
        jitter = self.rounding + self._in_units(self.kernel.jitter)
        noise = torch.zeros_like(values)
        noise[len(self.data.grid) :] = jitter
        return condition(ValueColumns(function, self.extra_x), values, noise, jitter=jitter, rounding=self.rounding)

    def on_the_grid(self, posterior: Posterior) -> Posterior:
        """Itself, or for a sum of terms the Matérn product that interpolates its mean on the grid."""
        if not isinstance(posterior.function, SumFunction):
            return posterior
        grid, kernel = self.data.grid, self.kernel
        values = posterior.mean.on_grid(grid)[:, 0]
        return posterior_on_grid(replace(kernel.matern_product(grid), nugget=NUGGET), values, 0.0)

    def misses(self, posterior: Posterior) -> Tensor:
        """Each row's value less the posterior mean there."""
        means = torch.cat([posterior.mean.on_grid(self.data.grid), posterior.mean_at(self.extra_x)])
        return self.residuals() - self.rows.distribute(means)[:, 0]

    def precision_without_noise(self, posterior: Posterior) -> tuple[Tensor, Tensor]:
        """P y and the diagonal of P, the inverse covariance of an interpolating regression's rows."""
        rows, factor = self.rows, posterior.factor
        weights = rows.distribute(factor.operator.to_point_weights(posterior.weights)[:, 0])
        diagonal = rows.distribute(factor.inverse_diagonal())
        if rows.is_plain:
            return weights, diagonal
        # A repeated row is known from its twin, to within the rounding.
        is_repeated = rows.distribute(rows.collect(torch.ones_like(weights)) > 1)
        return weights.masked_fill(is_repeated, 0.0), diagonal.masked_fill(is_repeated, 1 / max(self.rounding, 1e-300))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name in self.__dataclass_fields__}
