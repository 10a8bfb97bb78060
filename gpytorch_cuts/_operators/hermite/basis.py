"""Each mode's basis for values and slopes: Newton's on its nodes, and then functions that vanish at all of them."""

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .structure import Structure


class HermiteBasis:
    """From the Cholesky factors of anchored base kernels. Everything is differentiable.

    A mode of size n has the function 1, n functions that are fixed by values, and n + 1 more.

    Args:
        gram: D x 2 width x 2 width, the covariances of the values at the slots and then of the slopes there.

    Attributes:
        to_values, from_values: D x width x width, between a line's first coefficients and its values.
        pivots: D x width. Their logarithms add up to those matrices' log-determinants, also on part of a line.
        lines: kinds x width x 2 width: orthonormal rows. A line's equations are these sums of its later coefficients.
        known: kinds x width x width: the slopes that its first coefficients give.
        roots: kinds x width x width, lower triangular: the slopes that its equations add to those.
    """

    def __init__(self, structure: Structure, gram: Tensor) -> None:
        if not gram.isfinite().all():
            raise NanError("The base kernels' derivatives hold NaN or infinity. Check the hyperparameters.")
        sizes, width = torch.from_numpy(structure.layout.sizes)[:, None], structure.layout.width
        places, modes = torch.arange(2 * width), torch.arange(len(sizes))[:, None]
        # Each mode's slopes follow its own last value.
        self._order = torch.where(places <= sizes, places, places - sizes - 1 + width).clamp_max(2 * width - 1)
        self._is_free = (places > 0) & (places <= 2 * sizes + 1)
        gram = gram[modes[..., None], self._order[..., None], self._order[:, None]]
        gram = gram * self._is_free[:, None] * self._is_free[..., None] + (~self._is_free).diag_embed()
        self._lower, failed = torch.linalg.cholesky_ex(gram)
        if failed.any():
            raise NotPSDError(
                f"The values and slopes of modes {failed.nonzero()[:, 0].tolist()} have a singular covariance in "
                "float64. Shorten their length scales."
            )
        is_node, identity = places <= sizes, torch.eye(2 * width, dtype=torch.float64)
        self._turn = identity
        if structure.is_rotated:
            self._turn = _reflection(self._lower[modes, sizes + 1][:, 0] * is_node)
        newton = torch.where(is_node[..., None], self._lower, identity)
        newton = torch.where((places == 0) & is_node[..., None], 1.0, newton)
        self.pivots = newton.diagonal(dim1=1, dim2=2)[:, :width]
        self.to_values = (newton @ self._turn)[:, :width, :width]
        inverse = torch.linalg.solve_triangular(newton, identity, upper=False)
        self.from_values = (self._turn @ inverse)[:, :width, :width]
        slopes = (self._lower @ self._turn)[modes, (sizes + 1 + places[:width]).clamp_max(2 * width - 1)]
        self._modes, lengths = map(torch.from_numpy, structure.kinds)
        self._split(slopes[self._modes], places < lengths[:, None])

    def _split(self, slopes: Tensor, is_on_line: Tensor) -> None:
        width = slopes.shape[1]
        slopes = slopes * is_on_line[:, :width, None]
        self.known = (slopes * is_on_line[:, None])[..., :width]
        # The rows past a line's end get columns of their own, which keep the factorisation regular.
        padded = torch.cat([slopes * ~is_on_line[:, None], (~is_on_line[:, :width]).double().diag_embed()], 2)
        vectors, upper = torch.linalg.qr(padded.mT)
        self.lines = vectors[:, : 2 * width].mT
        self.roots = upper.mT

    def functions(self, cross: Tensor) -> Tensor:
        """D x 2 width x m, with 0 for the first function, from the covariances of m points with the slots of `gram`."""
        cross = cross.gather(1, self._order[..., None].expand_as(cross)) * self._is_free[..., None]
        return self._turn @ torch.linalg.solve_triangular(self._lower, cross, upper=False)

    def along_lines(self, basis: Tensor) -> Tensor:
        """The functions 0 and 1, and then that of each kind of line and each slot, at the points of `basis`."""
        constants = torch.arange(2.0, dtype=torch.float64)[:, None].expand(-1, basis.shape[2])
        return torch.cat([constants, (self.lines @ basis[self._modes]).flatten(0, 1)])


def _reflection(vectors: Tensor) -> Tensor:
    """Householder's, which takes each vector to a multiple of unit vector 1. A vector of zeros gets the identity."""
    identity = torch.eye(vectors.shape[1], dtype=torch.float64)
    is_zero = ~vectors.detach().any(1, keepdim=True)
    lengths = (vectors.square().sum(1, keepdim=True) + is_zero).sqrt()
    normals = vectors + identity[1] * lengths.copysign(vectors[:, 1:2].detach())
    normals = normals / normals.norm(dim=1, keepdim=True) * ~is_zero
    return identity - 2 * normals[..., None] * normals[:, None]
