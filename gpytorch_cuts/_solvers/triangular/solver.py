"""The triangular solver behind the common interface."""

import numpy as np
from torch import Tensor

from ..._contractions.lines import sweep
from ..._contractions.matrix import GridMatrix
from ..._errors import warn_unconverged
from ..minres import LEAST_NORM
from ..solver import Solver, SolverInfo
from .covariance import NewtonCovariance
from .gaps import Gaps
from .likelihood import differences

ACCEPTABLE_RESIDUAL = 1e-6


class TriangularSolver(Solver):
    """An anchored or a product kernel without noise, on any downward-closed grid."""

    def __init__(self, matrix: GridMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        super().__init__(matrix, noise, method, mirror)
        layout, base = matrix.layout, matrix.base
        self._missing = np.flatnonzero(noise.isinf().numpy())
        gaps = Gaps(layout, self._missing) if len(self._missing) else None
        self.covariance = NewtonCovariance(layout, base, matrix.variances, gaps=gaps)
        self._differences = differences(layout, -1.0)
        self._residual = float("nan")

    def solve(self, increments: Tensor) -> tuple[Tensor, Tensor]:
        layout, covariance = self.matrix.layout, self.covariance
        values = self.matrix.from_increments(increments)
        coefficients = covariance.coefficients(sweep(layout, self._differences, values))
        scaled = coefficients / covariance.variances[:, None]
        weights = sweep(layout, covariance.factors.inverse, scaled, transpose=True)
        weights = sweep(layout, self._differences, weights, transpose=True).contiguous()
        weights[self._missing] = 0.0
        self._check(weights, values)
        return self.matrix.to_increment_weights(weights), (scaled * coefficients).sum(0)

    def _check(self, weights: Tensor, values: Tensor) -> None:
        errors = self.matrix.multiply(weights) - values
        errors[self._missing] = 0.0
        self._residual = float((errors.norm(dim=0) / values.norm(dim=0).clamp_min(LEAST_NORM)).max())
        if self._residual > ACCEPTABLE_RESIDUAL:
            warn_unconverged(
                f"A solve without noise has a relative residual of {self._residual:.1e}: the kernel's matrix is too "
                "near singular for float64 to hold its inverse. Add a small noise, or predict with CutsGP, which never "
                "forms it."
            )

    @property
    def logdet(self) -> float:
        return self.covariance.logdet

    def logdet_gradient(self, with_diagonal: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        by_base, by_variance, _ = self.covariance.gradient()
        return by_base, by_variance, None

    def info(self) -> SolverInfo:
        return describe(self.covariance, self._residual)


def describe(covariance: NewtonCovariance, residual: float, num_extra: int = 0) -> SolverInfo:
    parts = [f"no noise, so triangular sweeps over {covariance.layout.num_points:,} points"]
    if covariance.gaps is not None:
        parts.append(
            f"{len(covariance.dropped):,} missing points left out and {len(covariance.gaps.positions):,} filled in"
        )
    if num_extra:
        parts.append(f"{num_extra:,} extra points conditioned on")
    return SolverInfo("direct", "; ".join(parts), 0.0, residual)
