"""Base classes that keep an ExactGP on the structured path."""

import warnings
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import GP, ExactGP
from gpytorch.utils.warnings import GPInputWarning

from .._hooks import require_hooks
from .contexts import outside_inference
from .likelihood import StructuredMultitaskNormal, StructuredNormal
from .snapshot import Snapshot
from .strategy import CutsPredictionStrategy, choose_strategy, wants_attached
from .structure import evaluated, own_diagonal, points_of
from .wrapper import with_sums_wrapped, with_wrapped_kernel

require_hooks(ExactGP, "_get_train_prior_distribution", "_get_test_prior_mean_and_covariances")


class CutsExactGP(ExactGP):
    """An `ExactGP` that keeps the structured solver where the stock class cannot.

    That is under `MultitaskKernel`, `from_batch_mvn` or any constant factor, and after importing botorch. It also
    predicts without copying the training inputs or changing a setting, and notices edited parameters and targets.
    """

    prediction_strategy: Any
    #: The values that the prediction strategy was made from.
    _snapshot = Snapshot(())

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if self.training:
            return _with_structured_density(super().__call__(*args, **kwargs))
        if settings.prior_mode.on() or self.train_inputs is None or self.train_targets is None:
            return super().__call__(*args, **kwargs)
        strategy = self._current_strategy(kwargs)
        if not isinstance(strategy, CutsPredictionStrategy) or (wants_attached() and not strategy.is_conditioned):
            return super().__call__(*args, **kwargs)
        inputs = [x[:, None] if x.dim() == 1 else x for x in args]
        if settings.debug.on() and all(map(torch.equal, self.train_inputs, inputs)):
            message = "The input matches the stored training data. Did you forget to call model.train()?"
            warnings.warn(message, GPInputWarning, stacklevel=2)
        prior = GP.__call__(self, *inputs, **kwargs)
        mean, covariance = strategy.predict(prior.loc, points_of(prior.lazy_covariance_matrix))
        if (diagonal := own_diagonal(prior.lazy_covariance_matrix)) is not None:
            covariance = covariance + diagonal
        if isinstance(prior, MultitaskMultivariateNormal):
            return MultitaskMultivariateNormal(mean.view(*mean.shape[:-1], *prior.event_shape), covariance)
        return MultivariateNormal(mean, covariance)

    @outside_inference()
    def _current_strategy(self, kwargs: dict[str, Any]) -> Any:
        strategy = self.prediction_strategy
        if strategy is not None and not self._is_outdated(strategy):
            return strategy
        train_inputs = list(self.train_inputs)
        prior = self._get_train_prior_distribution(train_inputs, **kwargs)
        strategy = choose_strategy(train_inputs, with_wrapped_kernel(prior), self.train_targets, self.likelihood)
        self.prediction_strategy = strategy
        self._snapshot = Snapshot([self])
        return strategy

    def _is_outdated(self, strategy: Any) -> bool:
        is_exact = isinstance(strategy, CutsPredictionStrategy)
        if is_exact and strategy.is_conditioned:
            return False
        return (is_exact and wants_attached()) or self._snapshot.differs_from([self])

    def get_fantasy_model(self, *args: Any, **kwargs: Any) -> ExactGP:
        if self.prediction_strategy is not None:
            self._current_strategy({name: value for name, value in kwargs.items() if name != "noise"})
        model = super().get_fantasy_model(*args, **kwargs)
        model._snapshot = Snapshot([model])
        return model


def prepare_to_predict(model: CutsExactGP) -> None:
    """Put the model into eval mode, with a prediction strategy for its present values."""
    model.eval()._current_strategy({})


def _with_structured_density(prior: MultivariateNormal) -> MultivariateNormal:
    covariance = with_sums_wrapped(prior.lazy_covariance_matrix)
    if type(prior) is MultitaskMultivariateNormal:
        return StructuredMultitaskNormal(prior.mean, evaluated(covariance), interleaved=prior._interleaved)
    return StructuredNormal(prior.mean, covariance) if type(prior) is MultivariateNormal else prior
