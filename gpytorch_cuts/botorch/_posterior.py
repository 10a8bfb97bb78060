"""A posterior at so many points that its samples must not come from a root of their covariance."""

import hashlib

import torch
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import DiagLinearOperator, LinearOperator, MatmulLinearOperator, SumLinearOperator
from torch import Generator, Tensor

from .._gpytorch.operators.posterior import PosteriorOperator


class DrawnPosterior(GPyTorchPosterior):
    """Of one output. Base samples only seed the draws, so equal ones give equal samples, but not quasi-random ones."""

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        digest = hashlib.sha256(base_samples.flatten()[:1024].cpu().double().numpy().tobytes()).digest()
        samples = self._drawn(sample_shape, Generator().manual_seed(int.from_bytes(digest[:7])))
        return super().rsample_from_base_samples(sample_shape, base_samples) if samples is None else samples

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        samples = self._drawn(torch.Size([1]) if sample_shape is None else sample_shape, None)
        return super().rsample(sample_shape) if samples is None else samples

    def _drawn(self, sample_shape: torch.Size, generator: Generator | None) -> Tensor | None:
        draws = _draws(self.distribution.lazy_covariance_matrix, sample_shape.numel(), generator)
        return None if draws is None else (self.distribution.loc + draws).view(*sample_shape, *self.mean.shape)


def _draws(covariance: LinearOperator, count: int, generator: Generator | None) -> Tensor | None:
    """Through what BoTorch puts around our covariance: a noise, and the scales of `Standardize` on both sides."""
    if isinstance(covariance, PosteriorOperator):
        return covariance.draws(count, generator)
    if isinstance(covariance, DiagLinearOperator):
        deviations = covariance.diagonal().sqrt()
        return deviations * torch.randn(count, *deviations.shape, generator=generator).to(deviations)
    if isinstance(covariance, SumLinearOperator):
        parts = [_draws(part, count, generator) for part in covariance.linear_ops]
        drawn = [part for part in parts if part is not None]
        return sum(drawn[1:], drawn[0]) if len(drawn) == len(parts) else None
    if isinstance(covariance, MatmulLinearOperator) and isinstance(covariance.left_linear_op, MatmulLinearOperator):
        scales, inner = covariance.right_linear_op, covariance.left_linear_op
        if (
            isinstance(scales, DiagLinearOperator)
            and (draws := _draws(inner.right_linear_op, count, generator)) is not None
        ):
            return scales.diagonal() * draws
    return None
