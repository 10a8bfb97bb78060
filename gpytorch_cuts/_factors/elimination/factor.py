"""The elimination behind the common interface."""

import numpy as np
from torch import Tensor

from ..._operators.cut import CutOperator
from ..._operators.operator import Parameters
from ..factor import SolverInfo
from ..masked import EvenFactor
from .block_jacobi import BlockJacobi
from .elimination import Elimination
from .variance import inverse_diagonal


class EliminationFactor(EvenFactor):
    """For any kernel on a cut grid, with noise."""

    operator: CutOperator

    def __init__(self, operator: CutOperator, noise: float, method: str, mirror: np.ndarray) -> None:
        self.operator = operator
        self.noise = noise
        self.elimination = Elimination(operator, mirror, noise, method)

    def weights(self, coefficients: Tensor, refine: bool = True) -> Tensor:
        return self.elimination.solve(coefficients, refine)

    def preconditioner(self, positions: np.ndarray, shift: np.ndarray) -> BlockJacobi:
        return BlockJacobi(self.elimination, positions, shift)

    @property
    def logdet(self) -> float:
        return self.elimination.logdet

    def logdet_gradient(self) -> Parameters:
        return self.elimination.logdet_gradient()

    def inverse_diagonal(self) -> Tensor:
        return inverse_diagonal(self.elimination)

    def info(self) -> SolverInfo:
        grid, sizes = self.elimination, self.elimination.blocks.sizes
        detail = (
            f"{len(grid.tree.top.order):,} top points eliminated; interface of {sizes.sum():,} in {len(sizes):,} "
            f"blocks, the largest ({sizes.max(initial=0):,}) {'iterated on' if grid.krylov else 'factorised'}"
        )
        return SolverInfo("iterative" if grid.krylov else "direct", detail, grid.logdet_error, grid.residual)
