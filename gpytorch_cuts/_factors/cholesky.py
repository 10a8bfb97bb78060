"""The Cholesky factor of a dense covariance matrix."""

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from . import panels

#: What a grid without noise leaves open is a difference of numbers of the prior's size. This share of the prior stands
#: for their rounding.
JITTER = 1e-12
EXTRA_SINGULAR = "The covariance of the off-grid points is singular in float64 at this noise. Raise the noise."
_ROUNDING_MARGIN = 10.0


class Cholesky:
    """An n x n covariance as `lower` times its transpose. Vectors are n x k.

    Args:
        if_singular: the message of the `NotPSDError` for a matrix that has no factor. With None, a negative eigenvalue
            is taken for rounding, and jitter of about its size is added.
        least_pivot: the share of its diagonal entry that a pivot must keep, or the matrix counts as singular.
    """

    def __init__(self, covariance: Tensor, if_singular: str | None, least_pivot: float = 0.0) -> None:
        self.lower, failed = panels.cholesky(covariance)
        if if_singular is None:
            self.lower = _with_jitter(covariance) if failed else self.lower
        elif failed or (self.lower.diagonal().square() < least_pivot * covariance.diagonal()).any():
            raise NotPSDError(if_singular)

    @property
    def logdet(self) -> float:
        return 2 * float(self.lower.diagonal().log().sum())

    def whiten(self, vectors: Tensor) -> Tensor:
        """lower^-1 vectors. Differentiable."""
        return panels.solve(self.lower, vectors)

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        return panels.solve(self.lower.T, vectors, upper=True)

    def solve(self, vectors: Tensor) -> Tensor:
        return self.whiten_transposed(self.whiten(vectors))

    def inverse(self) -> Tensor:
        return panels.inverse(self.lower)

    def left_out(self, weights: Tensor, owners: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each value less its prediction from the others, and the variance of that, from the n weights `solve(values)`.

        With `owners`, all values of one owner are left out together, and the results are those of each owner's first.
        """
        precision = self.inverse()
        if owners is None:
            return weights / precision.diagonal(), 1 / precision.diagonal()
        groups = [(owners == owner).nonzero()[:, 0] for owner in owners.unique()]
        rows = [torch.linalg.inv(precision[group[:, None], group])[0] for group in groups]
        errors = [row @ weights[group] for row, group in zip(rows, groups, strict=True)]
        return torch.stack(errors), torch.stack([row[0] for row in rows])


def singular(noise: Tensor) -> str:
    """The message for observations with this noise."""
    return (
        f"The covariance is singular in float64 at a noise of {noise.min():.3g}, or the base matrices are not positive "
        "semi-definite. Raise the noise."
    )


def _with_jitter(covariance: Tensor) -> Tensor:
    variances = covariance.diagonal().abs().clamp_min(1e-300)
    lowest = torch.linalg.eigvalsh(covariance / variances.outer(variances).sqrt())[0]
    return torch.linalg.cholesky(covariance + (variances * (_ROUNDING_MARGIN * lowest.abs() + JITTER)).diag())
