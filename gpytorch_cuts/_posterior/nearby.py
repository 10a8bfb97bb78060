"""An upper bound on posterior variances that takes no solve: each point is conditioned on its nearest rows alone."""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors, slices
from .._factors.iterative.neighbours import correlation_lengths
from .columns import Columns

NEIGHBOURS = 96
#: This share of the prior variance counts as further noise. It keeps the factor clear of rounding, and the bound true.
_JITTER = 1e-12
_POINTS_AT_ONCE = 32


class NearbyVariances:
    """`noise` has a variance for each site, which is infinite where one has no observation."""

    @plain_tensors()
    def __init__(self, columns: Columns, noise: Tensor) -> None:
        positions = noise.isfinite().nonzero()[:, 0]
        self._function = columns.function
        self._points = columns.sites.points(positions.numpy())
        self._noise = noise[positions]
        self._lengths = correlation_lengths(self._points, self._function.dense)
        self._tree = KDTree((self._points / self._lengths).numpy())

    def at(self, x: Tensor) -> Tensor:
        """m, for m x D points. Differentiable wherever the nearest rows stay the same."""
        return in_pieces(lambda rows, points: self._piece(points[rows]), slices(len(x), _POINTS_AT_ONCE), 0, [x])

    def _piece(self, x: Tensor) -> Tensor:
        ranks = list(range(1, min(NEIGHBOURS, len(self._points)) + 1))
        rows = torch.from_numpy(self._tree.query((x.detach() / self._lengths).numpy(), ranks)[1])
        near = self._points[rows]
        with torch.no_grad():
            among = self._function.dense(near, near)
            noise = self._noise[rows] + _JITTER * among.diagonal(dim1=1, dim2=2)
            lower = torch.linalg.cholesky(among + noise.diag_embed())
        whitened = torch.linalg.solve_triangular(lower, self._function.dense(near, x[:, None]), upper=False)
        return (self._function.paired(x, x) - whitened.square().sum((1, 2))).clamp_min(0)
