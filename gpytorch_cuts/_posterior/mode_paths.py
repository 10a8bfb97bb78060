"""Independent random functions of one coordinate, for any 1-D kernel."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg.lapack import dpstrf
from torch import Generator, Tensor

from .._errors import FallbackWarning

#: kernels(x1, x2): D x n x m, the 1-D kernels between the coordinates of n and of m points.
Kernels = Callable[[Tensor, Tensor], Tensor]

#: The basis is built on the data's range and as far again to each side, from this many evenly spaced candidates.
_CANDIDATES = 385
#: Only a kernel that is rough, or much shorter than the range, needs more functions than this.
_MOST_FUNCTIONS = 256
#: A variance below this share of the kernel's scale is rounding error.
_ROUNDING = 1e-14
#: A lack of variance counts from this many times that.
_NOTICEABLE = 100
#: The share of a mode's variance that a path may lack without a warning.
_QUIET_LOSS = 0.01


def candidates_around(x: Tensor) -> Tensor:
    """For paths that may be evaluated anywhere near these n x D points."""
    low, high = x.amin(0), x.amax(0)
    steps = torch.linspace(-1, 2, _CANDIDATES, dtype=torch.float64)
    return low + torch.where(high > low, high - low, 1.0) * steps[:, None]


def candidates_of(observed: Tensor, others: Tensor) -> Tensor:
    """For paths that are wanted at known points: all the observations' coordinates, and a spread of the others'."""
    return torch.cat([observed, others.sort(0).values[:: len(others) // _CANDIDATES + 1]])


class ModePaths:
    """`count` x `each` functions per mode, with mean zero and the covariance `kernels`.

    Each is a sum of the kernel's Newton basis with random signs, which have lighter tails than normal coefficients.

    Args:
        candidates: n x D, the coordinates at which the basis may have its nodes.
        scale: D, the size of the numbers from which each kernel is computed.
        is_single_use: whether each point is evaluated only once. The basis then has any size, and what it lacks of a
            point's variance is drawn for that point alone.
    """

    def __init__(
        self,
        kernels: Kernels,
        candidates: Tensor,
        scale: Tensor,
        count: int,
        each: int,
        is_single_use: bool = False,
        generator: Generator | None = None,
    ) -> None:
        self._tolerance = _ROUNDING * scale
        most = len(candidates) if is_single_use else _MOST_FUNCTIONS
        pivots, self._factor, self._is_used = _pivoted_cholesky(kernels(candidates, candidates), self._tolerance, most)
        self._kernels = kernels
        self._pivots = candidates.gather(0, pivots.T)
        self._range = candidates[[0, -1]]
        self._is_single_use = is_single_use
        self._generator = generator
        self._signs = self._random_signs(len(pivots), count, each, pivots.shape[1])

    def _random_signs(self, *shape: int) -> Tensor:
        return torch.randint(2, shape, dtype=torch.int8, generator=self._generator).mul_(2).sub_(1)

    def basis(self, x: Tensor) -> Tensor:
        """D x functions x m: the basis at m points. For single use, a last row has the deviations that it lacks."""
        values = self._kernels(self._pivots, x) * self._is_used[..., None]
        basis = torch.linalg.solve_triangular(self._factor, values, upper=False)
        if self._is_single_use:
            return torch.cat([basis, self._lacking(x, basis).clamp_min(0).sqrt()[:, None]], 1)
        self._check_range(x.detach(), basis.detach())
        return basis

    def _lacking(self, x: Tensor, basis: Tensor) -> Tensor:
        return self._kernels(x[:, None], x[:, None])[..., 0, 0].T - basis.square().sum(1)

    def values(self, basis: Tensor, paths: slice) -> Tensor:
        """D x paths x each x m."""
        signs = self._signs[:, paths]
        values = (signs.flatten(1, 2).double() @ basis[:, : signs.shape[-1]]).unflatten(1, signs.shape[1:3])
        if self._is_single_use and (_NOTICEABLE * self._tolerance < basis[:, -1].square().T).any():
            values.addcmul_(self._random_signs(*values.shape), basis[:, -1, None, None])
        return values

    @torch.no_grad()
    def _check_range(self, x: Tensor, basis: Tensor) -> None:
        outside = ((x < self._range[0]) | (x > self._range[1])).any(1)
        if not outside.any():
            return
        lacking = self._lacking(x[outside], basis[..., outside])
        if (lacking > _QUIET_LOSS * (lacking + basis[..., outside].square().sum(1)).amax()).any():
            warnings.warn(
                "Sample paths vary too little at points that lie further from the data than its own width. Narrow the "
                "bounds, or sample the posterior at those points.",
                FallbackWarning,
                stacklevel=2,
            )


def _pivoted_cholesky(matrices: Tensor, tolerance: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """The pivots of each matrix, the factor among them, and which are in use. The others' rows are the identity's."""
    results = [
        dpstrf(matrix, limit, lower=1)
        for matrix, limit in zip(matrices.numpy(), tolerance.expand(len(matrices)).tolist(), strict=True)
    ]
    factors, pivots, ranks, _ = (torch.from_numpy(np.array(part)) for part in zip(*results, strict=True))
    count = int(ranks.max().clamp(1, most))
    is_used = torch.arange(count) < ranks[:, None]
    factors = torch.where(is_used[..., None], factors[:, :count, :count].tril(), torch.eye(count))
    return pivots[:, :count].long() - 1, factors, is_used
