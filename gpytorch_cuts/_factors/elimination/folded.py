"""The elimination on a full grid, with mirror symmetry about a point that is not the reference.

The elimination splits into blocks only if the mirror leaves the reference in place, which an even number of nodes
rules out. A full grid also holds the image of every point, so a mode can be *folded*: its values at the reference and
at the reference's image give way to their sum and their difference. That is orthogonal, and so leaves the noise as it
is. The sum is a new reference, which the mirror keeps, and the difference only changes sign.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._contractions.tensors import along_axes, in_grid_order, in_tensor_order
from ..._operators.cut import CutAdditiveOperator
from ..._operators.operator import GridOperator, Parameters
from ..factor import SolverInfo
from ..masked import EvenFactor, Preconditioner
from .factor import EliminationFactor
from .modes import CHANGES_SIGN, is_symmetric


def modes_to_fold(operator: GridOperator, mirror: np.ndarray) -> list[int]:
    """Those whose base matrix is symmetric in a mirror that moves the reference."""
    base, counts = operator.base.numpy(), operator.layout.sizes + 1
    moved = np.flatnonzero(mirror[:, 0]).tolist() if np.isfinite(base).all() else []
    return [d for d in moved if is_symmetric(base[None, d, : counts[d], : counts[d]], mirror[d, : counts[d]])]


class _FoldedOperator(CutAdditiveOperator):
    """P K P for the D x width x width `folds` P. Each mode's factors are scaled so that its background starts at 1."""

    def __init__(self, plain: GridOperator, folds: Tensor) -> None:
        ones = folds.sum(2)
        self.scales = ones[:, 0].square()
        self._background = ones / ones[:, :1]
        base = folds @ plain.base @ folds / self.scales[:, None, None]
        super().__init__(plain.layout, base, plain.variances * self.scales.prod())

    @property
    def background(self) -> Tensor:
        return self._background


class FoldedFactor(EvenFactor):
    """For an additive kernel that has `modes_to_fold`."""

    operator: GridOperator

    def __init__(self, operator: GridOperator, noise: float, method: str, mirror: np.ndarray) -> None:
        self.operator = operator
        self.noise = noise
        layout = operator.layout
        self._folds = torch.eye(layout.width, dtype=torch.float64).repeat(layout.num_modes, 1, 1)
        folded_mirror = mirror.copy()
        for mode in modes_to_fold(operator, mirror):
            pair = np.array([0, mirror[mode, 0]])
            self._folds[mode, pair[:, None], pair] = operator.base.new_tensor([[1, 1], [1, -1]]) / 2**0.5
            folded_mirror[mode, pair] = 0, CHANGES_SIGN
        folded = _FoldedOperator(operator, self._folds)
        self._scales = folded.scales
        self.folded = EliminationFactor(folded, noise, method, folded_mirror)
        # From increments to values, to folded values, and to their increments.
        self._transforms = self._folds.clone()
        self._transforms[:, 1:] -= folded.background[:, 1:, None] * self._folds[:, :1]
        self._transforms[:, :, 0] = 0.0
        self._transforms[:, 0, 0] = folded.scales.sqrt()

    def _along_modes(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        layout, counts = self.operator.layout, self.operator.layout.sizes + 1
        unpadded = [matrices[mode, : counts[mode], : counts[mode]] for mode in layout.family.active]
        return in_grid_order(layout, along_axes(unpadded, in_tensor_order(layout, vectors)))

    @property
    def logdet(self) -> float:
        return self.folded.logdet

    def weights(self, coefficients: Tensor, refine: bool = True) -> Tensor:
        weights = self.folded.weights(self._along_modes(self._transforms, coefficients), refine)
        return self._along_modes(self._transforms.mT, weights)

    def preconditioner(self, positions: np.ndarray, shift: np.ndarray) -> Preconditioner:
        return self.folded.preconditioner(positions, shift)

    def logdet_gradient(self) -> Parameters:
        by_base, by_variance = self.folded.logdet_gradient()
        return self._folds @ by_base @ self._folds / self._scales[:, None, None], by_variance * self._scales.prod()

    def inverse_diagonal(self) -> Tensor:
        # By the symmetry, a sum and a difference have no entry in common.
        return self._along_modes(self._folds.square(), self.folded.inverse_diagonal()[:, None])[:, 0]

    def info(self) -> SolverInfo:
        info = self.folded.info()
        return replace(info, detail=f"full grid folded about its middle; {info.detail}")
