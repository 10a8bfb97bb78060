"""The prediction strategies that an ExactGP uses with our kernels."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import DenseLinearOperator, LinearOperator, ZeroLinearOperator
from torch import Tensor, nn

from .._contractions.autograd import plain_tensors
from .._errors import FallbackWarning
from .._factors.system import System
from .._hooks import require_hooks
from .._posterior.batch import Batch, FantasyBatch, PosteriorBatch, member_numbers
from .._posterior.bounds import Bounds, rounding_of_sum
from .._posterior.posterior import Posterior, posterior_with
from .contexts import outside_inference, training_set
from .operators.base import CHOLESKY_SIZE, check_dense
from .operators.noisy import NoisyCutsOperator
from .operators.posterior import FEW_POINTS, PosteriorOperator
from .operators.tasks import TaskPosteriorOperator
from .placement import shared_rows
from .snapshot import Snapshot
from .source import Origin
from .structure import evaluated, kernels_in, own_diagonal, points_of, structured
from .tasks import TaskCovariance

require_hooks(DefaultPredictionStrategy, "exact_prediction", "get_fantasy_strategy", "num_train")

_CURES = (
    "For a sum or a product of kernels, wrap the whole: `covar_module = CutsKernel(covar_module)`. Otherwise derive "
    "the model from CutsExactGP; gpytorch_cuts.solver_info tells why."
)


def observed_rows(targets: Tensor) -> Tensor:
    """The rows that no member of the batch lacks, as in GPyTorch's "mask" policy."""
    return ~targets.isnan().reshape(-1, targets.shape[-1]).any(0).cpu()


def with_evaluated_tasks(prior: MultivariateNormal) -> MultivariateNormal:
    """The prior, evaluated here if a multitask likelihood would do it under a flipped setting."""
    if not isinstance(prior, MultitaskMultivariateNormal):
        return prior
    return type(prior)(prior.mean, evaluated(prior.lazy_covariance_matrix), interleaved=prior._interleaved)


def noisy_covariance(prior: MultivariateNormal, likelihood: Any, train_inputs: Any) -> LinearOperator:
    """The evaluated covariance of the training targets."""
    with training_set():
        return evaluated(likelihood(with_evaluated_tasks(prior), train_inputs).lazy_covariance_matrix)


@outside_inference()
def choose_strategy(
    train_inputs: Any, prior: MultivariateNormal, labels: Tensor, likelihood: Any, watched: Sequence[nn.Module] = ()
) -> DefaultPredictionStrategy:
    """The exact strategy if the covariance has the structure for it, else the library's, with a warning.

    The exact one is renewed whenever a value in the `watched` modules has changed.
    """
    covariance = structured(noisy_covariance(prior, likelihood, train_inputs))
    arguments = train_inputs, prior, labels, likelihood
    if isinstance(covariance, NoisyCutsOperator) and getattr(covariance._linear_op, "source", None):
        return CutsPredictionStrategy(*arguments, covariance, watched)
    if isinstance(covariance, TaskCovariance) and not labels.isnan().any():
        return TaskPredictionStrategy(*arguments, covariance, watched)
    ours = [kernel for kernel in kernels_in(prior.lazy_covariance_matrix) if hasattr(kernel, "fallback_cause")]
    if prior.event_shape.numel() > CHOLESKY_SIZE and any(kernel.solver != "gpytorch" for kernel in ours):
        cause = " ".join(kernel.fallback_cause for kernel in ours).strip() or _CURES
        warnings.warn(f"Predictions fall back to GPyTorch's own methods. {cause}", FallbackWarning, stacklevel=2)
    return DefaultPredictionStrategy(*arguments)


def wants_attached() -> bool:
    """Whether predictions are to have gradients with respect to hyperparameters and training data."""
    return settings.detach_test_caches.off() and torch.is_grad_enabled()


