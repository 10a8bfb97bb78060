"""Grid points whose noise differs from the rest. A missing point is one with infinite noise.

With G the inverse at constant noise and `excess` the extra noise of the exceptions, Woodbury's identity leaves the
system H = diag(1 / excess) + G[exceptions, exceptions]. A few exceptions are factorised; many are iterated on.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._contractions.cross import column_blocks
from .._errors import held_complaints, warn_unconverged
from .._operators.operator import Parameters, added
from .factor import Factor, Solved, SolverInfo
from .minres import LEAST_NORM, Estimate, estimate_logdet, minres

#: Each factorised exception costs a few solves, and iterating costs about as much as this many of them.
_WORTH_AN_ITERATION = 150
#: More are factorised while their columns of G have so few entries that they take under half a second.
_QUICK_ENTRIES = 4e6
#: And never more than this many, or with more entries than this.
MAX_DIRECT = 2500
_MAX_DIRECT_ENTRIES = 6e7
#: Corrections aim for this relative imbalance, and warn if rounding stops them above the acceptable one.
_TOLERANCE = 1e-9
_ACCEPTABLE_IMBALANCE = 1e-5
#: A correction that leaves more than this share of the imbalance has reached rounding.
_LEAST_PROGRESS = 0.9


class Preconditioner(Protocol):
    """An inverse root of an approximation of H, and that approximation's log-determinant."""

    logdet: float

    def whiten(self, vectors: Tensor, transpose: bool = False) -> Tensor: ...


class EvenFactor(Factor):
    """A factor that needs every point of the grid, all with one `noise`. `Masked` lifts that limit."""

    noise: float

    @abstractmethod
    def weights(self, coefficients: Tensor, refine: bool = True) -> Tensor:
        """Those of `solve`. Without `refine` they are a fixed linear map, and their residual is not checked."""

    @abstractmethod
    def preconditioner(self, positions: np.ndarray, shift: np.ndarray) -> Preconditioner:
        """For diag(shift) + C^-1[positions, positions], where the positions ascend."""

    def solve(self, coefficients: Tensor) -> Solved:
        weights = self.weights(coefficients)
        return Solved(weights, (weights * coefficients).sum(0))


def choose_noise(noise: Tensor, is_exact: bool) -> float:
    """The constant noise to eliminate with: the commonest if the other points are factorised, else the least."""
    least = float(noise.min())
    if least == noise.max():
        return least
    values, counts = noise[noise.isfinite()].unique(return_counts=True)
    return float(values[counts.argmax()]) if are_few(len(noise) - int(counts.max()), len(noise), is_exact) else least


def are_few(exceptions: int, points: int, is_exact: bool = False) -> bool:
    """Whether they are factorised. With `is_exact` they are if they fit, and otherwise only if that is quick."""
    is_quick = exceptions <= _WORTH_AN_ITERATION or exceptions * points <= _QUICK_ENTRIES
    return (is_exact or is_quick) and exceptions <= MAX_DIRECT and exceptions * points <= _MAX_DIRECT_ENTRIES


