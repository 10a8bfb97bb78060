"""Preconditioned MINRES, with stochastic Lanczos quadrature for what the preconditioner's log-determinant lacks."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import plain_tensors, slices
from ..._contractions.general.matrix import GeneralMatrix, UncentredMatrix
from ..minres import Estimate, estimate_with, minres, rademacher
from ..solver import SolverInfo
from .checked import CheckedSolver
from .preconditioner import Preconditioner

#: The core has this many points per root of N, so that a step spends about as long on it as on the sparse parts.
_CORE_PER_ROOT = 18.0
#: Its factor then takes 0.5 GB.
_LARGEST_CORE = 8000
#: The gradient's error moves an optimum by 1 / sqrt(this) of the hyperparameters' own uncertainty.
_NUM_PROBES = 32
#: Columns iterated on together. More would leave the cache.
_COLUMNS = 64
_TOLERANCE = 1e-10
#: A solve whose true residual is above this is refined, to this much smaller a residual each time.
_REFINE_ABOVE = 1e-9
_REFINEMENT = 1e-4
_MOST_REFINEMENTS = 4


class IterativeSolver(CheckedSolver):
    """Converged solves. The log-determinant and its gradient are estimates from fixed probes."""

    def __init__(self, matrix: GeneralMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        super().__init__(matrix, noise, method, mirror)
        core_size = min(int(_CORE_PER_ROOT * math.sqrt(len(noise))), _LARGEST_CORE)
        self._preconditioner = Preconditioner(matrix, noise, core_size)
        #: The steps of the latest solve, its refinements included.
        self.steps = 0

    def _multiply(self, pairs: Tensor) -> Tensor:
        """P^-1 C on pairs. What rounding has moved off their space is kept as it is, so that it cannot grow."""
        preconditioner = self._preconditioner
        if isinstance(self.matrix, UncentredMatrix):
            # Its product includes the core, which would magnify whatever lies off the space.
            inside = preconditioner.project_(pairs.clone())
            excess = preconditioner.whiten(self._covariance_product(preconditioner.weights(inside))).sub_(inside)
            excess = preconditioner.project_(excess)
        else:
            excess = preconditioner.excess(pairs)
        return preconditioner.project_(excess).add_(pairs)

    def _iterate(self, values: Tensor, tolerance: float) -> tuple[Tensor, int]:
        """C^-1 values, and the steps taken."""
        project_ = self._preconditioner.project_
        # At low noise the projection takes off nearly everything, and the second one the rounding of the first.
        run = minres(self._multiply, project_(project_(self._preconditioner.whiten(values))), tolerance)
        return self._preconditioner.weights(project_(run.solution)), len(run.diagonal)

    def _refined(self, values: Tensor) -> tuple[Tensor, float, int]:
        solution, steps = self._iterate(values, _TOLERANCE)
        residuals, size = self._residuals(values, solution)
        for _ in range(_MOST_REFINEMENTS):
            if size <= _REFINE_ABOVE:
                break
            correction, more = self._iterate(residuals, _REFINEMENT)
            steps += more
            residuals, smaller = self._residuals(values, solution + correction)
            if not smaller < size / 2:
                break
            solution += correction
            size = smaller
        return solution, size, steps

    def solve(self, increments: Tensor) -> tuple[Tensor, Tensor]:
        values = self._values(increments)
        solution, sizes, steps = torch.empty_like(values), [0.0], [0]
        for block in slices(values.shape[1], _COLUMNS):
            solution[:, block], size, count = self._refined(values[:, block])
            sizes.append(size)
            steps.append(count)
        self.steps = max(steps)
        self._report(float(np.max(sizes)))
        quadratic = torch.linalg.vecdot(values, solution, dim=0)
        return self.matrix.increment_map.apply_(solution, transpose=True), quadratic

    @cached_property
    @plain_tensors()
    def _estimate(self) -> Estimate:
        length, count = len(self._observed), int(self._observed.sum())
        # Each coefficient has signs of its own, so that the estimate barely moves when one enters or leaves the core.
        signs = rademacher(2 * length, _NUM_PROBES)
        probes = torch.cat([signs[:length] * self._observed[:, None], signs[length:][self._preconditioner.core]])
        probes = self._preconditioner.project_(probes)
        # With these norms the gradient along a scaling of the whole covariance is exact. The noise's is found from it.
        probes *= math.sqrt(count) / probes.norm(dim=0).clamp_min(1e-300)
        return estimate_with(self._multiply, probes, count)

    @property
    def logdet(self) -> float:
        return self._preconditioner.logdet + self._estimate.logdet

    def logdet_gradient(self, with_diagonal: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        preconditioner, estimate = self._preconditioner, self._estimate
        left = preconditioner.weights(preconditioner.project_(estimate.solutions / _NUM_PROBES))
        right = preconditioner.weights(estimate.probes)
        return *self.matrix.gradient(left, right), torch.linalg.vecdot(left, right) if with_diagonal else None

    def info(self) -> SolverInfo:
        detail = (
            f"MINRES on {int(self._observed.sum()):,} points of a general grid, preconditioned with a dense core of "
            f"{len(self._preconditioner.core):,}"
            + (f"; the latest solve took {self.steps} steps" if self.steps else "")
        )
        return SolverInfo("iterative", detail, self._estimate.error, self._residual)
