"""Pieces that keep stock GPyTorch models on the intended path, and tell which one that is."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._solvers.system import SolverInfo
from .additive import CutsAdditiveKernel
from .operators.cuts import CutsLinearOperator
from .operators.noisy import NoisyCutsOperator
from .strategy import CutsPredictionStrategy, observed_rows


def log_likelihood(covariance: NoisyCutsOperator, residuals: Tensor) -> Tensor:
    quadratic, logdet = covariance.inv_quad_logdet(residuals[..., None], logdet=True)
    return -0.5 * (quadratic + logdet + residuals.shape[-1] * math.log(2 * math.pi))


class StructuredNormal(MultivariateNormal):
    """A normal distribution whose density uses the structured solver even where fast_computations is off."""

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if isinstance(covariance, NoisyCutsOperator):
            return log_likelihood(covariance, value - self.mean)
        return super().log_prob(value)


class CutsMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """`ExactMarginalLogLikelihood` for the two cases in which the stock class bypasses the structured solver.

    Those are NaN targets, which count as missing here, and a process that has imported botorch.
    """

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        output = self.likelihood(function_dist, *params, **kwargs)
        covariance = output.lazy_covariance_matrix.evaluate_kernel()
        if not isinstance(covariance, NoisyCutsOperator):
            return super().forward(function_dist, target, *params, **kwargs)
        observed, residuals = observed_rows(target), target - output.mean
        if not observed.all():
            covariance, residuals = covariance.subset(observed), residuals[..., observed]
        return self._add_other_terms(log_likelihood(covariance, residuals), params) / len(observed)


@contextmanager
def paper_settings(max_iterations: int = 5000, lanczos_steps: int = 300) -> Iterator[None]:
    """The paper's settings for solver="gpytorch": a rank-10 preconditioner, 35 probes and a CG tolerance of 1e-3.

    Args:
        max_iterations: the most CG steps.
        lanczos_steps: CG steps that enter the log-determinant. CG takes at least that many.
    """
    with (
        settings.fast_computations(True, True, True),
        settings.max_cholesky_size(0),
        settings.min_preconditioning_size(0),
        settings.max_preconditioner_size(10),
        settings.num_trace_samples(35),
        settings.cg_tolerance(1e-3),
        settings.eval_cg_tolerance(1e-3),
        settings.max_cg_iterations(max_iterations),
        settings.max_lanczos_quadrature_iterations(min(lanczos_steps, max_iterations)),
    ):
        yield


@torch.no_grad()
def solver_info(subject: ExactGP | LinearOperator) -> SolverInfo:
    """Which solver an ExactGP, or a covariance with its noise, uses. It factorises if that is still to do."""
    kernels, observed = [], None
    if hasattr(subject, "_training_covariance"):
        subject = subject._training_covariance()
    elif isinstance(subject, ExactGP):
        kernels = [module for module in subject.modules() if isinstance(module, CutsAdditiveKernel)]
        for kernel in kernels:
            kernel._expects_training_set = True
        observed, prior = observed_rows(subject.train_targets), subject.forward(*subject.train_inputs)
        subject = subject.likelihood(prior, *subject.train_inputs).lazy_covariance_matrix
    elif not isinstance(subject, LinearOperator):
        raise TypeError(f"Expected an ExactGP or a LinearOperator; got a {type(subject).__name__}.")
    covariance = subject.evaluate_kernel()
    if isinstance(covariance, NoisyCutsOperator):
        covariance = covariance if observed is None or observed.all() else covariance.subset(observed)
        info = covariance.system((0,) * covariance.batch_dim).info()
        if kernels and settings.fast_computations.log_prob.off() and not isinstance(prior, StructuredNormal):
            note = "; fast_computations is off, so only CutsMarginalLogLikelihood reaches this solver in training"
            return replace(info, detail=info.detail + note)
        return info
    if _has_fast_product(covariance):
        return SolverInfo("gpytorch", 'the fast product under the library\'s solvers: solver="gpytorch", or a sum')
    return SolverInfo(
        "dense", " ".join(kernel._placer.cause for kernel in kernels) or "no CutsAdditiveKernel on a grid"
    )


def _has_fast_product(operator: Any) -> bool:
    return isinstance(operator, CutsLinearOperator) or any(map(_has_fast_product, getattr(operator, "linear_ops", [])))


class UncopiedTrainingInputs:
    """For an ExactGP with a `covar_module`: predict without joining the training inputs to each batch of points."""

    covar_module: Any
    forward: Any
    train_targets: Any
    prediction_strategy: Any

    def _get_test_prior_mean_and_covariances(
        self, train_inputs: list[Tensor], test_inputs: list[Tensor], **kwargs: Any
    ) -> tuple[Any, ...]:
        (train_x,), (x,) = train_inputs, test_inputs
        prior = self.forward(x, **kwargs)
        shape = torch.broadcast_shapes(prior.batch_shape, train_x.shape[:-2], self.train_targets.shape[:-1])
        if isinstance(self.prediction_strategy, CutsPredictionStrategy):
            shape = torch.broadcast_shapes(shape, self.prediction_strategy.posterior.batch_shape)
        mean, cross = prior.mean.expand(*shape, -1), self.covar_module(x, train_x).evaluate_kernel()
        return mean, prior.lazy_covariance_matrix, cross, shape, prior.event_shape, MultivariateNormal
