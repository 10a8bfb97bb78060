"""Each mode's base matrix in the basis that makes the kernel's top points independent."""

from dataclasses import dataclass

import numpy as np
from linear_operator.utils.errors import NanError, NotPSDError

from ..._grid.layout import Layout

_EPSILON = np.finfo(np.float64).eps
#: The largest whitened departure from mirror symmetry. It enters the log-determinant squared.
_ASYMMETRY_TOLERANCE = 1e-4


@dataclass(frozen=True)
class ModeBases:
    """M_d = [[1, c'], [0, I]] diag(residual, eigenvalues) [[1, 0], [c, I]] once its increments are rotated.

    The per-slot arrays are D x width. Odd eigenvectors of a mirror-symmetric mode have ones = slopes = 0.
    """

    rotation: np.ndarray  # D x width x width: eigenvectors of F_d as columns, the reference left alone
    eigenvalues: np.ndarray  # of F_d
    ones: np.ndarray  # e: the background, rotated; for the additive kernel it is a vector of ones
    slopes: np.ndarray  # c: the regression of the reference value on the rotated increments
    residual: np.ndarray  # per mode: the variance of the reference value that this regression leaves
    odd: np.ndarray  # which eigenvectors change sign in the mirror
    from_values: np.ndarray  # D x width x width: takes a mode's values to rotated increments
    matrices: np.ndarray  # the rotated M_d, including any slight asymmetry that the factors above leave out

    @property
    def background(self) -> np.ndarray:
        """`ones`, including any slight asymmetry."""
        return -self.from_values[:, :, 0] * (np.arange(self.ones.shape[1]) > 0)


def diagonalise(layout: Layout, base: np.ndarray, background: np.ndarray, mirror: np.ndarray) -> ModeBases:
    """The bases for the `term_base` and `background` of a `CutMatrix`."""
    if not np.isfinite(base).all():
        modes = np.flatnonzero(~np.isfinite(base).all((1, 2))).tolist()
        raise NanError(f"The base matrices of modes {modes} hold NaN or infinity. Check the hyperparameters.")
    rotation, from_values, matrices = np.zeros((3, *base.shape))
    eigenvalues, ones, slopes = np.zeros((3, *base.shape[:2]))
    residual, odd = np.zeros(len(base)), np.zeros(base.shape[:2], bool)
    rotation[:, 0, 0] = 1.0
    for mode, size in enumerate(layout.sizes + 1):
        matrix = _checked(base[mode, :size, :size], mode)
        partner = mirror[mode, :size]
        symmetric = (matrix + matrix[np.ix_(partner, partner)]) / 2
        own = background[mode, :size]
        if not (_is_close(matrix, symmetric) and _is_even(own, matrix, partner)):
            partner = np.arange(size)
            symmetric = matrix
        even_basis, odd_basis = _parity_bases(partner)
        evens = even_basis.shape[1]
        floor = max(_EPSILON * np.abs(matrix).max(), 1e-60)

        # Working from a root of the matrix keeps the factors consistent however small the eigenvalues are.
        values, vectors = np.linalg.eigh(even_basis.T @ symmetric @ even_basis)
        root = vectors * np.sqrt(values.clip(floor))
        if not matrix[0].any():
            root[0] = 0.0
        even_ones = (own @ even_basis)[1:]
        left, singular, right = np.linalg.svd(root[1:] - np.outer(even_ones, root[0]))
        # A fixed sign keeps seeded estimates smooth in the hyperparameters.
        signs = np.where(left.T @ even_ones < 0, -1.0, 1.0)
        reference = right @ root[0]
        rotation[mode, :size, 1:evens] = even_basis[:, 1:] @ (left * signs)
        eigenvalues[mode, 1:evens] = singular**2
        ones[mode, 1:evens] = left.T @ even_ones * signs
        slopes[mode, 1:evens] = reference[:-1] * signs / singular
        residual[mode] = reference[-1] ** 2

        values, vectors = np.linalg.eigh(odd_basis.T @ symmetric @ odd_basis)
        rotation[mode, :size, evens:size] = odd_basis @ vectors
        eigenvalues[mode, evens:size] = values.clip(floor)
        odd[mode, evens:size] = True

        from_values[mode] = rotation[mode].T
        from_values[mode, 1:, 0] = -ones[mode, 1:]
        from_values[mode, evens:size, 0] = -((own - own[partner]) / 2) @ rotation[mode, :size, evens:size]
        arrow = np.diag(eigenvalues[mode])
        arrow[0] = arrow[:, 0] = slopes[mode] * eigenvalues[mode]
        arrow[0, 0] = root[0] @ root[0]
        transform = from_values[mode, :, :size]
        matrices[mode] = arrow + transform @ (matrix - symmetric) @ transform.T
    return ModeBases(rotation, eigenvalues, ones, slopes, residual, odd, from_values, matrices)


def _checked(matrix: np.ndarray, mode: int) -> np.ndarray:
    symmetric = (matrix + matrix.T) / 2
    slack = 1e-5 * _rounding_scale(matrix)
    if np.abs(matrix - symmetric).max() > slack:
        raise NotPSDError(f"The base matrix of mode {mode} is not symmetric; a solve needs a covariance matrix.")
    lowest = np.linalg.eigvalsh(symmetric)[0]
    if lowest < -slack:
        raise NotPSDError(
            f"The base matrix of mode {mode} has the eigenvalue {lowest:.3g}; a solve needs it positive semi-definite."
        )
    return symmetric


def _rounding_scale(matrix: np.ndarray) -> float:
    """The size of the numbers that the matrix was rounded among: centring leaves small differences of ones."""
    largest = np.abs(matrix).max()
    return max(largest, min(1.0, 1e8 * largest), 1e-60)


def _is_close(matrix: np.ndarray, symmetric: np.ndarray) -> bool:
    values, vectors = np.linalg.eigh(symmetric)
    whitening = vectors / np.sqrt(values.clip(0) + 1e-11 * _rounding_scale(matrix))
    departure = np.abs(whitening.T @ (matrix - symmetric) @ whitening).max()
    # Rounded nodes leak strong directions into the weakest ones, which the noise hides from the data.
    is_rounding = np.abs(matrix - symmetric).max() <= 2e-5 * np.abs(matrix).max()
    return bool(departure <= _ASYMMETRY_TOLERANCE * (500 if is_rounding else 1))


def _is_even(background: np.ndarray, matrix: np.ndarray, partner: np.ndarray) -> bool:
    if np.array_equal(background, background[partner]):
        return True
    whole = matrix + np.outer(background, background)
    return _is_close(whole, (whole + whole[np.ix_(partner, partner)]) / 2)


def _parity_bases(partner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases of the even (reference first) and the odd functions on a mode's slots."""
    slots, identity = np.arange(len(partner)), np.eye(len(partner))
    even = (identity + identity[partner])[:, slots <= partner]
    odd = (identity - identity[partner])[:, slots < partner]
    return even / np.linalg.norm(even, axis=0), odd / np.sqrt(2)
