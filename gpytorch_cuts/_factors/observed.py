"""The covariance of the observed rows, against which a dense or an iterative solve is checked."""

import torch
from torch import Tensor

from .._errors import warn_unconverged
from .._operators.operator import Operator
from .factor import ACCEPTABLE_RESIDUAL
from .minres import LEAST_NORM


class Observed:
    """Vectors keep all the operator's rows, and are zero in those that are missing."""

    def __init__(self, operator: Operator, noise: Tensor) -> None:
        self._operator = operator
        self.mask = noise.isfinite()[:, None]
        self.count = int(self.mask.sum())
        self._least_noise = float(noise.min())
        self._noise = torch.where(self.mask, noise[:, None], 0.0)
        #: The relative residual of the latest solve.
        self.residual = float("nan")

    def values(self, coefficients: Tensor) -> Tensor:
        return self._operator.from_coefficients(coefficients) * self.mask

    def multiply(self, vectors: Tensor) -> Tensor:
        """C vectors."""
        return self._operator.multiply(vectors).addcmul_(self._noise, vectors).mul_(self.mask)

    def error_bound(self, residuals: Tensor, solutions: Tensor) -> float:
        """On the relative error of the solutions and of variances, since no eigenvalue is below the noise."""
        return relative_size(residuals, solutions) / self._least_noise

    def report(self, residual: float) -> None:
        self.residual = residual
        if not residual <= ACCEPTABLE_RESIDUAL:
            warn_unconverged(
                f"A solve stopped at a relative residual of {residual:.1e}: a noise of {self._least_noise:.1e} is too "
                "small for this kernel in float64. Raise the noise."
            )


def relative_size(residuals: Tensor, values: Tensor) -> float:
    """The largest norm of a column of residuals, relative to that of its values."""
    sizes = residuals.norm(dim=0) / values.norm(dim=0).clamp_min(LEAST_NORM)
    return float(sizes.max()) if len(sizes) else 0.0
