"""The solver for a kernel that is diagonal on a full grid: exact, in O(N sum(n_d))."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._contractions.cut_matrix import CutMatrix
from ..._contractions.product_matrix import ProductMatrix
from ..._contractions.tensors import along_axes, in_grid_order
from ..._errors import warn_unconverged
from ..._memory import require_memory
from ..corrections.solver import CorrectedSolver
from ..corrections.uneven import UnevenNoise, choose_noise
from ..elimination.solver import ACCEPTABLE_RESIDUAL
from ..solver import SolverInfo
from .matrix import KroneckerMatrix, KroneckerProduct, KroneckerSum

_EPSILON = torch.finfo(torch.float64).eps
#: The tables and work vectors of a solve and its gradient.
_BYTES_PER_POINT = 160


class Spectrum:
    """The eigenvalues of C = K + noise I."""

    logdet_error = 0.0

    def __init__(self, matrix: KroneckerMatrix, noise: float) -> None:
        self.matrix = matrix
        self.layout = matrix.layout
        self.noise = noise
        rounded = [values + _EPSILON * values.max() for values in matrix.eigenvalues]
        #: What the rounding of the base matrices' eigendecompositions leaves open of each eigenvalue.
        self._uncertainty = matrix.spectrum_for(rounded).sub_(matrix.spectrum)
        #: N x 1: the eigenvalues of C^-1.
        self.precision = matrix.spectrum.add(noise).reciprocal_()
        #: The relative residual that this uncertainty gives the latest solve.
        self.residual = 0.0

    @cached_property
    def logdet(self) -> float:
        return -float(self.precision.log().sum())

    def solve(self, increments: Tensor, refine: bool = True) -> Tensor:
        """Q' C^-1 Q increments. There is nothing to refine, so `refine` only has the residual checked."""
        weights = increments * self.precision
        if refine and weights.numel():
            squares = (self._uncertainty * weights).square_().sum(0) / increments.square().sum(0).clamp_min(1e-300)
            self.residual = float(squares.max().sqrt())
            if self.residual > ACCEPTABLE_RESIDUAL:
                warn_unconverged(
                    f"A solve has a relative residual of about {self.residual:.1e}: a noise of {self.noise:.1e} is "
                    "too small beside the kernel's variances for float64. Raise the noise."
                )
        return weights

    def logdet_gradient(self) -> tuple[Tensor, Tensor]:
        return self.matrix.trace_gradient(self.precision)

    def inverse_diagonal(self) -> Tensor:
        squares = [vectors.square() for vectors in self.matrix.eigenvectors]
        return in_grid_order(self.layout, along_axes(squares, self.precision))[:, 0]


class Jacobi:
    """The inverse root of the diagonal of diag(shift) + C^-1[positions, positions]."""

    def __init__(self, grid: Spectrum, positions: np.ndarray, shift: np.ndarray) -> None:
        diagonal = grid.inverse_diagonal()[positions] + torch.from_numpy(shift)
        self._scales = diagonal.rsqrt()[:, None]
        self.logdet = float(diagonal.log().sum())

    def whiten(self, vectors: Tensor, transpose: bool = False) -> Tensor:
        return self._scales * vectors


class KroneckerSolver(CorrectedSolver):
    """A product kernel, or an additive one that `has_constant_eigenvectors`."""

    matrix: KroneckerMatrix

    def __init__(self, matrix: CutMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        what = f"Solving on a full grid of {len(noise):,} points"
        require_memory(_BYTES_PER_POINT * len(noise), what, "Use fewer nodes, or an incomplete grid.")
        form = KroneckerProduct if isinstance(matrix, ProductMatrix) else KroneckerSum
        super().__init__(form(matrix), noise, method, mirror)
        self.spectrum = Spectrum(self.matrix, choose_noise(noise))
        self.uneven = UnevenNoise(self.spectrum, noise, Jacobi)

    def _even_inverse_diagonal(self) -> Tensor:
        return self.spectrum.inverse_diagonal()

    def info(self) -> SolverInfo:
        shape = " x ".join(map(str, self.matrix.shape))
        return self._info(f"Kronecker eigendecomposition of a full {shape} grid", True, self.spectrum.residual)
