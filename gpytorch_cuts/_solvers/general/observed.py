"""The covariance of a general grid's observed points, against which every solve is checked."""

import torch
from torch import Tensor

from ..._contractions.general.matrix import GeneralMatrix
from ..._errors import warn_unconverged
from ..minres import LEAST_NORM

#: A solve warns if its residual, relative to the right-hand side, is larger.
_ACCEPTABLE_RESIDUAL = 1e-6


class Observed:
    """Vectors keep a row for every grid point, which is zero where the point is missing."""

    def __init__(self, matrix: GeneralMatrix, noise: Tensor) -> None:
        self.matrix = matrix
        self.mask = noise.isfinite()[:, None]
        self.count = int(self.mask.sum())
        self._least_noise = float(noise.min())
        self._noise = torch.where(self.mask, noise[:, None], 0.0)
        #: The relative residual of the latest solve.
        self.residual = float("nan")

    def values(self, increments: Tensor) -> Tensor:
        return self.matrix.increment_map.apply(increments).mul_(self.mask)

    def multiply(self, vectors: Tensor) -> Tensor:
        """C vectors."""
        return self.matrix.multiply(vectors).addcmul_(self._noise, vectors).mul_(self.mask)

    def error_bound(self, residuals: Tensor, solutions: Tensor) -> float:
        """On the relative error of the solutions and of variances, since no eigenvalue is below the noise."""
        return relative_size(residuals, solutions) / self._least_noise

    def report(self, residual: float) -> None:
        self.residual = residual
        if not residual <= _ACCEPTABLE_RESIDUAL:
            warn_unconverged(
                f"A solve stopped at a relative residual of {residual:.1e}: a noise of {self._least_noise:.1e} is too "
                "small for this kernel in float64. Raise the noise."
            )


def relative_size(residuals: Tensor, values: Tensor) -> float:
    """The largest norm of a column of residuals, relative to that of its values."""
    sizes = residuals.norm(dim=0) / values.norm(dim=0).clamp_min(LEAST_NORM)
    return float(sizes.max()) if len(sizes) else 0.0
