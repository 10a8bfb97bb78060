"""Preconditioned MINRES, with stochastic Lanczos quadrature for what the preconditioner's log-determinant lacks."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import plain_tensors, slices
from ..._memory import require_memory
from ..._operators.bordered import BorderedOperator
from ..._operators.general import GeneralAdditiveOperator, GeneralOperator
from ..._operators.operator import Operator, Parameters
from ..cholesky import EXTRA_SINGULAR, Cholesky
from ..factor import Factor, Solved, SolverInfo
from ..minres import Estimate, estimate_with, minres, rademacher
from ..observed import Observed, relative_size
from .preconditioner import Preconditioner

#: The core has this many points per root of N, so that a step spends about as long on it as on the sparse parts.
_CORE_PER_ROOT = 20.0
#: Its factor then takes 0.5 GB.
_LARGEST_CORE = 8000
#: The gradient's error moves an optimum by about 1 / sqrt(this) of the hyperparameters' own uncertainty.
_NUM_PROBES = 32
#: Columns iterated on together. More would leave the cache.
_COLUMNS = 64
_TOLERANCE = 1e-10
#: A solve is refined while its relative residual or error is above these, by solving for the residual to the third.
_REFINE_ABOVE = 1e-9
_LARGEST_ERROR = 1e-7
_REFINEMENT_TOLERANCE = 1e-4
_MOST_REFINEMENTS = 4


class IterativeFactor(Factor):
    """Converged solves. The log-determinant, its gradient and diag(C^-1) are estimates from fixed probes.

    It iterates on the extra rows too, where `Bordered` would take a converged solve for each. From each of them the
    preconditioner's prediction is taken off, and what is left is whitened exactly. So a vector of the iteration is one
    of the preconditioner's pairs, and under it the extra rows.
    """

    extra_factor: Cholesky

    def __init__(self, operator: Operator, noise: Tensor) -> None:
        grid = operator.grid
        assert isinstance(grid, GeneralOperator)
        self.operator = operator
        self._length = length = grid.size
        self._num_extra = count = operator.size - length
        self._observed = Observed(grid, noise[:length])
        core_size = min(int(_CORE_PER_ROOT * math.sqrt(length)), _LARGEST_CORE)
        self._preconditioner = Preconditioner(grid, noise[:length], core_size)
        self._top = length + len(self._preconditioner.core)
        self._steps = 0
        require_memory(
            32.0 * self._top * count,
            f"Adding {count:,} off-grid points to a grid of {length:,}",
            "Keep fewer of the off-grid points.",
        )
        self._columns = noise.new_empty(length, count)
        self._covariance = noise[length:].diag()
        self._predictors, errors = noise.new_empty(2, self._top, count)
        if isinstance(operator, BorderedOperator):
            self._covariance += operator.covariance
            for block in slices(count, _COLUMNS):
                self._columns[:, block] = columns = self._observed.values(operator.border(block))
                self._predictors[:, block] = predictors = self._preconditioner.pairs(columns)
                errors[:, block] = -self._excess(predictors)
        self.extra_factor = Cholesky(
            self._covariance - self._predictors.T @ (self._predictors + errors), EXTRA_SINGULAR
        )
        self._coupling = self.extra_factor.whiten(errors.T)

    def _excess(self, pairs: Tensor) -> Tensor:
        """P^-1 C - I on the grid's pairs."""
        preconditioner = self._preconditioner
        if not isinstance(self.operator.grid, GeneralAdditiveOperator):
            return preconditioner.project_(preconditioner.excess(pairs))
        # Only the whole product is at hand. Its core magnifies what lies off the pairs, on the way in and out.
        inside = preconditioner.project_(pairs.clone())
        return preconditioner.pairs(self._observed.multiply(preconditioner.weights(inside))).sub_(inside)

    def _multiply(self, vectors: Tensor) -> Tensor:
        """The whitened covariance. What rounding has moved off the pairs is kept as it is, so that it cannot grow."""
        pairs, extra = vectors[: self._top], vectors[self._top :]
        excess = self._excess(pairs)
        if len(extra):
            excess = torch.cat([excess.addmm_(self._coupling.T, extra), self._coupling @ pairs])
        return excess.add_(vectors)

    def _whiten(self, values: Tensor) -> Tensor:
        pairs = self._preconditioner.pairs(values[: self._length])
        surprise = values[self._length :] - self._predictors.T @ pairs
        return torch.cat([pairs, self.extra_factor.whiten(surprise)])

    def _point_weights(self, vectors: Tensor) -> Tensor:
        """The transpose of `_whiten`."""
        extra = self.extra_factor.whiten_transposed(vectors[self._top :])
        pairs = self._preconditioner.project_((vectors[: self._top] - self._predictors @ extra).contiguous())
        return torch.cat([self._preconditioner.weights(pairs), extra])

    def _iterate(self, values: Tensor, tolerance: float) -> tuple[Tensor, int]:
        """C^-1 values, and the steps taken."""
        run = minres(self._multiply, self._whiten(values), tolerance)
        return self._point_weights(run.solution), len(run.diagonal)

    def _residuals(self, values: Tensor, solution: Tensor) -> Tensor:
        grid, extra = solution[: self._length], solution[self._length :]
        on_grid = self._observed.multiply(grid).addmm_(self._columns, extra)
        return values - torch.cat([on_grid, self._columns.T @ grid + self._covariance @ extra])

    def _refined(self, values: Tensor) -> tuple[Tensor, float, int]:
        """C^-1 values, their relative residual, and the steps taken."""
        solution, steps = self._iterate(values, _TOLERANCE)
        residuals = self._residuals(values, solution)
        size = relative_size(residuals, values)
        for _ in range(_MOST_REFINEMENTS):
            if size <= _REFINE_ABOVE and self._observed.error_bound(residuals, solution) <= _LARGEST_ERROR:
                break
            correction, more = self._iterate(residuals, _REFINEMENT_TOLERANCE)
            steps += more
            residuals = self._residuals(values, solution + correction)
            smaller = relative_size(residuals, values)
            if not smaller < size / 2:
                break
            solution += correction
            size = smaller
        return solution, size, steps

    def solve(self, coefficients: Tensor) -> Solved:
        values = torch.cat([self._observed.values(coefficients[: self._length]), coefficients[self._length :]])
        solution = torch.empty_like(values)
        sizes = [0.0]
        steps = [0]
        for block in slices(values.shape[1], _COLUMNS):
            solution[:, block], size, count = self._refined(values[:, block])
            sizes.append(size)
            steps.append(count)
        self._steps = max(steps)
        self._observed.report(float(np.max(sizes)))
        return Solved(self.operator.to_coefficient_weights(solution), torch.linalg.vecdot(values, solution, dim=0))

    @cached_property
    @plain_tensors()
    def _estimate(self) -> Estimate:
        length = self._length
        count = self._observed.count + self._num_extra
        # Each coefficient has signs of its own, so that the estimate barely moves when one enters or leaves the core.
        signs = rademacher(2 * length + self._num_extra, _NUM_PROBES)
        points, coefficients, extra = signs.split([length, length, self._num_extra])
        probes = torch.cat([points * self._observed.mask, coefficients[self._preconditioner.core], extra])
        self._preconditioner.project_(probes[: self._top])
        # With this norm the gradient along a scaling of the whole covariance is exact. The noise's is found from it.
        probes *= math.sqrt(count * _NUM_PROBES) / probes.norm().clamp_min(1e-300)
        return estimate_with(self._multiply, probes, count)

    @property
    def logdet(self) -> float:
        """The preconditioner's, and an estimate of what that lacks."""
        return self._preconditioner.logdet + self.extra_factor.logdet + self._estimate.logdet

    def logdet_gradient(self) -> Parameters:
        return self.operator.gradient(*self._inverse_halves())

    def inverse_diagonal(self) -> Tensor:
        return torch.linalg.vecdot(*self._inverse_halves())

    def _inverse_halves(self) -> tuple[Tensor, Tensor]:
        """Two n x probes matrices whose product estimates C^-1."""
        return self._point_weights(self._estimate.solutions) / _NUM_PROBES, self._point_weights(self._estimate.probes)

    def info(self) -> SolverInfo:
        extra = f" and {self._num_extra:,} extra points" if self._num_extra else ""
        steps = f"; the latest solve took {self._steps:,} steps" if self._steps else ""
        detail = (
            f"MINRES on {self._observed.count:,} points of a general grid{extra}, preconditioned with a dense core of "
            f"{len(self._preconditioner.core):,}{steps}"
        )
        return SolverInfo("iterative", detail, self._estimate.error, self._observed.residual)
