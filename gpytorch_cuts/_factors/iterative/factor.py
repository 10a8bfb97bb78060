"""Preconditioned MINRES, with stochastic Lanczos quadrature for what the preconditioner's log-determinant lacks."""

from functools import cached_property

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._contractions.autograd import plain_tensors, slices
from ..._operators.operator import Operator, Parameters
from ..._operators.sum import SumOperator
from ..factor import Factor, Solved, SolverInfo
from ..minres import COLUMNS, Estimate, estimate_with, minres
from ..observed import relative_size
from .choice import choose_whitening

#: The gradient's error moves an optimum by about 1 / sqrt(this) of the hyperparameters' own uncertainty.
_NUM_PROBES = 32
#: Beyond this the probes take most of the time and the uncertainty is small, so there are half as many.
_MANY_ROWS = 30_000
#: The quadrature's error goes with its square, and the gradient's is far below that of so few probes.
_PROBE_TOLERANCE = 1e-3
_TOLERANCE = 1e-10
#: A solve is refined while its relative residual or error is above these, by solving for the residual to the third.
_REFINE_ABOVE = 1e-9
_LARGEST_ERROR = 1e-7
_REFINEMENT_TOLERANCE = 1e-4
_MOST_REFINEMENTS = 4


class IterativeFactor(Factor):
    """Converged solves. The log-determinant, its gradient and diag(C^-1) are estimates from fixed probes.

    It takes any pattern of missing rows and noises. It iterates on the extra rows too, where `Bordered` would take a
    converged solve for each.
    """

    def __init__(self, operator: Operator, noise: Tensor) -> None:
        self.operator = operator
        self._whitening = choose_whitening(operator, noise)
        self.extra_factor = self._whitening.extra_factor
        self._observed = self._whitening.observed
        self._steps = 0

    def _iterate(self, values: Tensor, tolerance: float) -> tuple[Tensor, int]:
        """C^-1 values, and the steps taken."""
        whitening = self._whitening
        run = minres(whitening.multiply, whitening.whiten(values), tolerance)
        # MINRES would converge all the same. Only a user's kernel can be indefinite.
        if isinstance(self.operator.grid, SumOperator) and run.met_negative_curvature():
            raise NotPSDError(
                "The kernel's matrix plus the noise has a negative eigenvalue, so it is no covariance. Use a kernel "
                "that is positive definite at these parameters, or raise the noise."
            )
        return whitening.point_weights(run.solution), len(run.diagonal)

    def _refined(self, values: Tensor) -> tuple[Tensor, float, int]:
        """C^-1 values, their relative residual, and the steps taken."""
        solution, steps = self._iterate(values, _TOLERANCE)
        residuals = values - self._whitening.covariance_times(solution)
        size = relative_size(residuals, values)
        for _ in range(_MOST_REFINEMENTS):
            if size <= _REFINE_ABOVE and self._observed.error_bound(residuals, solution) <= _LARGEST_ERROR:
                break
            correction, more = self._iterate(residuals, _REFINEMENT_TOLERANCE)
            steps += more
            residuals = values - self._whitening.covariance_times(solution + correction)
            smaller = relative_size(residuals, values)
            if not smaller < size / 2:
                break
            solution += correction
            size = smaller
        return solution, size, steps

    def solve(self, coefficients: Tensor) -> Solved:
        values = self._observed.values(coefficients)
        solution = torch.empty_like(values)
        sizes = [0.0]
        steps = [0]
        for block in slices(values.shape[1], COLUMNS):
            solution[:, block], size, count = self._refined(values[:, block])
            sizes.append(size)
            steps.append(count)
        self._steps = max(steps)
        self._observed.report(float(np.max(sizes)))
        return Solved(self.operator.to_coefficient_weights(solution), torch.linalg.vecdot(values, solution, dim=0))

    @cached_property
    @plain_tensors()
    def _estimate(self) -> Estimate:
        # By the probes' norm the gradient along a scaling of all of C is exact. The noise's is found from it.
        probes = self._whitening.probes(_NUM_PROBES // 2 if self._observed.count > _MANY_ROWS else _NUM_PROBES)
        return estimate_with(self._whitening.multiply, probes, self._observed.count, _PROBE_TOLERANCE)

    @property
    def logdet(self) -> float:
        """The preconditioner's, and an estimate of what that lacks."""
        return self._whitening.logdet + self._estimate.logdet

    def logdet_gradient(self) -> Parameters:
        return self.operator.gradient(*self._inverse_halves())

    def inverse_diagonal(self) -> Tensor:
        return torch.linalg.vecdot(*self._inverse_halves())

    def _inverse_halves(self) -> tuple[Tensor, Tensor]:
        """Two n x probes matrices whose product estimates C^-1."""
        point_weights, probes = self._whitening.point_weights, self._estimate.probes
        return point_weights(self._estimate.solutions) / probes.shape[1], point_weights(probes)

    def info(self) -> SolverInfo:
        steps = f"; the latest solve took {self._steps:,} steps" if self._steps else ""
        detail = f"MINRES on {self._whitening.description}{steps}"
        return SolverInfo("iterative", detail, self._estimate.error, self._observed.residual)
