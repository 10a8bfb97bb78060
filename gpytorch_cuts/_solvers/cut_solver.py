"""The solver for cut grids with noise: the elimination, corrected for missing and unevenly noisy points."""

import numpy as np
import torch
from torch import Tensor

from .._contractions.cut_matrix import CutMatrix
from .corrections.uneven import UnevenNoise, choose_noise
from .elimination.solver import Elimination
from .elimination.variance import inverse_diagonal
from .solver import Solver, SolverInfo


class EliminationSolver(Solver):
    def __init__(self, matrix: CutMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        super().__init__(matrix, noise, method, mirror)
        self.elimination = Elimination(matrix, mirror, choose_noise(noise), method)
        self.uneven = UnevenNoise(self.elimination, noise)
        self._missing = int(noise.isinf().sum())

    def solve(self, increments: Tensor) -> tuple[Tensor, Tensor]:
        return self.uneven.solve(increments)

    @property
    def logdet(self) -> float:
        return self.uneven.logdet

    def logdet_gradient(self, with_diagonal: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        by_base, by_variance = self.elimination.logdet_gradient()
        diagonal = inverse_diagonal(self.elimination) if with_diagonal else None
        for left, right in self.uneven.corrections():
            more_base, more_variance = self.matrix.increment_gradient(left, right)
            by_base += (more_base + more_base.mT) / 2
            by_variance += more_variance
            if diagonal is not None:
                diagonal += torch.linalg.vecdot(self.matrix.to_point_weights(left), self.matrix.to_point_weights(right))
        return by_base, by_variance, diagonal

    def info(self) -> SolverInfo:
        grid, uneven = self.elimination, self.uneven
        sizes = grid.blocks.sizes
        parts = [
            f"{len(grid.tree.top.order):,} top points eliminated",
            f"interface of {sizes.sum():,} in {len(sizes):,} blocks, the largest ({sizes.max(initial=0):,}) "
            + ("iterated on" if grid.krylov else "factorised"),
        ]
        if len(uneven.positions):
            how = "factorised" if uneven.is_direct else "iterated on"
            noisy = len(uneven.positions) - self._missing
            parts.append(f"{self._missing:,} missing and {noisy:,} unevenly noisy points {how}")
        name = "direct" if uneven.is_direct and not grid.krylov else "iterative"
        return SolverInfo(name, "; ".join(parts), uneven.logdet_error, grid.residual)
