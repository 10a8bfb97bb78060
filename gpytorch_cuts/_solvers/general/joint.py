"""MINRES on a grid's points and the extra points together, which spares a converged solve for each extra point."""

import math
from functools import cached_property

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._contractions.autograd import plain_tensors, slices
from ..._contractions.general.matrix import UncentredMatrix
from ..._memory import require_memory
from ..minres import Estimate, estimate_with, minres, rademacher
from ..problem import Matrices, Weights, weight_gradient
from ..solver import SolverInfo
from .observed import Observed, relative_size
from .preconditioner import Preconditioner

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


class JointIteration:
    """The methods of `Border`. `covariance` is that of the extra points, noise included.

    From each extra point the preconditioner's prediction of it is taken off, and what is left is whitened exactly. So
    a vector of the iteration is one of the preconditioner's pairs, and under it a row per extra point.
    """

    def __init__(self, observed: Observed, preconditioner: Preconditioner, cross: Tensor, covariance: Tensor) -> None:
        self._observed = observed
        self._preconditioner = preconditioner
        self._cross = cross
        self._covariance = covariance
        self._length = length = observed.matrix.layout.num_points
        self._top = length + len(preconditioner.core)
        self._steps = 0
        require_memory(
            32.0 * self._top * len(cross),
            f"Adding {len(cross):,} off-grid points to a grid of {length:,}",
            "Keep fewer of the off-grid points.",
        )
        self._columns = cross.new_empty(length, len(cross))
        self._predictors, errors = cross.new_empty(2, self._top, len(cross))
        for block in slices(len(cross), _COLUMNS):
            self._columns[:, block] = columns = observed.values(observed.matrix.increment_columns(cross[block]))
            self._predictors[:, block] = predictors = preconditioner.pairs(columns)
            errors[:, block] = -self._excess(predictors)
        left = covariance - self._predictors.T @ (self._predictors + errors)
        self._factor, failed = torch.linalg.cholesky_ex(left)
        if failed:
            raise NotPSDError(
                "The covariance of the off-grid points is singular in float64 at this noise. Raise the noise."
            )
        self._coupling = torch.linalg.solve_triangular(self._factor, errors.T, upper=False)

    def _excess(self, pairs: Tensor) -> Tensor:
        """P^-1 C - I on the grid's pairs."""
        preconditioner = self._preconditioner
        if not isinstance(self._observed.matrix, UncentredMatrix):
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
        return torch.cat([pairs, torch.linalg.solve_triangular(self._factor, surprise, upper=False)])

    def _point_weights(self, vectors: Tensor) -> Tensor:
        """The transpose of `_whiten`."""
        extra = torch.linalg.solve_triangular(self._factor.T, vectors[self._top :], upper=True)
        pairs = self._preconditioner.project_((vectors[: self._top] - self._predictors @ extra).contiguous())
        return torch.cat([self._preconditioner.weights(pairs), extra])

    def _weights(self, point_weights: Tensor) -> Weights:
        grid, extra = point_weights[: self._length], point_weights[self._length :]
        return Weights(self._observed.matrix.increment_map.apply(grid, transpose=True), extra)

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

    def solve(self, increments: Tensor, extra: Tensor) -> tuple[Weights, Tensor]:
        """The weights, and each column's y' C^-1 y."""
        values = torch.cat([self._observed.values(increments), extra])
        solution = torch.empty_like(values)
        sizes = [0.0]
        steps = [0]
        for block in slices(values.shape[1], _COLUMNS):
            solution[:, block], size, count = self._refined(values[:, block])
            sizes.append(size)
            steps.append(count)
        self._steps = max(steps)
        self._observed.report(float(np.max(sizes)))
        return self._weights(solution), torch.linalg.vecdot(values, solution, dim=0)

    @cached_property
    @plain_tensors()
    def _estimate(self) -> Estimate:
        length = self._length
        count = self._observed.count + len(self._cross)
        # Each coefficient has signs of its own, so that the estimate barely moves when one enters or leaves the core.
        signs = rademacher(2 * length + len(self._cross), _NUM_PROBES)
        points, coefficients, extra = signs.split([length, length, len(self._cross)])
        probes = torch.cat([points * self._observed.mask, coefficients[self._preconditioner.core], extra])
        self._preconditioner.project_(probes[: self._top])
        # With this norm the gradient along a scaling of the whole covariance is exact. The noise's is found from it.
        probes *= math.sqrt(count * _NUM_PROBES) / probes.norm().clamp_min(1e-300)
        return estimate_with(self._multiply, probes, count)

    @property
    def logdet(self) -> float:
        """The preconditioner's, and an estimate of what that lacks."""
        return self._preconditioner.logdet + 2 * float(self._factor.diagonal().log().sum()) + self._estimate.logdet

    def logdet_gradient(self, with_diagonal: bool) -> tuple[Matrices, Tensor | None]:
        """Estimates of the gradient and, if asked for, of the grid's diag(C^-1)."""
        left = self._point_weights(self._estimate.solutions) / _NUM_PROBES
        right = self._point_weights(self._estimate.probes)
        gradient = weight_gradient(self._observed.matrix, self._cross, self._weights(left), self._weights(right))
        return gradient, torch.linalg.vecdot(left, right)[: self._length] if with_diagonal else None

    def info(self) -> SolverInfo:
        extra = f" and {len(self._cross):,} extra points" if len(self._cross) else ""
        steps = f"; the latest solve took {self._steps:,} steps" if self._steps else ""
        detail = (
            f"MINRES on {self._observed.count:,} points of a general grid{extra}, preconditioned with a dense core of "
            f"{len(self._preconditioner.core):,}{steps}"
        )
        return SolverInfo("iterative", detail, self._estimate.error, self._observed.residual)
