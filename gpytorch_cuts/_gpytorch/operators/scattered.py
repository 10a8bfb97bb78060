"""The matrix of training inputs that form no grid."""

import warnings
from typing import Any

from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from ..._errors import FallbackWarning
from .base import CHOLESKY_SIZE


class ScatteredOperator(DenseLinearOperator):
    """A dense matrix that warns when it is given noise, as only an exact GP does, and is too large to go unnoticed."""

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self.shape[-1] > CHOLESKY_SIZE:
            warnings.warn(
                f"These {self.shape[-1]:,} inputs get no structured solver, so GPyTorch's own methods run on a dense "
                "matrix; gpytorch_cuts.solver_info tells why. If they are meant to lie on a grid, give the kernel that "
                '`grid=`. Pass solver="gpytorch" to accept this.',
                FallbackWarning,
                stacklevel=2,
            )
        return DenseLinearOperator(self.tensor) + other

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return ScatteredOperator(self.tensor * other[..., None, None])
