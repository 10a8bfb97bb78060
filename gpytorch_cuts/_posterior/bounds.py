"""Keeps a posterior variance between zero and the prior's, and says so if rounding cannot explain why it was not."""

import torch
from torch import Tensor

from .._errors import warn_unconverged
from .._kernels.function import KernelFunction

#: The relative error that a variance may have, wherever float64 can hold it to that.
ACCURACY = 1e-6
#: The prior less what the data explains has about this many times the rounding error of a kernel value.
ROUNDINGS = 16
_EPSILON = torch.finfo(torch.float64).eps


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


def with_bounded_diagonal(covariance: Tensor, prior: Tensor, share: float, floor: float = 0.0) -> Tensor:
    """`bounded` for the diagonals of a posterior's and its prior's covariance matrices."""
    variance, most = (matrix.diagonal(dim1=-2, dim2=-1) for matrix in (covariance, prior))
    inside = bounded(variance, most, share, floor)
    return covariance if inside is variance else covariance.diagonal_scatter(inside, dim1=-2, dim2=-1)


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
