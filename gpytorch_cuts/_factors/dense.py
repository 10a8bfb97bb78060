"""Cholesky's method on the covariance of the observed rows."""

from torch import Tensor

from .._memory import require_memory
from .._operators.operator import Operator, Parameters
from .cholesky import Cholesky, singular
from .factor import Factor, Solved, SolverInfo
from .observed import Observed, relative_size

#: The residual is checked on this many columns. Cholesky's error is much the same for all.
_CHECKED_COLUMNS = 4


class DenseFactor(Factor):
    """Exact for any operator, in O(n^3) time and O(n^2) memory. `least_pivot` is as in `Cholesky`."""

    def __init__(self, operator: Operator, noise: Tensor, least_pivot: float = 0.0) -> None:
        self.operator = operator
        self._observed = Observed(operator, noise)
        self._positions = positions = noise.isfinite().nonzero()[:, 0]
        what = f"A dense factor of {len(positions):,} observations"
        require_memory(16.0 * len(positions) ** 2, what, 'Use solver="auto" or "iterative".')
        covariance = operator.dense(positions)
        covariance.diagonal().add_(noise[positions])
        self._cholesky = Cholesky(covariance.T, singular(noise), least_pivot)

    def _on_all_rows(self, observed: Tensor) -> Tensor:
        return observed.new_zeros(self.operator.size, *observed.shape[1:]).index_copy_(0, self._positions, observed)

    def solve(self, coefficients: Tensor) -> Solved:
        values = self._observed.values(coefficients)
        whitened = self._cholesky.whiten(values[self._positions])
        solution = self._on_all_rows(self._cholesky.whiten_transposed(whitened))
        checked = values[:, :_CHECKED_COLUMNS]
        self._observed.report(relative_size(checked - self._observed.multiply(solution[:, :_CHECKED_COLUMNS]), checked))
        return Solved(self.operator.to_coefficient_weights(solution), whitened.square().sum(0))

    @property
    def logdet(self) -> float:
        return self._cholesky.logdet

    def logdet_gradient(self) -> Parameters:
        return self.operator.dense_gradient(self._positions, self._cholesky.inverse())

    def inverse_diagonal(self) -> Tensor:
        return self._on_all_rows(self._cholesky.inverse().diagonal())

    def info(self) -> SolverInfo:
        detail = f"dense Cholesky factor of {len(self._positions):,} observations"
        return SolverInfo("direct", detail, 0.0, self._observed.residual)
