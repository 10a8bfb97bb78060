"""BoTorch's pathwise sampling for models with this package's kernels, registered with its dispatchers."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from botorch.utils.dispatcher import MDNotImplementedError
from gpytorch.likelihoods import _GaussianLikelihoodBase
from torch import Tensor

from .._gpytorch.kernel import GridKernel
from .._gpytorch.strategy import CutsPredictionStrategy
from .._kernels.parts import UnsupportedKernelError
from .._posterior.batch import PosteriorBatch, member_numbers
from .._posterior.paths import PathUpdates, PriorPaths


class BatchOfPaths(SamplePath):
    """sample_shape x batch_shape paths, with which the batch dimensions of the points broadcast."""

    def __init__(
        self, model: Any, members: Sequence[PriorPaths | PathUpdates], sample_shape: torch.Size, batch_shape: torch.Size
    ) -> None:
        super().__init__()
        self.input_transform = get_input_transform(model)
        self._members = members
        self._count = sample_shape.numel()
        self._shape = torch.Size([*sample_shape, *batch_shape])

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """These models are no ensembles, so there is nothing to set."""

    def forward(self, x: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(self._shape, x.shape[:-2])
        numbers = member_numbers(self._shape, shape).flatten()
        paths, members = numbers // len(self._members), numbers % len(self._members)
        sets = member_numbers(x.shape[:-2], shape).flatten()
        points = x.reshape(x.shape[:-2].numel(), *x.shape[-2:]).to("cpu", torch.float64)
        result = points.new_empty(len(numbers), x.shape[-2])
        with torch.set_grad_enabled(torch.is_grad_enabled() and x.requires_grad):
            for number, member in enumerate(self._members):
                own = members == number
                result[own] = self._pairs(member, points, sets[own], paths[own])
        return result.view(*shape, x.shape[-2]).to(x)

    def _pairs(self, member: PriorPaths | PathUpdates, points: Tensor, sets: Tensor, paths: Tensor) -> Tensor:
        """For each i, path paths[i] at the points points[sets[i]]."""
        needed, places = sets.unique(return_inverse=True)
        if len(needed) * self._count == len(sets):  # every path is wanted at every point
            values = member.at_points(points[needed].flatten(0, 1), slice(0, self._count))
            return values.view(len(needed), points.shape[1], self._count)[places, :, paths]
        result = points.new_empty(len(sets), points.shape[1])
        for path in range(self._count):
            own = points[sets[paths == path]]
            result[paths == path] = member.at_points(own.flatten(0, 1), slice(path, path + 1)).view(own.shape[:2])
        return result


class BatchOfPriorPaths(BatchOfPaths):
    """With the model's mean and transforms. Matheron's rule asks for the training inputs, which go through the grid."""

    def __init__(self, model: Any, posterior: Any, sample_shape: torch.Size) -> None:
        priors = [PriorPaths(member, sample_shape.numel()) for member in posterior.members]
        super().__init__(model, priors, sample_shape, posterior.batch_shape)
        self.output_transform = get_output_transform(model)
        self.mean_module = model.mean_module
        self._priors = priors
        self._train_x = model.train_inputs[0]

    def forward(self, x: Tensor) -> Tensor:
        if x.requires_grad or x.shape != self._train_x.shape or not torch.equal(x, self._train_x):
            return super().forward(x) + self.mean_module(x)
        values = torch.stack([prior.at_rows().T for prior in self._priors], 1)
        return values.reshape(*self._shape, x.shape[-2]).to(x) + self.mean_module(x)


@DrawKernelFeaturePaths.register(SingleTaskGP)
def _draw_prior_paths(model: SingleTaskGP, sample_shape: torch.Size, **options: Any) -> BatchOfPriorPaths:
    posterior = _structured_posterior(model)
    if options:
        raise UnsupportedError(f"Paths of a kernel on a grid use no Fourier features; leave out {sorted(options)}.")
    try:
        return BatchOfPriorPaths(model, posterior, torch.Size(sample_shape))
    except UnsupportedKernelError as error:
        raise UnsupportedError(f"{error} Use MaxPosteriorSampling on a set of candidates instead.") from None


@GaussianUpdate.register(SingleTaskGP, _GaussianLikelihoodBase)
def _update(
    model: SingleTaskGP, likelihood: Any, *, sample_values: Tensor, target_values: Tensor | None = None, **options: Any
) -> BatchOfPaths:
    if likelihood is not model.likelihood or any(value is not None for value in options.values()):
        raise MDNotImplementedError  # other points or another noise are a problem that the model has not solved
    posterior = _structured_posterior(model)
    errors = (model.train_targets if target_values is None else target_values) - sample_values
    sample_shape = errors.shape[: -1 - len(posterior.batch_shape)]
    errors = errors.detach().to("cpu", torch.float64).reshape(-1, len(posterior.members), errors.shape[-1])
    updates = [PathUpdates(member, errors[:, number].T) for number, member in enumerate(posterior.members)]
    return BatchOfPaths(model, updates, sample_shape, posterior.batch_shape)


def _structured_posterior(model: SingleTaskGP) -> Any:
    """The model's batch of `Posterior`s. For any other kernel the dispatcher goes on to BoTorch's method."""
    if not any(isinstance(module, GridKernel) for module in model.covar_module.modules()):
        raise MDNotImplementedError
    # The prediction strategy is made, or brought up to date, by a prediction.
    with torch.no_grad():
        model.eval()(model.train_inputs[0][..., :1, :])
    strategy = model.prediction_strategy
    if not isinstance(strategy, CutsPredictionStrategy):
        raise UnsupportedError(
            "Sample paths need the structured solver, which this model does not use; gpytorch_cuts.solver_info tells "
            "why. Use MaxPosteriorSampling on a set of candidates instead."
        )
    if not isinstance(strategy.posterior, PosteriorBatch):
        raise UnsupportedError(
            "A batch of fantasy models has no sample paths. Condition on one unbatched set of observations, or sample "
            "its posterior at given points."
        )
    return strategy.posterior
