"""The factor of a kernel that is diagonal on a full grid: exact, in O(N sum(n_d))."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._contractions.tensors import along_axes, in_grid_order
from .._errors import warn_unconverged
from .._memory import require_memory
from .._operators.kronecker import KroneckerOperator
from .._operators.operator import GridOperator, Parameters
from .factor import ACCEPTABLE_RESIDUAL, SolverInfo
from .masked import EvenFactor

_EPSILON = torch.finfo(torch.float64).eps
#: The tables and work vectors of a solve and its gradient.
_BYTES_PER_POINT = 160


class Jacobi:
    """The inverse root of a diagonal."""

    def __init__(self, diagonal: Tensor) -> None:
        self._scales = diagonal.rsqrt()[:, None]
        self.logdet = float(diagonal.log().sum())

    def whiten(self, vectors: Tensor, transpose: bool = False) -> Tensor:
        return self._scales * vectors


class KroneckerFactor(EvenFactor):
    """The eigenvalues of C = K + noise I, for the `plain` operator in this `form`."""

    operator: KroneckerOperator

    def __init__(self, plain: GridOperator, form: type[KroneckerOperator], noise: float) -> None:
        what = f"Solving on a full grid of {plain.size:,} points"
        require_memory(_BYTES_PER_POINT * plain.size, what, "Use fewer nodes, or an incomplete grid.")
        self.operator = operator = form(plain)
        self.noise = noise
        rounded = [values + _EPSILON * values.max() for values in operator.eigenvalues]
        #: What the rounding of the base matrices' eigendecompositions leaves open of each eigenvalue.
        self._uncertainty = operator.spectrum_for(rounded).sub_(operator.spectrum)
        #: N x 1: the eigenvalues of C^-1.
        self.precision = operator.spectrum.add(noise).reciprocal_()
        #: The relative residual that this uncertainty gives the latest solve.
        self._residual = 0.0

    def weights(self, coefficients: Tensor, refine: bool = True) -> Tensor:
        """There is nothing to refine, so `refine` only has the residual checked."""
        weights = coefficients * self.precision
        if refine and weights.numel():
            squares = (self._uncertainty * weights).square_().sum(0) / coefficients.square().sum(0).clamp_min(1e-300)
            self._residual = float(squares.max().sqrt())
            if self._residual > ACCEPTABLE_RESIDUAL:
                warn_unconverged(
                    f"A solve has a relative residual of about {self._residual:.1e}: a noise of {self.noise:.1e} is "
                    "too small beside the kernel's variances for float64. Raise the noise."
                )
        return weights

    def preconditioner(self, positions: np.ndarray, shift: np.ndarray) -> Jacobi:
        return Jacobi(self.inverse_diagonal()[positions] + torch.from_numpy(shift))

    @cached_property
    def logdet(self) -> float:
        return -float(self.precision.log().sum())

    def logdet_gradient(self) -> Parameters:
        return self.operator.trace_gradient(self.precision)

    def inverse_diagonal(self) -> Tensor:
        squares = [vectors.square() for vectors in self.operator.eigenvectors]
        return in_grid_order(self.operator.layout, along_axes(squares, self.precision))[:, 0]

    def info(self) -> SolverInfo:
        shape = " x ".join(map(str, self.operator.shape))
        return SolverInfo("direct", f"Kronecker eigendecomposition of a full {shape} grid", 0.0, self._residual)
