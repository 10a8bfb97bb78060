"""The whitening for any kernel. It needs only entries of the matrix.

A pivoted Cholesky factor F takes off what is smooth. In the rest, R = C - F F', each block of rows is conditioned on a
few earlier rows alone, as Vecchia did. That gives a sparse triangular G with G R G' close to the identity. So with
Z = G F, the whitening is W = (I + Z Z')^-1/2 G.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from ..._contractions.autograd import slices
from ..._contractions.tensors import take_rows
from ..._memory import require_memory
from ..._operators.operator import Operator
from ..._threads import in_parallel, thread_count
from ..cholesky import singular
from ..minres import rademacher
from ..observed import Observed
from .neighbours import Blocks, conditioning_plan
from .whitening import Whitening

#: Each pivot is chosen among this many well-spread rows.
_CANDIDATES_PER_PIVOT = 4
#: A pivot below this share of the largest variance would bring more rounding than kernel.
_LEAST_PIVOT = 1e-10
#: Shares of the prior variance that are added to a block in turn, until rounding leaves it a factor.
_JITTERS = 1e-14, 1e-12, 1e-10, 1e-8, 1e-6
#: Numbers held at once for a batch of blocks.
_ENTRIES = 1 << 18
#: The rows of Z that are made orthogonal together.
_QR_ROWS = 4096
_PIECES_PER_THREAD = 4
#: For each row: G, F and their copies, and the vectors of an iteration.
_BYTES_PER_ROW = 8000


class _Rows(NamedTuple):
    """Some of G's rows. For each of B blocks they are the b x m `weights` on the m rows `members`."""

    members: Tensor
    weights: Tensor

    @property
    def children(self) -> Tensor:
        return self.members[:, -self.weights.shape[1] :].flatten()


