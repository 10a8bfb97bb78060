"""Factorising what a grid without noise leaves open, which may be little more than rounding."""

import torch
from torch import Tensor

#: What the grid leaves open is a difference of numbers of the prior's size. This share of it stands for their rounding.
JITTER = 1e-12
_ROUNDING_MARGIN = 10.0


def steady_factor(covariance: Tensor) -> Tensor:
    """A Cholesky factor. Any negative eigenvalue is rounding, and shows how much of it to allow for."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if not failed:
        return factor
    variances = covariance.diagonal().abs().clamp_min(1e-300)
    lowest = torch.linalg.eigvalsh(covariance / variances.outer(variances).sqrt())[0]
    return torch.linalg.cholesky(covariance + (variances * (_ROUNDING_MARGIN * lowest.abs() + JITTER)).diag())
