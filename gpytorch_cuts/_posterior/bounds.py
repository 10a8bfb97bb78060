"""Keeps a posterior variance between zero and the prior's, and says so if rounding cannot explain why it was not."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._errors import warn_unconverged
from .._factors.cholesky import JITTER
from .._kernels.function import KernelFunction

#: The relative error that a variance may have, wherever float64 can hold it to that.
ACCURACY = 1e-6
#: The prior less what the data explains has about this many times the rounding error of a kernel value.
ROUNDINGS = 16
_EPSILON = torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Bounds:
    """How one posterior's variances are made from the prior's and what the data explains of them."""

    #: The arguments of `bounded`.
    share: float
    floor: float
    #: With noise, the error in a value of the kernel.
    kernel_error: float = 0.0
    #: Without, what is added to each variance for that error, beside `JITTER` of the prior's.
    jitter: float | None = None

    @classmethod
    def of(cls, function: KernelFunction, count: int, jitter: float | None) -> "Bounds":
        """For `count` observations, and the `jitter` of a `Posterior`."""
        if jitter is not None:
            return cls(ACCURACY, JITTER * float(function.variances.max()) + jitter, jitter=jitter)
        # Finding the error also fills the function's caches, outside any later caller's grad mode.
        error = kernel_rounding(function)
        return cls(rounding_of_sum(count), ROUNDINGS * error, error)

    def for_a_part(self) -> "Bounds":
        """The jitter belongs to no term of the kernel."""
        return self if self.jitter is None else replace(self, jitter=0.0)

    def variances(self, prior: Tensor, explained: Tensor) -> Tensor:
        variances = bounded(prior - explained, prior, self.share, self.floor)
        return variances if self.jitter is None else variances + JITTER * prior + self.jitter

    def covariances(self, prior: Tensor, explained: Tensor) -> Tensor:
        """For square matrices among the same points."""
        variances = self.variances(prior.diagonal(dim1=-2, dim2=-1), explained.diagonal(dim1=-2, dim2=-1))
        if prior.shape[-1] == 1:
            return variances[..., None]
        return (prior - explained).diagonal_scatter(variances, dim1=-2, dim2=-1)


def bounded(variance: Tensor, prior: Tensor, share: float, floor: float = 0.0) -> Tensor:
    """`variance` within [0, prior]. Moving it by more than `floor` plus this `share` of the prior gives a warning."""
    if ((variance >= 0) & (variance <= prior)).all():
        return variance
    inside = variance.detach().minimum(prior.detach()).clamp_min(0)
    shift = (inside - variance.detach()).abs()
    is_wrong = shift > share * prior.detach().abs() + floor
    if is_wrong.any():
        warn_unconverged(
            f"{int(is_wrong.sum()):,} posterior variances were negative or above the prior's, by up to "
            f"{shift[is_wrong].max():.1e}, and were moved to those limits. The noise is too small beside the "
            "kernel's variances for this precision, so others may be as far off. Raise the noise."
        )
    # The derivatives stay as they were computed.
    return inside + (variance - variance.detach()) if variance.requires_grad else inside


def rounding_of_sum(count: int, dtype: torch.dtype = torch.float64) -> float:
    """What rounding does to a sum of `count` kernel values, relative to their total size."""
    return (count**0.5 + ROUNDINGS) * torch.finfo(dtype).eps


def mode_rounding(function: KernelFunction) -> Tensor:
    """Per mode, the error in its base kernel. Centring makes the values smaller, but not that."""
    assert function.nodes is not None
    return 2 * _EPSILON * function.modes(function.nodes, function.nodes, True).amax(1)


def kernel_rounding(function: KernelFunction) -> float:
    """The error that `mode_rounding` gives a value of the whole kernel, to first order."""
    largest = function.base.diagonal(dim1=1, dim2=2).amax(1)
    # The step is magnified, or the difference would be rounding itself.
    plain, moved = function.combined(torch.stack([largest, largest + mode_rounding(function) / ACCURACY], 1))
    return (_EPSILON * plain + ACCURACY * (moved - plain)).item()
