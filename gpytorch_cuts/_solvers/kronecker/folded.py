"""The elimination on a full grid, with mirror symmetry about a point that is not the reference.

The elimination splits into blocks only if the mirror leaves the reference in place, which an even number of nodes
rules out. A full grid also holds the image of every point, so a mode can be *folded*: its values at the reference and
at the reference's image give way to their sum and their difference. That is orthogonal, and so leaves the noise as it
is. The sum is a new reference, which the mirror keeps, and the difference only changes sign.
"""

import numpy as np
import torch
from torch import Tensor

from ..._contractions.cut_matrix import AdditiveMatrix
from ..._contractions.matrix import GridMatrix
from ..._contractions.tensors import along_axes, in_grid_order, in_tensor_order
from ..corrections.block_jacobi import BlockJacobi
from ..corrections.solver import CorrectedSolver
from ..corrections.uneven import UnevenNoise, choose_noise
from ..cut_solver import describe
from ..elimination.modes import CHANGES_SIGN, is_symmetric
from ..elimination.solver import Elimination
from ..elimination.variance import inverse_diagonal
from ..solver import SolverInfo


def modes_to_fold(matrix: GridMatrix, mirror: np.ndarray) -> list[int]:
    """Those whose base matrix is symmetric in a mirror that moves the reference."""
    base, counts = matrix.base.numpy(), matrix.layout.sizes + 1
    moved = np.flatnonzero(mirror[:, 0]).tolist() if np.isfinite(base).all() else []
    return [d for d in moved if is_symmetric(base[None, d, : counts[d], : counts[d]], mirror[d, : counts[d]])]


class _FoldedMatrix(AdditiveMatrix):
    """P K P for the D x width x width `folds` P. Each mode's factors are scaled so that its background starts at 1."""

    def __init__(self, plain: GridMatrix, folds: Tensor) -> None:
        ones = folds.sum(2)
        self.scales = ones[:, 0].square()
        self._background = ones / ones[:, :1]
        base = folds @ plain.base @ folds / self.scales[:, None, None]
        super().__init__(plain.layout, base, plain.variances * self.scales.prod())

    @property
    def background(self) -> Tensor:
        return self._background


class FoldedElimination:
    """An `Elimination` of the folded matrix, which takes and returns what one of `matrix` would."""

    def __init__(self, matrix: GridMatrix, mirror: np.ndarray, noise: float, method: str) -> None:
        self.matrix = matrix
        self.layout = layout = matrix.layout
        self.noise = noise
        self._folds = torch.eye(layout.width, dtype=torch.float64).repeat(layout.num_modes, 1, 1)
        folded_mirror = mirror.copy()
        for mode in modes_to_fold(matrix, mirror):
            pair = np.array([0, mirror[mode, 0]])
            self._folds[mode, pair[:, None], pair] = matrix.base.new_tensor([[1, 1], [1, -1]]) / 2**0.5
            folded_mirror[mode, pair] = 0, CHANGES_SIGN
        self._folded = _FoldedMatrix(matrix, self._folds)
        self.inner = Elimination(self._folded, folded_mirror, noise, method)
        # From increments to values, to folded values, and to their increments.
        self._transforms = self._folds.clone()
        self._transforms[:, 1:] -= self._folded.background[:, 1:, None] * self._folds[:, :1]
        self._transforms[:, :, 0] = 0.0
        self._transforms[:, 0, 0] = self._folded.scales.sqrt()

    def _along_modes(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        layout, counts = self.layout, self.layout.sizes + 1
        unpadded = [matrices[mode, : counts[mode], : counts[mode]] for mode in layout.family.active]
        return in_grid_order(layout, along_axes(unpadded, in_tensor_order(layout, vectors)))

    @property
    def logdet(self) -> float:
        return self.inner.logdet

    @property
    def logdet_error(self) -> float:
        return self.inner.logdet_error

    def solve(self, increments: Tensor, refine: bool = True) -> Tensor:
        weights = self.inner.solve(self._along_modes(self._transforms, increments), refine)
        return self._along_modes(self._transforms.mT, weights)

    def logdet_gradient(self) -> tuple[Tensor, Tensor]:
        by_base, by_variance = self.inner.logdet_gradient()
        scales = self._folded.scales
        return self._folds @ by_base @ self._folds / scales[:, None, None], by_variance * scales.prod()

    def inverse_diagonal(self) -> Tensor:
        """diag(C^-1). By the symmetry, a sum and a difference have no entry in common."""
        return self._along_modes(self._folds.square(), inverse_diagonal(self.inner)[:, None])[:, 0]


class FoldedSolver(CorrectedSolver):
    """An additive kernel that has `modes_to_fold`."""

    def __init__(self, matrix: AdditiveMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        super().__init__(matrix, noise, method, mirror)
        self.folded = FoldedElimination(matrix, mirror, choose_noise(noise), method)
        self.uneven = UnevenNoise(
            self.folded, noise, lambda folded, *exceptions: BlockJacobi(folded.inner, *exceptions)
        )

    def _even_inverse_diagonal(self) -> Tensor:
        return self.folded.inverse_diagonal()

    def info(self) -> SolverInfo:
        inner = self.folded.inner
        return self._info(f"full grid folded about its middle; {describe(inner)}", not inner.krylov, inner.residual)
