"""MINRES for values and slopes with noise, which correlates their equations."""

from functools import cached_property

import torch
from torch import Tensor

from ..bordered import Bordered
from ..factor import Factor, Solved, SolverInfo
from ..minres import Estimate, estimate_logdet, minres
from .by_cut import CutBlocks
from .factor import HermiteFactor

_TOLERANCE = 1e-10


class IterativeHermiteFactor(Factor):
    """The first preconditioner is `rough`, which ignores those correlations. The second has those within each cut.

    Args:
        rough: a `HermiteFactor` with this noise, which may be bordered.
        noise: that of the grid's numbers.
    """

    def __init__(self, rough: HermiteFactor | Bordered, noise: Tensor) -> None:
        grid = rough.inner if isinstance(rough, Bordered) else rough
        assert isinstance(grid, HermiteFactor)
        self.operator = rough.operator
        self.extra_factor = rough.extra_factor
        self._rough = rough
        self._grid = grid
        self._noise = noise.nan_to_num(posinf=0.0)[:, None]
        self._by_cut = CutBlocks(grid.operator.equations, grid.operator.variances, grid.scales[:, 0], self._noise[:, 0])
        self._residual = float("nan")

    def _whiten(self, coefficients: Tensor) -> Tensor:
        """R coefficients, where R'R is the inverse of the rough covariance."""
        if not isinstance(self._rough, Bordered):
            return self._grid.whiten(coefficients)
        on_grid, extra = self._rough.operator.split(coefficients)
        whitened = self._grid.whiten(on_grid)
        surprise = extra - self._rough.operator.border_transposed(whitened * self._grid.scales)
        return torch.cat([whitened, self._rough.extra_factor.whiten(surprise)])

    def _whiten_transposed(self, whitened: Tensor) -> Tensor:
        if not isinstance(self._rough, Bordered):
            return self._grid.whiten_transposed(whitened)
        on_grid, extra = self._rough.operator.split(whitened)
        extra = self._rough.extra_factor.whiten_transposed(extra)
        on_grid = on_grid - self._rough.operator.border_times(extra) * self._grid.scales
        return torch.cat([self._grid.whiten_transposed(on_grid), extra])

    def _multiply(self, vectors: Tensor) -> Tensor:
        """The whitened covariance: the identity, plus what the rough one lacks of the noise."""
        operator, length = self._grid.operator, len(self._noise)
        whitened = self._by_cut.times(vectors, transpose=True)
        weights = self._whiten_transposed(whitened)[:length]
        excess = torch.zeros_like(vectors)
        excess[:length] = operator.to_coefficients(self._noise * operator.to_point_weights(weights))
        excess[:length] -= self._grid.noise_shares[:, None] * weights
        return self._by_cut.times(whitened + self._whiten(excess), transpose=False)

    def coefficients_of(self, values: Tensor) -> Tensor:
        return self._rough.coefficients_of(values)

    def solve(self, coefficients: Tensor) -> Solved:
        whitened = self._by_cut.times(self._whiten(coefficients), transpose=False)
        solution = minres(self._multiply, whitened, _TOLERANCE).solution
        self._residual = float((self._multiply(solution) - whitened).norm() / whitened.norm().clamp_min(1e-300))
        weights = self._whiten_transposed(self._by_cut.times(solution, transpose=True))
        return Solved(weights, torch.linalg.vecdot(solution, whitened, dim=0))

    @cached_property
    def _estimate(self) -> Estimate:
        return estimate_logdet(self._multiply, self.operator.size)

    @property
    def logdet(self) -> float:
        return self._rough.logdet + self._by_cut.logdet + self._estimate.logdet

    def info(self) -> SolverInfo:
        detail = f"MINRES, preconditioned by {self._rough.info().detail}"
        return SolverInfo("iterative", detail, self._estimate.error, self._residual)
