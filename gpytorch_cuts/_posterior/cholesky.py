"""The posterior of a few hundred rows by a dense Cholesky factor.

An acquisition function asks for a few points thousands of times. The structured solver's many small steps then take
longer than one triangular solve.
"""

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors
from .._contractions.cross import column_blocks
from .grid import GridPosterior

#: Beyond this many rows the structured solver is as quick.
_MOST_ROWS = 600
#: The largest ratio of prior variance to noise at which the factor keeps the digits of a variance near the noise.
_MOST_SIGNAL = 1e8
#: Up to this many points, their own covariances come from the same evaluation of the kernel as those with the rows.
_FEW_POINTS = 64


@plain_tensors()
def quickest(posterior: GridPosterior, residuals: Tensor) -> GridPosterior:
    """The same posterior with a dense factor, if that is quicker and as exact. `residuals` are those that it has."""
    system = posterior.system
    function = posterior.function
    if system.rows.count > _MOST_ROWS or function.grid is None:
        return posterior
    x = system.rows.distribute(function.grid.points(), posterior.extra_x)
    prior = function.dense(x, x)
    factor, failed = torch.linalg.cholesky_ex(prior + system.noise.diag())
    if failed or prior.diagonal().max() > _MOST_SIGNAL * system.noise.min():
        return posterior
    return CholeskyPosterior(posterior, residuals, x, factor)


class CholeskyPosterior(GridPosterior):
    """`factor` is that of the covariance of the rows `x`, noise included."""

    def __init__(self, structured: GridPosterior, residuals: Tensor, x: Tensor, factor: Tensor) -> None:
        super().__init__(structured.function, structured.system, residuals, structured.extra_x)
        self._x = x
        self._factor = factor
        self._weights = torch.cholesky_solve(residuals[:, None], factor)

    def mean_at(self, x: Tensor) -> Tensor:
        return self.function.dense(x, self._x, self._weights)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        def piece(rows: slice, left: Tensor, right: Tensor) -> Tensor:
            if x1 is x2 and left[rows].shape[:2].numel() <= _FEW_POINTS:
                return self._of_few(left[rows])
            first = self._whitened(left[rows])
            second = first if x1 is x2 else self._whitened(right[rows])
            return self._reduced(self.function.dense(left[rows], right[rows]), first @ second.mT, x1 is x2)

        return in_pieces(piece, column_blocks(len(self._x) * max(x1.shape[1], x2.shape[1]), len(x1)), 0, [x1, x2])

    def _whitened(self, x: Tensor) -> Tensor:
        return self._whiten(self.function.dense(x.flatten(0, 1), self._x)).unflatten(0, x.shape[:2])

    def _whiten(self, cross: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.mT, cross, upper=True, left=False)

    def _of_few(self, x: Tensor) -> Tensor:
        points = x.flatten(0, 1)
        prior, cross = self.function.dense(points, torch.cat([points, self._x])).split([len(points), len(self._x)], 1)
        whitened = self._whiten(cross)
        covariance = self._reduced(prior, whitened @ whitened.T, same=True)
        return covariance.view(*x.shape[:2], *x.shape[:2]).diagonal(dim1=0, dim2=2).movedim(-1, 0)
