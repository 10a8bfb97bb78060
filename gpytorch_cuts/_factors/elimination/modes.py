"""Each mode's base matrix in the basis that makes the kernel's top points independent."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..._grid.layout import Layout
from ..._operators.base_matrices import (
    TINY,
    checked_symmetric,
    largest,
    require_finite,
    require_semidefinite,
    rounding_scale,
)

_EPSILON = np.finfo(np.float64).eps
#: The largest whitened departure from mirror symmetry. It enters the log-determinant squared.
_ASYMMETRY_TOLERANCE = 1e-4
#: An asymmetry this small beside the matrix comes from rounded nodes. They leak strong directions into the weakest
#: ones, which the noise hides from the data, so the tolerance is wider.
_ROUNDED_NODES = 2e-5
_ROUNDED_TOLERANCE = 0.05
#: Whitening magnifies no direction whose variance is below this share of the matrix.
_WHITENING_FLOOR = 1e-11
#: In place of a slot's mirror image: the mirror keeps the slot, and changes the sign of its value.
CHANGES_SIGN = -1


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

    @classmethod
    def empty(cls, num_modes: int, width: int) -> "ModeBases":
        rotation, from_values, matrices = np.zeros((3, num_modes, width, width))
        rotation[:, 0, 0] = 1.0
        eigenvalues, ones, slopes = np.zeros((3, num_modes, width))
        odd = np.zeros((num_modes, width), bool)
        return cls(rotation, eigenvalues, ones, slopes, np.zeros(num_modes), odd, from_values, matrices)

    @property
    def background(self) -> np.ndarray:
        """`ones`, including any slight asymmetry."""
        return -self.from_values[:, :, 0] * (np.arange(self.ones.shape[1]) > 0)

    def asymmetry(self, rounding: np.ndarray) -> float:
        """What the factors' symmetry can do to the variance of a weighted sum, over what the noise gives that sum.

        An asymmetry within each matrix's `rounding` error does not count.
        """
        spreads = np.sqrt(np.abs(self.matrices.diagonal(axis1=1, axis2=2)) + rounding[:, None] + TINY)
        left_out = (np.abs(self.matrices) - rounding[:, None, None]).clip(0) * (
            self.odd[..., None] != self.odd[:, None]
        )
        shares = np.linalg.norm(left_out / (spreads[..., None] + spreads[:, None]) ** 2, axis=(1, 2))
        return float((shares + np.linalg.norm(self.background - self.ones, axis=1)).max())


def diagonalise(layout: Layout, base: np.ndarray, background: np.ndarray, mirror: np.ndarray) -> ModeBases:
    """The bases for the `term_base` and `background` of a `CutOperator`."""
    require_finite(base)
    bases = ModeBases.empty(*base.shape[:2])
    # Modes with the same number of nodes and the same symmetry are one batch.
    for partner, modes in _batches(mirror, layout.sizes + 1):
        size = len(partner)
        matrices = checked_symmetric(base[modes, :size, :size], modes)
        require_semidefinite(matrices, np.linalg.eigvalsh(matrices), modes)
        backgrounds = background[modes, :size]
        splits = is_symmetric(matrices, partner)
        if not np.array_equal(backgrounds, _mirrored(backgrounds, partner)):
            splits &= is_symmetric(matrices + backgrounds[:, :, None] * backgrounds[:, None], partner)
        for chosen, pairing in ((splits, partner), (~splits, np.arange(size))):
            if chosen.any():
                _fill(bases, modes[chosen], matrices[chosen], backgrounds[chosen], pairing)
    return bases


def _batches(mirror: np.ndarray, sizes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct pairing of slots, with the modes that have it. One that moves the reference is of no use."""
    batches = defaultdict(list)
    for mode, size in enumerate(sizes):
        batches[tuple(range(size) if mirror[mode, 0] else mirror[mode, :size].tolist())].append(mode)
    return [(np.array(partner), np.array(modes)) for partner, modes in batches.items()]


