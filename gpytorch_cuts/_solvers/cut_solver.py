"""The solver for cut grids with noise: the elimination, corrected for missing and unevenly noisy points."""

import numpy as np
from torch import Tensor

from .._contractions.cut_matrix import CutMatrix
from .corrections.block_jacobi import BlockJacobi
from .corrections.solver import CorrectedSolver
from .corrections.uneven import UnevenNoise, choose_noise
from .elimination.solver import Elimination
from .elimination.variance import inverse_diagonal
from .solver import SolverInfo


class EliminationSolver(CorrectedSolver):
    def __init__(self, matrix: CutMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        super().__init__(matrix, noise, method, mirror)
        self.elimination = Elimination(matrix, mirror, choose_noise(noise), method)
        self.uneven = UnevenNoise(self.elimination, noise, BlockJacobi)

    def _even_inverse_diagonal(self) -> Tensor:
        return inverse_diagonal(self.elimination)

    def info(self) -> SolverInfo:
        grid = self.elimination
        return self._info(describe(grid), not grid.krylov, grid.residual)


def describe(grid: Elimination) -> str:
    sizes = grid.blocks.sizes
    return (
        f"{len(grid.tree.top.order):,} top points eliminated; interface of {sizes.sum():,} in {len(sizes):,} blocks, "
        f"the largest ({sizes.max(initial=0):,}) {'iterated on' if grid.krylov else 'factorised'}"
    )