class CutsPredictionStrategy(DefaultPredictionStrategy):
    """Exact means and covariances. Under `fast_pred_var`, a variance that would take an iteration is an upper bound."""

    def __init__(
        self,
        train_inputs: Any,
        prior: MultivariateNormal,
        labels: Tensor,
        likelihood: Any,
        covariance: Any,
        watched: Sequence[nn.Module],
    ) -> None:
        super().__init__(train_inputs, with_evaluated_tasks(prior), labels, likelihood)
        self._arguments = train_inputs, prior, labels, likelihood
        self._has_graph = torch.is_grad_enabled()
        self._observed = observed_rows(self.train_labels)
        #: Observations that were added to `_base` by `conditioned`: points, residuals and noise.
        self._added: tuple[Tensor, ...] = ()
        self._watched = watched
        self._snapshot = Snapshot(watched)
        with plain_tensors():
            self._base = self._condition(covariance, self.train_labels.double() - prior.loc.double())
        self.posterior: Batch = self._base

    def __reduce__(self) -> tuple[Any, ...]:
        # A cache, which holds closures. Pickling drops it, as deepcopy does, and the next prediction makes another.
        return type(None), ()

    @property
    def is_conditioned(self) -> bool:
        """Whether this strategy holds observations that its training covariance lacks."""
        return bool(self._added)

    @property
    def systems(self) -> list[System]:
        """The factorised training covariances, one per member of the batch."""
        return [member.system for member in self._base.members if member.system is not None]

    def _condition(self, covariance: Any, residuals: Tensor) -> PosteriorBatch:
        origin = covariance._linear_op.source
        kernels = member_numbers(origin.kernel.batch_shape, origin.kernel.batch_shape)
        x = origin.x
        if not self._observed.all():
            covariance = covariance.subset(self._observed)
            residuals = residuals[..., self._observed]
            x = x[self._observed]
        return _posteriors(replace(origin, x=x), kernels, covariance, residuals)

    @outside_inference()
    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        if wants_attached() and not self.is_conditioned:
            return self._attached_prediction(test_mean, test_test_covar, test_train_covar)
        if not self.is_conditioned and self._snapshot.differs_from(self._watched):
            self.__dict__ = choose_strategy(*self._arguments, self._watched).__dict__
        return self.predict(test_mean, points_of(test_train_covar))

    @outside_inference()
    def predict(self, prior_mean: Tensor, x: Tensor) -> tuple[Tensor, LinearOperator]:
        """The posterior at points as the kernel sees them. It has gradients with respect to these two alone."""
        if torch.jit.is_tracing():
            raise NotImplementedError(
                "torch.jit.trace cannot follow the structured solver's compiled loops, and would record these "
                "predictions as constants. Save the model's state_dict instead."
            )
        shape = torch.broadcast_shapes(self.posterior.batch_shape, x.shape[:-2], prior_mean.shape[:-1])
        members = member_numbers(self.posterior.batch_shape, shape)
        posterior = self.posterior
        if is_quick := settings.fast_pred_var.on() and not self.is_conditioned and self._base.iterates:
            posterior = PosteriorBatch(self._base.members, self._base.batch_shape, is_quick=True)
        covariance = PosteriorOperator(x.expand(*shape, -1, -1), members.double(), posterior)
        mean = prior_mean + self.posterior.mean(*covariance._flat()).view(*shape, x.shape[-2]).to(prior_mean)
        if settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*covariance.shape, dtype=x.dtype, device=x.device)
        # BoTorch will want all of a small joint covariance.
        if x.shape[-2] <= FEW_POINTS and (shape or x.requires_grad) and not is_quick:
            return mean, DenseLinearOperator(covariance.to_dense())
        return mean, covariance

    def _attached_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        """The textbook formulas, which keep the gradients with respect to hyperparameters and training data."""
        check_dense(test_train_covar.shape, "With detach_test_caches off, predict fewer points at once.")
        train_inputs, prior, labels, likelihood = self._arguments
        if test_mean.requires_grad and not self._has_graph:
            raise RuntimeError(
                "This model first predicted without gradients, so its mean at the training inputs has none. Call "
                "model.train().eval() before you predict with detach_test_caches off, or use CutsExactGP."
            )
        covariance: Any = structured(noisy_covariance(prior, likelihood, train_inputs))
        if covariance is None:
            raise RuntimeError("These training inputs cannot have gradients on a grid; solver_info tells why.")
        residuals = labels.reshape(self.train_labels.shape) - prior.loc
        cross = test_train_covar.to_dense()
        if not self._observed.all():
            covariance = covariance.subset(self._observed)
            residuals = residuals[..., self._observed]
            cross = cross[..., self._observed]
        solved = covariance.solve(cross.mT)
        mean = test_mean + (residuals.to(solved)[..., None, :] @ solved)[..., 0, :]
        before, rounding = test_test_covar.to_dense(), rounding_of_sum(self.num_train, solved.dtype)
        return mean, DenseLinearOperator(Bounds(rounding, 0.0).covariances(before, cross @ solved))

    @outside_inference()
    def conditioned(self, x: Tensor, residuals: Tensor, noise: Tensor) -> "CutsPredictionStrategy":
        """This strategy after more observations, at points as the kernel sees them. Nothing of size N is copied."""
        noise = noise.expand(*noise.shape[:-1], x.shape[-2])
        added = tuple(part.to("cpu", torch.float64, copy=True) for part in (x, residuals, noise))
        # All additions go onto the base together, since the cost of nested posteriors triples with each level.
        if self._added:
            added = tuple(map(_joined, self._added, added, (-2, -1, -1)))
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        new.posterior = FantasyBatch(self._base, *added)
        new._added = added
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
        x = points_of(full_output.lazy_covariance_matrix)[..., self.num_train :, :]
        is_plain = full_targets.shape[:-1] == self.train_labels.shape[:-1] and shared_rows(x) is not None
        if is_plain and not (self.is_conditioned or x.requires_grad or targets.requires_grad):
            return choose_strategy(full_inputs, full_output, full_targets, likelihood)
        mean = full_output.mean[..., self.num_train :]
        noise = likelihood._shaped_noise_covar(mean.shape, inputs, **kwargs).diagonal(dim1=-1, dim2=-2)
        if (diagonal := own_diagonal(full_output.lazy_covariance_matrix)) is not None:
            noise = noise + diagonal._diagonal()[..., self.num_train :]
        new = self.conditioned(x, targets - mean, noise)
        new.likelihood = likelihood
        new.train_labels = full_targets
        new._train_shape = full_output.event_shape
        return new


