"""The prediction strategy that GPyTorch's ExactGP uses with our kernel."""

import copy
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import DenseLinearOperator, LinearOperator, ZeroLinearOperator
from torch import Tensor

from .._kernels.function import KernelFunction
from .._posterior.batch import BatchPosterior, ConditionedPosterior, Posterior, member_numbers
from .._posterior.grid import GridPosterior
from .operators.base import check_dense
from .operators.block import BlockOperator
from .operators.noisy import NoisyCutsOperator
from .operators.posterior import PosteriorOperator

#: Joint covariances of up to this many points are computed at once, as BoTorch will want all of them.
_EAGER_POINTS = 64


def observed_rows(targets: Tensor) -> Tensor:
    """The rows that no member of the batch lacks, as in GPyTorch's "mask" policy."""
    return ~targets.isnan().reshape(-1, targets.shape[-1]).any(0).cpu()


class CutsPredictionStrategy(DefaultPredictionStrategy):
    """Exact means and covariances from the structured solver, whatever `fast_pred_var` says. NaN is missing."""

    def __init__(
        self,
        train_inputs: Any,
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Any,
        kernel: Any,
        covariance: NoisyCutsOperator,
    ) -> None:
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self._kernel, self._observed = kernel, observed_rows(self.train_labels)
        x = covariance._linear_op.source.x
        self._residuals = self.train_labels.double() - train_prior_dist.mean.double()
        if not self._observed.all():
            covariance, x = covariance.subset(self._observed), x[self._observed]
            self._residuals = self._residuals[..., self._observed]
        self._covariance, self._is_fantasy = covariance, False
        with torch.no_grad():
            self.posterior: Posterior = self._condition(kernel.function(), x[covariance._linear_op._rows.extra])

    def _condition(self, function: KernelFunction, extra_x: Tensor) -> BatchPosterior:
        shape = torch.broadcast_shapes(self._covariance.batch_shape, self._residuals.shape[:-1])
        covariance, residuals = self._covariance._expand_batch(shape), self._residuals.detach().cpu().expand(*shape, -1)
        kernels, members = member_numbers(self._kernel.batch_shape, shape), []
        for index in np.ndindex(*shape):
            one = function.member(int(kernels[index]), float(covariance._linear_op.scale[index]))
            members.append(GridPosterior(one, covariance.system(index), residuals[index], extra_x.cpu().double()))
        return BatchPosterior(members, shape)

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        if settings.detach_test_caches.off() and torch.is_grad_enabled() and not self._is_fantasy:
            return self._attached_prediction(test_mean, test_test_covar, test_train_covar)
        x = test_train_covar.x1 if isinstance(test_train_covar, BlockOperator) else test_train_covar.source.x
        shape = torch.broadcast_shapes(self.posterior.batch_shape, x.shape[:-2], test_mean.shape[:-1])
        members = member_numbers(self.posterior.batch_shape, shape)
        covariance = PosteriorOperator(x.expand(*shape, -1, -1), members.double(), self.posterior)
        mean = test_mean + self.posterior.mean(*covariance._flat()).view(*shape, x.shape[-2]).to(test_mean)
        if settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*covariance.shape, dtype=x.dtype, device=x.device)
        if x.shape[-2] <= _EAGER_POINTS and (shape or x.requires_grad):
            return mean, DenseLinearOperator(covariance.to_dense())
        return mean, covariance

    def _attached_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        """The textbook formulas, which keep the gradients with respect to hyperparameters and training data."""
        check_dense(test_train_covar.shape, "With detach_test_caches off, predict fewer points at once.")
        cross = test_train_covar.to_dense()[..., self._observed]
        solved = self._covariance.solve(cross.mT)
        mean = test_mean + (self._residuals.to(solved)[..., None, :] @ solved)[..., 0, :]
        return mean, DenseLinearOperator(test_test_covar.to_dense() - cross @ solved)

    def conditioned(self, x: Tensor, residuals: Tensor, noise: Tensor) -> "CutsPredictionStrategy":
        """This strategy after more observations, at points as the kernel sees them. Nothing of size N is copied."""
        new = copy.copy(self)
        arguments = (part.to("cpu", torch.float64) for part in (x, residuals, noise))
        new.posterior, new._is_fantasy = ConditionedPosterior(self.posterior, *arguments), True
        return new

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> DefaultPredictionStrategy:
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        x = full_output.lazy_covariance_matrix.x1[..., self.num_train :, :]
        if full_targets.shape[:-1] == self.train_labels.shape[:-1] and not (x.requires_grad or targets.requires_grad):
            return self._kernel.prediction_strategy(full_inputs, full_output, full_targets, likelihood)
        mean = full_output.mean[..., self.num_train :]
        noise = likelihood._shaped_noise_covar(mean.shape, inputs, **kwargs).diagonal(dim1=-1, dim2=-2)
        new = self.conditioned(x, targets - mean, noise)
        new.likelihood, new.train_labels, new._train_shape = likelihood, full_targets, full_output.event_shape
        return new
