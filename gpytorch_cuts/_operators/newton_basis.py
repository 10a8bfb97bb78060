"""Each mode's Newton basis: the Cholesky factor of its base matrix."""

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .._grid.sparse_layout import AnyLayout


class NewtonBasis:
    """D x width x width lower-triangular matrices that act on increments, and leave the reference and padding alone.

    Column j of `lower` holds the increments of the basis function j, which vanishes at the nodes before j. Function 0
    is the *background*: 1 for an anchored kernel, and for a product kernel its covariance with the reference.
    """

    def __init__(self, layout: AnyLayout, base: Tensor) -> None:
        if not base.isfinite().all():
            raise NanError("The base matrices hold NaN or infinity. Check the hyperparameters.")
        slots = np.arange(layout.width)
        self._is_free = torch.from_numpy((slots > 0) & (slots <= layout.sizes[:, None]))
        base = base.detach()
        #: Whether function 0 is other than 1.
        self.has_background = bool(base[:, 0, 0].any())
        anchored = base - base[:, :, :1] * base[:, :1]
        self.lower, failed = torch.linalg.cholesky_ex(anchored + (~self._is_free).diag_embed())
        if failed.any():
            raise NotPSDError(
                f"Without noise, the base matrices of modes {failed.nonzero()[:, 0].tolist()} are singular in float64. "
                "Shorten their length scales, or add a small noise."
            )
        if self.has_background:
            self.lower[:, :, 0] += (base[:, :, 0] - 1) * self._is_free
        identity = torch.eye(layout.width, dtype=torch.float64)
        self.inverse = torch.linalg.solve_triangular(self.lower, identity, upper=False)
        #: The same from values: its first column takes off the reference's value.
        self.from_values = self.inverse.clone()
        self.from_values[:, :, 0] -= self.inverse[:, :, 1:].sum(2) * self._is_free

    def base_gradient(self, by_change: Tensor) -> Tensor:
        """A gradient with respect to X, where `inverse` changes by X @ inverse, as one for the base matrices."""
        half = by_change.tril() - by_change.diagonal(dim1=1, dim2=2).diag_embed() / 2
        gradient = self.from_values.mT @ (half + half.mT) @ self.from_values / -2
        is_used = self._is_free.index_fill(1, torch.tensor(0), self.has_background)
        gradient[:, 0, 0] = 0.0
        return gradient * is_used[:, None] * is_used[..., None]


def differences(layout: AnyLayout, sign: float) -> Tensor:
    """The matrices that take values to increments for a sign of -1, and back for 1."""
    matrix = torch.eye(layout.width, dtype=torch.float64)
    matrix[1:, 0] = sign
    return matrix.expand(layout.num_modes, -1, -1)