def _fill(
    bases: ModeBases, modes: np.ndarray, matrices: np.ndarray, backgrounds: np.ndarray, partner: np.ndarray
) -> None:
    """Write the bases of modes whose matrices are symmetric under `partner`."""
    symmetric = _symmetrised(matrices, partner)
    even_basis, odd_basis = _parity_bases(partner)
    size, evens = even_basis.shape
    floor = np.maximum(_EPSILON * largest(matrices), TINY)[:, None]

    # Working from a root of the matrix keeps the factors consistent however small the eigenvalues are.
    values, vectors = np.linalg.eigh(even_basis.T @ symmetric @ even_basis)
    root = vectors * np.sqrt(np.maximum(values, floor))[:, None]
    root[~matrices[:, 0].any(1), 0] = 0.0
    even_ones = (backgrounds @ even_basis)[:, 1:, None]
    left, singular, right = np.linalg.svd(root[:, 1:] - even_ones * root[:, :1])
    ones = (left.mT @ even_ones)[..., 0]
    # A fixed sign keeps seeded estimates smooth in the hyperparameters.
    signs = np.where(ones < 0, -1.0, 1.0)
    reference = (right @ root[:, 0, :, None])[..., 0]
    bases.rotation[modes, :size, 1:evens] = even_basis[:, 1:] @ (left * signs[:, None])
    bases.eigenvalues[modes, 1:evens] = singular**2
    bases.ones[modes, 1:evens] = ones * signs
    bases.slopes[modes, 1:evens] = reference[:, :-1] * signs / singular
    bases.residual[modes] = reference[:, -1] ** 2

    values, vectors = np.linalg.eigh(odd_basis.T @ symmetric @ odd_basis)
    bases.rotation[modes, :size, evens:size] = odd_rotation = odd_basis @ vectors
    bases.eigenvalues[modes, evens:size] = np.maximum(values, floor)
    bases.odd[modes, evens:size] = True

    from_values = bases.rotation[modes].mT.copy()
    from_values[:, 1:, 0] = -bases.ones[modes, 1:]
    odd_backgrounds = (backgrounds - _mirrored(backgrounds, partner)) / 2
    from_values[:, evens:size, 0] = -(odd_backgrounds[:, None] @ odd_rotation)[:, 0]
    bases.from_values[modes] = from_values
    arrows = bases.eigenvalues[modes, None] * np.eye(from_values.shape[1])
    arrows[:, 0] = arrows[:, :, 0] = bases.slopes[modes] * bases.eigenvalues[modes]
    arrows[:, 0, 0] = np.square(root[:, 0]).sum(1)
    transforms = from_values[:, :, :size]
    bases.matrices[modes] = arrows + transforms @ (matrices - symmetric) @ transforms.mT


def _mirrored(rows: np.ndarray, partner: np.ndarray) -> np.ndarray:
    return np.where(partner == CHANGES_SIGN, -rows, rows[..., partner])


def _symmetrised(matrices: np.ndarray, partner: np.ndarray) -> np.ndarray:
    return (matrices + _mirrored(_mirrored(matrices, partner).mT, partner).mT) / 2


def is_symmetric(matrices: np.ndarray, partner: np.ndarray) -> np.ndarray:
    """Whether each matrix is close enough to its mirror image."""
    symmetric = _symmetrised(matrices, partner)
    asymmetry = matrices - symmetric
    values, vectors = np.linalg.eigh(symmetric)
    whitening = vectors / np.sqrt(values.clip(0) + _WHITENING_FLOOR * rounding_scale(matrices)[:, None])[:, None]
    is_rounding = largest(asymmetry) <= _ROUNDED_NODES * largest(matrices)
    tolerance = np.where(is_rounding, _ROUNDED_TOLERANCE, _ASYMMETRY_TOLERANCE)
    return largest(whitening.mT @ asymmetry @ whitening) <= tolerance


def _parity_bases(partner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases of the even (reference first) and the odd functions on a mode's slots."""
    slots = np.arange(len(partner))
    identity = np.eye(len(partner))
    even = (identity + _mirrored(identity, partner))[:, slots <= partner]
    odd = (identity - _mirrored(identity, partner))[:, (slots < partner) | (partner == CHANGES_SIGN)]
    return even / np.linalg.norm(even, axis=0), odd / np.linalg.norm(odd, axis=0)