class VecchiaWhitening(Whitening):
    """F has at most `rank` columns. Whitened vectors have the observed rows, and one of zeros that pads the blocks."""

    def __init__(self, operator: Operator, noise: Tensor, rank: int) -> None:
        grid: Any = operator.grid
        self.observed = Observed(operator, noise)
        self._operator = operator
        self._positions = positions = noise.isfinite().nonzero()[:, 0]
        self._noise = noise[positions, None]
        count = len(positions)
        require_memory(_BYTES_PER_ROW * count + 2000.0 * len(noise), f"Iterating on {count:,} rows", "Use fewer.")

        def kernel(x1: Tensor, x2: Tensor) -> Tensor:
            return grid.kernel(x1, x2) * grid.scale

        points = grid.sites.points(positions.numpy())
        plan = conditioning_plan(grid.sites, positions.numpy(), points, kernel)
        points, noise = _padded(points), _padded(self._noise[:, 0])
        smooth = _low_rank(kernel, points, plan.spread[: _CANDIDATES_PER_PIVOT * rank], rank)
        try:
            self._rows = [_conditioned(blocks, kernel, points, smooth, noise, grid.is_pure) for blocks in plan.blocks]
        except NotPSDError:
            # Some kernels in use, such as BoTorch's for fidelities, are positive definite only with the noise.
            smooth = smooth[:, :0]
            self._rows = [_conditioned(blocks, kernel, points, smooth, noise, grid.is_pure) for blocks in plan.blocks]
        self._work = sum(rows.weights.numel() for rows in self._rows)
        self._basis, stretches = _singular_vectors(self._sparse(smooth))
        self._shrinkage = ((1 + stretches.square()).rsqrt() - 1)[:, None]
        pivots = (rows.weights.diagonal(rows.weights.shape[2] - rows.weights.shape[1], 1, 2) for rows in self._rows)
        self.logdet = float(stretches.square().log1p().sum() - 2 * sum(one.log().sum() for one in pivots))
        extra = f" and {len(grid.sites.extra_x):,} extra points" if len(grid.sites.extra_x) else ""
        self.description = (
            f"{count - len(grid.sites.extra_x):,} points of {grid.sites.grid}{extra}, {grid.summary}, "
            f"preconditioned by neighbours and a factor of rank {smooth.shape[1]}"
        )

    def _sparse(self, vectors: Tensor) -> Tensor:
        """G vectors."""
        result = torch.empty_like(vectors)

        def fill(rows: _Rows) -> None:
            members = take_rows(vectors, rows.members.flatten()).unflatten(0, rows.members.shape)
            result.index_copy_(0, rows.children, (rows.weights @ members).flatten(0, 1))

        in_parallel(fill, self._pieces(vectors.shape[1]), self._work)
        result[-1] = 0.0
        return result

    def _sparse_transposed(self, vectors: Tensor) -> Tensor:
        def parts_of(rows: _Rows) -> Tensor:
            children = take_rows(vectors, rows.children).unflatten(0, rows.weights.shape[:2])
            # Without the last dimension of a single column, this is several times quicker.
            return (children.mT @ rows.weights).mT.flatten(0, 1).squeeze(1)

        result, pieces = torch.zeros_like(vectors), self._pieces(vectors.shape[1])
        # Blocks share members, so one thread adds up. It does so in rounds, since the parts outnumber the rows.
        for some in (pieces[own] for own in slices(len(pieces), _PIECES_PER_THREAD * thread_count(self._work))):
            for rows, parts in zip(some, in_parallel(parts_of, some, self._work), strict=True):
                result.squeeze(1).index_add_(0, rows.members.flatten(), parts)
        return result

    def _pieces(self, columns: int) -> list[_Rows]:
        return [
            _Rows(members[piece], weights[piece])
            for members, weights in self._rows
            for piece in slices(len(members), _ENTRIES // (members.shape[1] * max(columns, weights.shape[1])))
        ]

    def _shrunk(self, vectors: Tensor) -> Tensor:
        """(I + Z Z')^-1/2 vectors."""
        basis, result, work = self._basis, torch.empty_like(vectors), self._basis.numel()
        pieces = slices(len(basis), _ENTRIES // max(basis.shape[1], 1))
        along = self._shrinkage * sum(in_parallel(lambda rows: basis[rows].T @ vectors[rows], pieces, work))
        in_parallel(lambda rows: result[rows].copy_(torch.addmm(vectors[rows], basis[rows], along)), pieces, work)
        return result

    def _on_all_rows(self, weights: Tensor) -> Tensor:
        if len(weights) == self._operator.size:
            return weights
        return weights.new_zeros(self._operator.size, weights.shape[1]).index_copy_(0, self._positions, weights)

    def whiten(self, values: Tensor) -> Tensor:
        return self._shrunk(self._sparse(_padded(values[self._positions])))

    def point_weights(self, vectors: Tensor) -> Tensor:
        return self._on_all_rows(self._sparse_transposed(self._shrunk(vectors))[:-1])

    def multiply(self, vectors: Tensor) -> Tensor:
        padded = self._sparse_transposed(self._shrunk(vectors))
        weights = padded[:-1]
        product = self._operator.multiply(self._on_all_rows(weights))
        weights.mul_(self._noise).add_(product if len(product) == len(weights) else product[self._positions])
        padded[-1] = 0.0
        return self._shrunk(self._sparse(padded))

    def probes(self, count: int) -> Tensor:
        return _padded(rademacher(len(self._positions), count))


def _padded(rows: Tensor) -> Tensor:
    return torch.cat([rows, torch.zeros_like(rows[:1])])


def _low_rank(kernel: Callable[[Tensor, Tensor], Tensor], points: Tensor, candidates: np.ndarray, most: int) -> Tensor:
    """F, for padded points."""
    among = kernel(points[candidates], points[candidates]).numpy()
    lower, pivots, rank, _ = dpstrf(among, _LEAST_PIVOT * among.diagonal().max(), lower=1)
    rank = min(rank, most)
    columns = kernel(points, points[candidates[pivots[:rank] - 1]])
    columns[-1] = 0.0
    return torch.linalg.solve_triangular(torch.from_numpy(lower[:rank, :rank]).T, columns, upper=True, left=False)


def _singular_vectors(tall: Tensor) -> tuple[Tensor, Tensor]:
    """The left ones, and their values. These span so many orders that a Gram matrix would lose the small ones."""
    pieces = slices(len(tall), _QR_ROWS)
    bases, uppers = zip(*in_parallel(lambda rows: torch.linalg.qr(tall[rows]), pieces, tall.numel()), strict=True)
    rotation, values, _ = torch.linalg.svd(torch.cat(uppers), full_matrices=False)
    basis = tall.new_empty(len(tall), len(values))
    for rows, own, turn in zip(pieces, bases, rotation.split([len(upper) for upper in uppers]), strict=True):
        torch.matmul(own, turn, out=basis[rows])
    basis[-1] = 0.0
    return basis, values


def _conditioned(
    blocks: Blocks,
    kernel: Callable[[Tensor, Tensor], Tensor],
    points: Tensor,
    smooth: Tensor,
    noise: Tensor,
    is_pure: bool,
) -> _Rows:
    """The last rows of the inverse of each block's Cholesky factor."""
    members, size = torch.from_numpy(blocks.members), blocks.members.shape[1]
    weights = points.new_empty(len(members), blocks.num_children, size)
    last = torch.eye(size, dtype=torch.float64)[-blocks.num_children :]

    def fill(piece: slice) -> None:
        rows = members[piece]
        covariances, own, is_padding = kernel(points[rows], points[rows]), smooth[rows], rows == len(points) - 1
        variances = covariances.diagonal(dim1=1, dim2=2).clone()
        covariances.baddbmm_(own, own.mT, alpha=-1)
        if is_padding.any():
            covariances.masked_fill_(is_padding[:, None] | is_padding[..., None], 0.0)
        covariances.diagonal(dim1=1, dim2=2).add_(noise[rows] + is_padding)
        lower = _cholesky(covariances, variances * ~is_padding, noise[:-1])
        weights[piece] = torch.linalg.solve_triangular(lower, last, upper=False, left=False)

    in_parallel(fill, slices(len(members), _ENTRIES // size**2), len(members) * size**2 if is_pure else 0)
    return _Rows(members, weights)


def _cholesky(covariances: Tensor, variances: Tensor, noise: Tensor) -> Tensor:
    for jitter in _JITTERS:
        covariances.diagonal(dim1=1, dim2=2).add_(variances, alpha=jitter)
        lower, failed = torch.linalg.cholesky_ex(covariances.mT)
        if not failed.any():
            return lower
    raise NotPSDError(singular(noise))
