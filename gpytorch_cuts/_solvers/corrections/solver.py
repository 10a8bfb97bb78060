"""What the solvers share that invert the whole grid at constant noise, and then correct for the other points."""

from abc import abstractmethod

import torch
from torch import Tensor

from ..solver import Solver, SolverInfo
from .uneven import UnevenNoise


class CorrectedSolver(Solver):
    """A subclass's constructor sets `uneven`."""

    uneven: UnevenNoise

    @abstractmethod
    def _even_inverse_diagonal(self) -> Tensor:
        """diag(C^-1) at constant noise."""

    def solve(self, increments: Tensor) -> tuple[Tensor, Tensor]:
        return self.uneven.solve(increments)

    @property
    def logdet(self) -> float:
        return self.uneven.logdet

    def logdet_gradient(self, with_diagonal: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        by_base, by_variance = self.uneven.grid.logdet_gradient()
        diagonal = self._even_inverse_diagonal() if with_diagonal else None
        for left, right in self.uneven.corrections():
            more_base, more_variance = self.matrix.increment_gradient(left, right)
            by_base += (more_base + more_base.mT) / 2
            by_variance += more_variance
            if diagonal is not None:
                diagonal += torch.linalg.vecdot(self.matrix.to_point_weights(left), self.matrix.to_point_weights(right))
        return by_base, by_variance, diagonal

    def _info(self, detail: str, is_direct: bool, residual: float) -> SolverInfo:
        """The whole solver's, from what holds at constant noise."""
        uneven = self.uneven
        if len(uneven.positions):
            how = "factorised" if uneven.is_direct else "iterated on"
            noisy = len(uneven.positions) - uneven.num_missing
            detail += f"; {uneven.num_missing:,} missing and {noisy:,} unevenly noisy points {how}"
        return SolverInfo(
            "direct" if is_direct and uneven.is_direct else "iterative", detail, uneven.logdet_error, residual
        )