class Masked(Factor):
    """The `inner` factor with another noise at some points, the *exceptions*. `is_exact` is as in `are_few`."""

    def __init__(self, inner: EvenFactor, noise: Tensor, is_exact: bool = False) -> None:
        self._noise = noise
        self.inner = inner
        self.operator = inner.operator
        self.positions = (noise != inner.noise).nonzero()[:, 0]
        excess = noise[self.positions] - inner.noise
        self._num_missing = int(excess.isinf().sum())
        self._shift = 1 / excess[:, None]
        self._excess_logdet = float(excess[excess.isfinite()].abs().log().sum())
        count = len(self.positions)
        length = self.operator.size
        self.is_direct = are_few(count, length, is_exact)
        #: Whether the exceptions are iterated on only because that is quicker for a few solves.
        self.could_be_direct = not self.is_direct and are_few(count, length, is_exact=True)
        if self.is_direct:
            #: The exceptions' columns of G, as weights on coefficients.
            self.columns = noise.new_empty(length, count)
            system = torch.diag(self._shift[:, 0])
            identity = torch.eye(count, dtype=torch.float64)
            for block in column_blocks(length, count):
                self.columns[:, block] = columns = self._trial_weights(self._extend(identity[:, block]))[0]
                system[:, block] += self._restrict(columns)
            # Repeated points have less noise than the rest, which makes the system indefinite.
            self._factors = torch.linalg.lu_factor(system)
        else:
            self._jacobi = inner.preconditioner(self.positions.numpy(), self._shift[:, 0].numpy())

    def factorised(self) -> "Masked":
        return Masked(self.inner, self._noise, is_exact=True)

    def _trial_weights(self, coefficients: Tensor) -> tuple[Tensor, list[str]]:
        """With the inner factor's complaints. A gap is a spike to it, so only those of a settled solve count."""
        with held_complaints() as complaints:
            return self.inner.weights(coefficients), complaints

    def _extend(self, values: Tensor) -> Tensor:
        vectors = values.new_zeros(self.operator.size, values.shape[1])
        vectors[self.positions] = values
        return self.operator.to_coefficients(vectors)

    def _restrict(self, weights: Tensor) -> Tensor:
        return self.operator.to_point_weights(weights)[self.positions]

    def _multiply(self, whitened: Tensor) -> Tensor:
        values = self._jacobi.whiten(whitened, transpose=True)
        products = self._shift * values
        for block in column_blocks(self.operator.size, values.shape[1]):
            products[:, block] += self._restrict(self.inner.weights(self._extend(values[:, block]), refine=False))
        return self._jacobi.whiten(products)

    @cached_property
    def _estimate(self) -> Estimate:
        return estimate_logdet(self._multiply, len(self.positions))

    @property
    def logdet(self) -> float:
        if self.is_direct:
            system = float(self._factors[0].diagonal().abs().log().sum())
        else:
            system = self._jacobi.logdet + self._estimate.logdet
        return self.inner.logdet + self._excess_logdet + system

    def logdet_gradient(self) -> Parameters:
        gradient = self.inner.logdet_gradient()
        for left, right in self._corrections():
            gradient = added(gradient, self.operator.coefficient_gradient(left, right))
        return gradient

    def inverse_diagonal(self) -> Tensor:
        diagonal = self.inner.inverse_diagonal()
        for pair in self._corrections():
            diagonal += torch.linalg.vecdot(*map(self.operator.to_point_weights, pair))
        return diagonal

    def info(self) -> SolverInfo:
        info, noisy = self.inner.info(), len(self.positions) - self._num_missing
        detail = f"{info.detail}; {self._num_missing:,} missing and {noisy:,} unevenly noisy points"
        if self.is_direct:
            return replace(info, detail=f"{detail} factorised")
        error = float(np.hypot(info.logdet_error, self._estimate.error))
        return replace(info, name="iterative", detail=f"{detail} iterated on", logdet_error=error)

    def solve(self, coefficients: Tensor) -> Solved:
        rhs = coefficients
        weights, complaints = self._trial_weights(rhs)
        errors = rhs.new_zeros(len(self.positions), rhs.shape[1])
        sizes: list[float] = []
        # Estimate the exceptions' extra errors, take them off the data, and solve again until they settle.
        while True:
            point_weights = self.operator.to_point_weights(weights)
            imbalance = point_weights[self.positions] - self._shift * errors
            size = float((imbalance.norm(dim=0) / point_weights.norm(dim=0).clamp_min(LEAST_NORM)).max())
            # The first imbalance is relative to weights that are far off, so it is no measure of progress.
            has_stalled = len(sizes) > 1 and not size < _LEAST_PROGRESS * sizes[-1]
            if has_stalled or not size > _TOLERANCE:
                if size > _ACCEPTABLE_IMBALANCE:
                    message = f"The solve for missing or unevenly noisy points stalled at a residual of {size:.1e}."
                    warn_unconverged(f"{message} Raise the noise.")
                break
            sizes.append(size)
            errors += self._solve_exceptions(imbalance, max(1e-10, 0.1 * _TOLERANCE / size))
            rhs = coefficients - self._extend(errors)
            weights, complaints = self._trial_weights(rhs)
        for complaint in complaints:
            warn_unconverged(complaint)
        return Solved(weights, (weights * rhs).sum(0) + (self._shift * errors.square()).sum(0))

    def _solve_exceptions(self, rhs: Tensor, tolerance: float) -> Tensor:
        if self.is_direct:
            return torch.linalg.lu_solve(*self._factors, rhs)
        run = minres(self._multiply, self._jacobi.whiten(rhs), tolerance)
        return self._jacobi.whiten(run.solution, transpose=True)

    def multipliers(self, influences: Tensor) -> Tensor:
        """m x exceptions: H^-1 times the sums of `columns` at m points. Their products add to the variances there."""
        return torch.linalg.lu_solve(*self._factors, influences.T).T

    def _corrections(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Blocks of weights whose outer products, added to the inverse at constant noise, give this inverse."""
        length = self.operator.size
        if self.is_direct:
            inverse = torch.linalg.lu_solve(*self._factors, -torch.eye(len(self.positions), dtype=torch.float64))
            for block in column_blocks(length, len(inverse)):
                yield self.columns @ inverse[:, block], self.columns[:, block]
            return
        probes, solutions = self._estimate.probes, self._estimate.solutions
        for block in column_blocks(length, probes.shape[1]):
            left, right = (
                self.inner.weights(self._extend(self._jacobi.whiten(part[:, block], transpose=True)), refine=False)
                for part in (solutions, probes)
            )
            yield left / -probes.shape[1], right
