"""A minimum with its normal modes, and the frame in which a geometry is a displacement along them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from ase import units
from scipy.spatial.transform import Rotation

#: Planck's constant over 2 pi, in ASE's units.
HBAR = units._hbar * units.J * units.second
#: In Å. A relaxed molecule whose atoms are this near to one line is linear.
_OFF_AXIS = 0.02
#: An average over this many turns about an axis removes all dependence on the angle below this degree.
_TURNS = 24


@dataclass(frozen=True)
class Well:
    """Its *scores* are normal coordinates in units of their standard deviations in the harmonic ground state.

    Attributes:
        positions: atoms x 3, at the minimum.
        quanta: D harmonic frequencies, ascending, in eV.
        modes: D x atoms x 3: the displacement for a score of 1.
    """

    masses: np.ndarray
    positions: np.ndarray
    quanta: np.ndarray
    modes: np.ndarray

    @classmethod
    def of(cls, masses: np.ndarray, positions: np.ndarray, directions: np.ndarray, hessian: np.ndarray) -> "Well":
        """From the Hessian along the directions that `vibrations` gives."""
        inertia = np.einsum("iax,a,jax->ij", directions, masses, directions)
        squares, vectors = scipy.linalg.eigh((hessian + hessian.T) / 2, inertia)
        quanta = HBAR * np.abs(squares) ** 0.5
        if squares[0] <= 0:
            named = ", ".join(f"{quantum / units.invcm:,.0f}i" for quantum in quanta[squares <= 0])
            raise ValueError(
                f"The relaxed geometry is a saddle point, with the imaginary frequencies {named} 1/cm; expected a "
                "minimum. Break its symmetry, as atoms.rattle(0.05) does, and start again. A frequency of a few tens "
                "may instead belong to a group that rotates freely, which no one well describes."
            )
        vectors = vectors * HBAR / np.sqrt(2 * quanta)
        return cls(masses, positions, quanta, np.tensordot(vectors.T, directions, 1))

    @property
    def centre(self) -> np.ndarray:
        """Of mass. No mode moves it."""
        return np.average(self.positions, 0, self.masses)

    @property
    def unit_vectors(self) -> np.ndarray:
        """D x atoms x 3: the modes in mass-weighted coordinates."""
        weighted = self.modes * np.sqrt(self.masses)[:, None]
        return weighted / np.linalg.norm(weighted, axis=(1, 2), keepdims=True)

    @cached_property
    def turns(self) -> np.ndarray:
        """The 3 x 3 rotations that Eckart's frame leaves open: for a linear molecule, some about its axis."""
        count = _TURNS if len(self.quanta) == self.positions.size - 5 else 1
        return Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(count) / count, _axis(self.positions))).as_matrix()

    def geometries(self, scores: np.ndarray) -> np.ndarray:
        return self.positions + np.tensordot(scores, self.modes, 1)

    def scores(self, geometries: np.ndarray) -> np.ndarray:
        """Of ... x atoms x 3 positions that are turned as `rotations` turns them."""
        weighted = self.modes * self.masses[:, None]
        # The modes leave the centre of mass where it is, so a shift has no score.
        overlaps = np.tensordot(geometries - self.positions, weighted, ([-2, -1], [1, 2]))
        return overlaps / (weighted * self.modes).sum((1, 2))

    def rotations(self, geometries: np.ndarray) -> np.ndarray:
        """... x 3 x 3. Multiplied from the right, each brings its geometry nearest to the minimum: Eckart's frame."""
        return rotations_onto(geometries, (self.positions - self.centre) * self.masses[:, None])

    def gradient(self, along_modes: np.ndarray, geometry: np.ndarray) -> np.ndarray:
        """Atoms x 3: the one that has these slopes along the modes, and none along a rigid motion."""
        motions = np.concatenate([self.modes, rigid_motions(geometry)]).reshape(-1, geometry.size)
        return np.linalg.lstsq(motions, np.r_[along_modes, np.zeros(6)])[0].reshape(-1, 3)

    def with_masses(self, masses: np.ndarray) -> "Well":
        """With the same curvature and the same centre of mass."""
        directions = vibrations(masses, self.positions)
        scores = self.scores(self.positions + directions)
        positions = self.positions + self.centre - np.average(self.positions, 0, masses)
        return Well.of(masses, positions, directions, scores * self.quanta / 2 @ scores.T)


def rotations_onto(geometries: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Kabsch's. Multiplied from the right, each brings its geometry nearest to its target, which is centred."""
    left, _, right = np.linalg.svd(geometries.swapaxes(-1, -2) @ targets)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def straightened(positions: np.ndarray) -> np.ndarray:
    """Exactly on one line, if they nearly are."""
    centre, axis = positions.mean(0), _axis(positions)
    on_line = centre + np.outer((positions - centre) @ axis, axis)
    return on_line if np.abs(on_line - positions).max() < _OFF_AXIS else positions


def rigid_motions(positions: np.ndarray) -> np.ndarray:
    """6 x atoms x 3: the translations and the rotations."""
    axes = np.eye(3)[:, None]
    return np.concatenate([axes + 0 * positions, np.cross(axes, positions - positions.mean(0))])


def vibrations(masses: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """D x atoms x 3: orthonormal displacements that have neither momentum nor angular momentum."""
    momenta = (rigid_motions(positions) * masses[:, None]).reshape(6, -1)
    return scipy.linalg.null_space(momenta, rcond=1e-9).T.reshape(-1, len(masses), 3)


def _axis(positions: np.ndarray) -> np.ndarray:
    return np.linalg.svd(positions - positions.mean(0))[2][0]
