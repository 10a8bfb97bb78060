"""A set-up without a calculator. The atoms are taken as relaxed, and the Hessian comes from files."""

import warnings
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.vibrations import VibrationsData

from ._frames import aligned
from ._ledger import Entry
from ._set_up import tidied, well_of
from ._well import Well, vibrations

#: In Å. It is long enough to survive the rounding of a file. The frequencies come from the fitted surface.
STEP = 0.02
#: A one-sided difference, a rounded geometry or another program's grid breaks a Hessian's symmetry by up to this share.
_LEEWAY = 0.1
#: In eV/Å. With a larger force, the minimum is about half a ground state's width away along a bend.
_RELAXED = 0.2


class Displacements:
    """The geometries that give the Hessian at the atoms' own positions."""

    def __init__(self, atoms: Atoms, is_symmetric: bool) -> None:
        self._atoms = atoms
        self._leeway = _LEEWAY * is_symmetric
        self._positions = tidied(atoms, atoms.positions, is_symmetric)
        self._directions = vibrations(atoms.get_masses(), self._positions)

    def geometries(self, with_forces: bool) -> np.ndarray:
        """Those for forces are the first of those for energies."""
        units = np.eye(len(self._directions))
        first, second = np.triu_indices(0 if with_forces else len(units), 1)
        pairs = units[first] + units[second]
        steps = np.concatenate([0 * units[:1], units, -units, pairs, -pairs])
        return self._positions + STEP * np.tensordot(steps, self._directions, 1)

    def well(self, entries: Sequence[Entry], with_forces: bool) -> Well | None:
        """By least squares. None if too few of the displacements have come back to fix the Hessian."""
        done = [(entry.asked, entry.told) for entry in entries if entry.asked is not None and entry.told]
        done = [(asked, told) for asked, told in done if not (with_forces and told.has_torque)]
        if not done:
            return None
        asked = self._terms(np.array([geometry for geometry, _ in done]), with_forces)
        if np.linalg.matrix_rank(asked, 1e-6) < asked.shape[1]:
            return None
        geometries, rotations = map(np.array, zip(*(aligned(told.positions, own) for own, told in done), strict=True))
        terms, count = self._terms(geometries, with_forces), len(self._directions)
        if with_forces:
            gradients = -np.array([told.forces for _, told in done]) @ rotations
            solution = np.linalg.lstsq(terms, np.tensordot(gradients, self._directions, ([1, 2], [1, 2])))[0]
            slopes, hessian = solution[0], solution[1:] / STEP
        else:
            energies = np.array([told.energy for _, told in done])
            solution = np.linalg.lstsq(terms, energies - energies[0])[0]
            slopes, upper = solution[1 : 1 + count] / STEP, np.zeros((count, count))
            upper[np.triu_indices(count)] = solution[1 + count :] / STEP**2
            hessian = upper + upper.T
        if (force := np.linalg.norm(np.tensordot(slopes, self._directions, 1), axis=1).max()) > _RELAXED:
            warnings.warn(
                f"The atoms were taken as relaxed, but have a force of {force:.2g} eV/Å. The calculations will centre "
                "on them, so the surface may be poor on the far side of its minimum. Relax them and start again.",
                RuntimeWarning,
                stacklevel=5,
            )
        return well_of(self._atoms, self._positions, self._directions, hessian, self._leeway)

    def _terms(self, geometries: np.ndarray, with_forces: bool) -> np.ndarray:
        """Of a gradient's Taylor series to the first order, or an energy's to the second."""
        steps = np.tensordot(geometries - self._positions, self._directions, ([1, 2], [1, 2])) / STEP
        first, second = np.triu_indices(0 if with_forces else steps.shape[1])
        return np.column_stack([np.ones(len(steps)), steps, steps[:, first] * steps[:, second]])


def well_of_vibrations(atoms: Atoms, data: VibrationsData, is_symmetric: bool) -> Well:
    """At the data's own geometry, with the masses of `atoms`."""
    own, indices = data.get_atoms(), data.get_indices()
    if not np.array_equal(own.numbers, atoms.numbers):
        raise ValueError(f"hessian is for {own.symbols}, but this surface has {atoms.symbols}, in that order.")
    if indices is not None and len(indices) < len(atoms):
        raise ValueError(f"hessian displaces {len(indices)} of {len(atoms)} atoms; expected all. Leave out indices=.")
    order = np.arange(len(atoms)) if indices is None else np.argsort(indices)
    positions = tidied(atoms, own.positions, is_symmetric)
    directions = vibrations(atoms.get_masses(), positions)
    cartesian = data.get_hessian()[order][:, :, order]
    hessian = np.tensordot(np.tensordot(directions, cartesian, 2), directions, ([1, 2], [1, 2]))
    return well_of(atoms, positions, directions, hessian, _LEEWAY * is_symmetric)
