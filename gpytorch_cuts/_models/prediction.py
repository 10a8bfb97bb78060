"""A posterior's results at whatever points a user passes."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from .._arrays import as_points
from .._contractions.autograd import in_pieces, slices
from .._gpytorch.operators.posterior import PosteriorOperator
from .._grid.grid import IncompleteGrid
from .._memory import require_memory
from .._posterior.batch import PosteriorBatch
from .._posterior.point_columns import PointColumns
from .._posterior.posterior import Posterior
from .explanation.corners import CornerSum

_CHUNK_ENTRIES = 1 << 23


def predict(
    posterior: Posterior | CornerSum, grid: IncompleteGrid, x: Any, return_variance: bool, offset: float
) -> Any:
    """The mean, or the mean and the variance, at rows or on a grid. `grid` is the data's."""
    if isinstance(x, IncompleteGrid):
        mean, variance = _on_grid(posterior, grid, x, return_variance)
        return (mean + offset, variance) if return_variance else mean + offset
    points = as_points(x, grid.num_modes)
    with torch.set_grad_enabled(points.requires_grad and torch.is_grad_enabled()):
        chunks = points.split(_CHUNK_ENTRIES // grid.num_modes) if points.numel() > _CHUNK_ENTRIES else [points]
        mean = _joined([posterior.mean_at(chunk)[:, 0] for chunk in chunks]) + offset
        if not return_variance:
            return mean
        return mean, _joined([_variance(posterior, chunk) for chunk in chunks])


def _variance(posterior: Posterior | CornerSum, x: Tensor) -> Tensor:
    """Only the Matérn forms, which are solved as sums of terms, are rough enough for the nearest rows to tell it."""
    if isinstance(posterior, Posterior) and isinstance(posterior.columns, PointColumns):
        return posterior.close_variance(x)
    return posterior.variance(x)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


@torch.no_grad()
def _on_grid(
    posterior: Posterior | CornerSum, grid: IncompleteGrid, target: IncompleteGrid, with_variance: bool
) -> tuple[Tensor, Tensor | None]:
    if target.num_modes != grid.num_modes:
        raise ValueError(f"Expected a grid of {grid.num_modes} modes, as in training; got {target}.")
    require_memory(32.0 * target.layout.num_points, f"Predicting on {target}", "Use fewer nodes or cuts.")
    chunks = slices(len(target), _CHUNK_ENTRIES // grid.num_modes)
    if torch.equal(target.reference, grid.reference) and not isinstance(posterior, CornerSum):
        mean = posterior.mean.on_grid(target)
    else:
        mean = in_pieces(lambda chunk: posterior.mean_at(target.points(chunk.start, chunk.stop)), chunks)
    if not with_variance:
        return mean[:, 0], None
    variance = in_pieces(lambda chunk: _variance(posterior, target.points(chunk.start, chunk.stop)), chunks)
    return mean[:, 0], variance


def joint(posterior: Posterior, grid: IncompleteGrid, offset: float, x: Tensor) -> MultivariateNormal:
    """The joint distribution at ... x m x D points. Its covariance is computed only as far as it is asked for."""
    num_modes = grid.num_modes
    x = x[:, None] if x.dim() == 1 else x
    if x.shape[-1] != num_modes:
        raise ValueError(f"Expected points of shape (..., m, {num_modes}); got shape {tuple(x.shape)}.")
    x = x.double()
    mean = predict(posterior, grid, x.reshape(-1, num_modes), False, offset).view(x.shape[:-1])
    if settings.skip_posterior_variances.on():
        return MultivariateNormal(mean, ZeroLinearOperator(*mean.shape, x.shape[-2], dtype=x.dtype))
    members = x.new_zeros(x.shape[:-2])
    return MultivariateNormal(mean, PosteriorOperator(x, members, PosteriorBatch([posterior], torch.Size())))
