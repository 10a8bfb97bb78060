"""Grid points whose noise differs from the rest. A missing point is one with infinite noise.

With G the inverse at constant noise and `excess` the extra noise of the exceptions, Woodbury's identity leaves the
system H = diag(1 / excess) + G[exceptions, exceptions]. A few exceptions are factorised; many are iterated on.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._contractions.cross import column_blocks
from ..._contractions.matrix import GridMatrix
from ..._errors import warn_unconverged
from ..._grid.layout import Layout
from ..minres import LEAST_NORM, Estimate, estimate_logdet, minres

#: Exceptions are factorised up to this many, and this many entries in their columns of G.
MAX_DIRECT = 2500
_MAX_DIRECT_ENTRIES = 6e7
#: Corrections aim for this relative imbalance, and warn if rounding stops them above the acceptable one.
_TOLERANCE = 1e-9
_ACCEPTABLE_IMBALANCE = 1e-5
#: A correction that leaves more than this share of the imbalance has reached rounding.
_LEAST_PROGRESS = 0.9


class EvenNoise(Protocol):
    """The factorisation of K + noise I on the whole grid. Its members are those of `Elimination`."""

    layout: Layout
    noise: float

    @property
    def matrix(self) -> GridMatrix: ...
    @property
    def logdet(self) -> float: ...
    @property
    def logdet_error(self) -> float: ...
    def solve(self, increments: Tensor, refine: bool = True) -> Tensor: ...
    def logdet_gradient(self) -> tuple[Tensor, Tensor]: ...


class Preconditioner(Protocol):
    """An inverse root of an approximation of H, and that approximation's log-determinant."""

    logdet: float

    def whiten(self, vectors: Tensor, transpose: bool = False) -> Tensor: ...


def choose_noise(noise: Tensor) -> float:
    """The constant noise to eliminate with: the commonest if few points differ, else the least."""
    least = float(noise.min())
    if least == noise.max():
        return least
    values, counts = noise[noise.isfinite()].unique(return_counts=True)
    return float(values[counts.argmax()]) if _is_few(len(noise) - int(counts.max()), len(noise)) else least


def _is_few(exceptions: int, points: int) -> bool:
    return exceptions <= MAX_DIRECT and exceptions * points <= _MAX_DIRECT_ENTRIES


class UnevenNoise:
    """Kernel plus a noise per grid point, in terms of increments as in `Elimination`.

    `precondition` takes `grid`, the exceptions' positions and the inverses of their excess noises.
    """

    def __init__(
        self, grid: EvenNoise, noise: Tensor, precondition: Callable[[Any, np.ndarray, np.ndarray], Preconditioner]
    ) -> None:
        self.grid = grid
        self.positions = (noise != grid.noise).nonzero()[:, 0]
        excess = noise[self.positions] - grid.noise
        self.num_missing = int(excess.isinf().sum())
        self._shift = 1 / excess[:, None]
        self._excess_logdet = float(excess[excess.isfinite()].abs().log().sum())
        count = len(self.positions)
        length = grid.layout.num_points
        self.is_direct = _is_few(count, length)
        if self.is_direct:
            #: The exceptions' columns of G, as weights on increments.
            self.columns = noise.new_empty(length, count)
            system = torch.diag(self._shift[:, 0])
            identity = torch.eye(count, dtype=torch.float64)
            for block in column_blocks(length, count):
                self.columns[:, block] = columns = grid.solve(self._extend(identity[:, block]))
                system[:, block] += self._restrict(columns)
            # Repeated points have less noise than the rest, which makes the system indefinite.
            self._factors = torch.linalg.lu_factor(system)
        else:
            self._jacobi = precondition(grid, self.positions.numpy(), self._shift[:, 0].numpy())

    def _extend(self, values: Tensor) -> Tensor:
        vectors = values.new_zeros(self.grid.layout.num_points, values.shape[1])
        vectors[self.positions] = values
        return self.grid.matrix.to_increments(vectors)

    def _restrict(self, weights: Tensor) -> Tensor:
        return self.grid.matrix.to_point_weights(weights)[self.positions]

    def _multiply(self, whitened: Tensor) -> Tensor:
        values = self._jacobi.whiten(whitened, transpose=True)
        products = self._shift * values
        for block in column_blocks(self.grid.layout.num_points, values.shape[1]):
            products[:, block] += self._restrict(self.grid.solve(self._extend(values[:, block]), refine=False))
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
        return self.grid.logdet + self._excess_logdet + system

    @property
    def logdet_error(self) -> float:
        return float(np.hypot(self.grid.logdet_error, 0.0 if self.is_direct else self._estimate.error))

    def solve(self, increments: Tensor) -> tuple[Tensor, Tensor]:
        """The weights, and each column's y' C^-1 y. Values at missing points are ignored."""
        rhs = increments
        weights = self.grid.solve(rhs)
        errors = rhs.new_zeros(len(self.positions), rhs.shape[1])
        sizes: list[float] = []
        # Estimate the exceptions' extra errors, take them off the data, and solve again until they settle.
        while len(errors):
            point_weights = self.grid.matrix.to_point_weights(weights)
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
            rhs = increments - self._extend(errors)
            weights = self.grid.solve(rhs)
        return weights, (weights * rhs).sum(0) + (self._shift * errors.square()).sum(0)

    def _solve_exceptions(self, rhs: Tensor, tolerance: float) -> Tensor:
        if self.is_direct:
            return torch.linalg.lu_solve(*self._factors, rhs)
        run = minres(self._multiply, self._jacobi.whiten(rhs), tolerance)
        return self._jacobi.whiten(run.solution, transpose=True)

    def multipliers(self, influences: Tensor) -> Tensor:
        """m x exceptions: H^-1 times the sums of `columns` at m points. Their products add to the variances there."""
        return torch.linalg.lu_solve(*self._factors, influences.T).T

    def corrections(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Blocks of weights whose outer products, added to the inverse at constant noise, give this inverse."""
        length = self.grid.layout.num_points
        if self.is_direct:
            inverse = torch.linalg.lu_solve(*self._factors, -torch.eye(len(self.positions), dtype=torch.float64))
            for block in column_blocks(length, len(inverse)):
                yield self.columns @ inverse[:, block], self.columns[:, block]
            return
        probes, solutions = self._estimate.probes, self._estimate.solutions
        for block in column_blocks(length, probes.shape[1]):
            left, right = (
                self.grid.solve(self._extend(self._jacobi.whiten(part[:, block], transpose=True)), refine=False)
                for part in (solutions, probes)
            )
            yield left / -probes.shape[1], right
