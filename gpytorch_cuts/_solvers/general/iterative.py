"""Preconditioned MINRES, with stochastic Lanczos quadrature for what the preconditioner's log-determinant lacks."""

import math
from functools import cached_property

import numpy as np
from torch import Tensor

from ..._contractions.general.matrix import GeneralMatrix
from ..solver import Solver, SolverInfo
from .joint import JointIteration
from .observed import Observed
from .preconditioner import Preconditioner

#: The core has this many points per root of N, so that a step spends about as long on it as on the sparse parts.
_CORE_PER_ROOT = 20.0
#: Its factor then takes 0.5 GB.
_LARGEST_CORE = 8000


class IterativeSolver(Solver):
    """Converged solves. The log-determinant, its gradient and diag(C^-1) are estimates from fixed probes."""

    def __init__(self, matrix: GeneralMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        super().__init__(matrix, noise, method, mirror)
        self._observed = Observed(matrix, noise)
        core_size = min(int(_CORE_PER_ROOT * math.sqrt(len(noise))), _LARGEST_CORE)
        self._preconditioner = Preconditioner(matrix, noise, core_size)

    def with_extra(self, cross: Tensor, covariance: Tensor) -> JointIteration:
        """What takes the place of a `Border` on this solver."""
        return JointIteration(self._observed, self._preconditioner, cross, covariance)

    @cached_property
    def _alone(self) -> JointIteration:
        base = self.matrix.base
        return self.with_extra(base.new_zeros(0, *base.shape[:2]), base.new_zeros(0, 0))

    def solve(self, increments: Tensor) -> tuple[Tensor, Tensor]:
        weights, quadratic = self._alone.solve(increments, increments[:0])
        return weights.grid, quadratic

    @property
    def logdet(self) -> float:
        return self._alone.logdet

    def logdet_gradient(self, with_diagonal: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        gradient, diagonal = self._alone.logdet_gradient(with_diagonal)
        return gradient.base, gradient.variances, diagonal

    def info(self) -> SolverInfo:
        return self._alone.info()
