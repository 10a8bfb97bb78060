"""Independent random functions of one coordinate, for any 1-D kernel."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from .._errors import FallbackWarning

#: kernels(x1, x2): D x n x m, the 1-D kernels between the coordinates of n and of m points.
Kernels = Callable[[Tensor, Tensor], Tensor]

#: The basis is built on the data's range and as far again to each side, from this many evenly spaced candidates.
_CANDIDATES = 385
#: Only a kernel that is rough, or much shorter than the range, needs more functions than this.
_MOST_FUNCTIONS = 256
#: A variance below this share of the kernel's scale is rounding error.
_ROUNDING = 1e-14
#: The share of a mode's variance that a path may lack without a warning.
_QUIET_LOSS = 0.01


class ModePaths:
    """`count` x `each` functions per mode, with mean zero and the covariance `kernels`.

    Each is a sum of the kernel's Newton basis with random signs, which have lighter tails than normal coefficients.

    Args:
        span: 2 x D, the lowest and highest coordinates of the data.
        scale: D, the size of the numbers from which each kernel is computed.
    """

    def __init__(self, kernels: Kernels, span: Tensor, scale: Tensor, count: int, each: int) -> None:
        width = torch.where(span[1] > span[0], span[1] - span[0], 1.0)
        steps = torch.linspace(-1, 2, _CANDIDATES, dtype=torch.float64)
        candidates = span[0] + width * steps[:, None]
        pivots, self._factor, self._is_used = _pivoted_cholesky(kernels(candidates, candidates), _ROUNDING * scale)
        self._kernels = kernels
        self._pivots = candidates.gather(0, pivots.T)
        self._range = candidates[[0, -1]]
        self._signs = torch.randint(2, (len(pivots), count, each, pivots.shape[1]), dtype=torch.int8).mul_(2).sub_(1)

    def basis(self, x: Tensor) -> Tensor:
        """D x functions x m: the basis at m points."""
        values = self._kernels(self._pivots, x) * self._is_used[..., None]
        basis = torch.linalg.solve_triangular(self._factor, values, upper=False)
        self._check_range(x.detach(), basis.detach())
        return basis

    def values(self, basis: Tensor, paths: slice) -> Tensor:
        """D x paths x each x m."""
        signs = self._signs[:, paths]
        return (signs.flatten(1, 2).double() @ basis).unflatten(1, signs.shape[1:3])

    @torch.no_grad()
    def _check_range(self, x: Tensor, basis: Tensor) -> None:
        outside = ((x < self._range[0]) | (x > self._range[1])).any(1)
        if not outside.any():
            return
        points = x[outside][:, None]
        variances = self._kernels(points, points)[..., 0, 0].T
        if (variances - basis[..., outside].square().sum(1) > _QUIET_LOSS * variances.amax()).any():
            warnings.warn(
                "Sample paths vary too little at points that lie further from the data than its own width. Narrow the "
                "bounds, or sample the posterior at those points.",
                FallbackWarning,
                stacklevel=2,
            )


def _pivoted_cholesky(matrices: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The pivots of each matrix, the factor among them, and which are in use. The others' rows are the identity's."""
    results = [
        dpstrf(matrix, limit, lower=1)
        for matrix, limit in zip(matrices.numpy(), tolerance.expand(len(matrices)).tolist(), strict=True)
    ]
    factors, pivots, ranks, _ = (torch.from_numpy(np.array(part)) for part in zip(*results, strict=True))
    count = int(ranks.max().clamp(1, _MOST_FUNCTIONS))
    is_used = torch.arange(count) < ranks[:, None]
    factors = torch.where(is_used[..., None], factors[:, :count, :count].tril(), torch.eye(count))
    return pivots[:, :count].long() - 1, factors, is_used