class TaskPredictionStrategy(CutsPredictionStrategy):
    """The same for several tasks. `posterior` is that of the independent outputs, along its last batch dimension."""

    def _condition(self, covariance: TaskCovariance, residuals: Tensor) -> PosteriorBatch:
        origin = covariance.kernel.source
        kernels = member_numbers(origin.kernel.batch_shape, origin.kernel.batch_shape)
        self._is_shared = covariance.is_shared
        self._mixing = torch.linalg.inv(covariance.rotation)
        rotated = covariance.rotated(residuals[..., None])[..., 0]
        return _posteriors(origin, kernels[..., None] if self._is_shared else kernels, covariance.independent, rotated)

    @outside_inference()
    def predict(self, prior_mean: Tensor, x: Tensor) -> tuple[Tensor, LinearOperator]:
        zeros = prior_mean.new_zeros(*prior_mean.shape[:-1], 1, x.shape[-2])
        means, independent = super().predict(zeros, x.unsqueeze(-3) if self._is_shared else x)
        mixing = self._mixing.to(means).expand(*means.shape[:-2], -1, -1)
        mean = prior_mean + (means.mT @ mixing).flatten(-2)
        if isinstance(independent, ZeroLinearOperator):
            return mean, ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=x.dtype, device=x.device)
        return mean, TaskPosteriorOperator(independent, mixing)

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> DefaultPredictionStrategy:
        return choose_strategy(full_inputs, full_output, full_targets, self.likelihood.get_fantasy_likelihood(**kwargs))


def posterior_under(covariance: Any, residuals: Tensor) -> Posterior:
    """For the noisy covariance of a kernel that has no batch."""
    return _posteriors(covariance._linear_op.source, torch.tensor(0), covariance, residuals).members[0]


def _posteriors(origin: Origin, kernels: Tensor, covariance: NoisyCutsOperator, residuals: Tensor) -> PosteriorBatch:
    """One posterior per member of the batch, whose kernel is the member of `origin`'s that `kernels` numbers."""
    shape = torch.broadcast_shapes(covariance.batch_shape, residuals.shape[:-1])
    covariance = covariance._expand_batch(shape)
    residuals = residuals.cpu().expand(*shape, -1)
    columns_of = origin.columns_maker()
    operator = covariance._linear_op
    extra_x = origin.x[operator._rows.extra].cpu().double()
    members = []
    for index in np.ndindex(*shape):
        system = covariance.system(index)
        columns = columns_of(int(kernels.expand(shape)[index]), float(operator.scale[index]), extra_x, system)
        members.append(posterior_with(columns, system, residuals[index]))
    return PosteriorBatch(members, shape)


def _joined(first: Tensor, second: Tensor, dim: int) -> Tensor:
    """Concatenated along a negative `dim`, with the dimensions before it broadcast."""
    shape = torch.broadcast_shapes(first.shape[:dim], second.shape[:dim])
    return torch.cat([part.expand(*shape, *part.shape[dim:]) for part in (first, second)], dim)
