"""What a solver requires of the modes' base matrices. Each function takes a batch of them."""

import numpy as np
from linear_operator.utils.errors import NanError, NotPSDError

#: What float32 may leave of asymmetry or of a negative eigenvalue in a covariance matrix.
_SLACK = 1e-5
#: Stands in for zero as a matrix's size. Its fifth power is still a normal number.
TINY = 1e-60


def require_finite(base: np.ndarray) -> None:
    if not np.isfinite(base).all():
        broken = np.flatnonzero(~np.isfinite(base).all((1, 2))).tolist()
        raise NanError(f"The base matrices of modes {broken} hold NaN or infinity. Check the hyperparameters.")


def checked_symmetric(matrices: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The matrices of these modes, less an asymmetry that is only rounding."""
    symmetric = (matrices + matrices.mT) / 2
    for mode in modes[largest(matrices - symmetric) > _SLACK * rounding_scale(matrices)]:
        raise NotPSDError(f"The base matrix of mode {mode} is not symmetric; a solve needs a covariance matrix.")
    return symmetric


def require_semidefinite(matrices: np.ndarray, eigenvalues: np.ndarray, modes: np.ndarray) -> None:
    lowest = eigenvalues.min(1)
    for place in np.flatnonzero(lowest < -_SLACK * rounding_scale(matrices)):
        raise NotPSDError(
            f"The base matrix of mode {modes[place]} has the eigenvalue {lowest[place]:.3g}; a solve needs it positive "
            "semi-definite."
        )


def largest(matrices: np.ndarray) -> np.ndarray:
    return np.abs(matrices).max((1, 2))


def rounding_scale(matrices: np.ndarray) -> np.ndarray:
    """The size of the numbers that each matrix was rounded among: centring leaves small differences of ones."""
    sizes = largest(matrices)
    return np.maximum(sizes, (1e8 * sizes).clip(TINY, 1.0))
