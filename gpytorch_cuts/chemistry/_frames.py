"""Calculations as `Atoms` hold them, and recognising a geometry that a program has turned, shifted and rounded."""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ._well import rotations_onto

#: The keys in a frame's `info`: its number among those that were asked for, and whether it belongs to the set-up.
NUMBER, IS_SET_UP = "surface_number", "surface_set_up"
#: Forces are taken for another frame's if their torque exceeds this share of the most that they could exert, and this
#: many eV, which an integration grid does not reach.
_TORQUE_SHARE, _LEAST_TORQUE = 0.05, 0.02


class Told(NamedTuple):
    """A calculation, in the program's own axes."""

    positions: np.ndarray
    energy: float
    forces: np.ndarray | None
    dipole: np.ndarray | None

    @property
    def has_torque(self) -> bool:
        """True forces on an isolated molecule have none."""
        if self.forces is None:
            return False
        arms = self.positions - self.positions.mean(0)
        most = np.linalg.norm(arms, axis=1) @ np.linalg.norm(self.forces, axis=1)
        return bool(np.linalg.norm(np.cross(arms, self.forces).sum(0)) > _TORQUE_SHARE * most + _LEAST_TORQUE)

    def as_frame(self, atoms: Atoms, info: dict[str, Any]) -> Atoms:
        frame = frame_at(atoms, self.positions, info)
        frame.calc = SinglePointCalculator(frame, energy=self.energy, forces=self.forces, dipole=self.dipole)
        return frame


def frame_at(atoms: Atoms, positions: np.ndarray, info: dict[str, Any]) -> Atoms:
    frame = atoms.copy()
    frame.positions = positions
    frame.info |= info
    return frame


def checked_frames(frames: Any, atoms: Atoms) -> list[Atoms]:
    listed = list(frames) if np.iterable(frames) and not isinstance(frames, Atoms | str) else [frames]
    for place, frame in enumerate(listed):
        if not isinstance(frame, Atoms):
            raise TypeError(
                f"Frame {place} is a {type(frame).__name__}; expected an ase.Atoms with its results, as "
                "ase.io.read(path, ':') gives them."
            )
        if not np.array_equal(frame.numbers, atoms.numbers):
            raise ValueError(
                f"Frame {place} has the atoms {frame.symbols}, but this surface has {atoms.symbols}, in that order. "
                "Nothing was changed."
            )
        if not np.isfinite(frame.positions).all():
            raise ValueError(f"Frame {place} has positions that are not finite. Nothing was changed.")
    return listed


def results_of(frame: Atoms, place: int, needs_forces: bool) -> Told:
    """Nothing is calculated, whatever calculator the frame has."""
    results = getattr(frame.calc, "results", None) or {}
    calculated = getattr(frame.calc, "atoms", None)
    if results and calculated is not None and not np.array_equal(calculated.positions, frame.positions):
        raise ValueError(
            f"The results of frame {place} are for other positions than it has, as when frames share one calculator. "
            "Give each a SinglePointCalculator with its own. Nothing was changed."
        )
    energy, forces, dipole = (
        _finite(results.get(name), shape)
        for name, shape in [("energy", ()), ("forces", frame.positions.shape), ("dipole", (3,))]
    )
    if energy is None or (needs_forces and forces is None):
        lacking = "no finite energy" if energy is None else "no finite forces, which this surface uses"
        raise ValueError(
            f"Frame {place} has {lacking}. Its calculator holds {sorted(results) or 'no results'}. Read the frames "
            "from the program's output, and leave out the jobs that failed. Nothing was changed."
        )
    return Told(frame.get_positions(), float(energy), forces, dipole)


def distances(positions: np.ndarray, geometries: np.ndarray) -> np.ndarray:
    """From one geometry to each of m others, once it has been turned and shifted onto that."""
    centred, targets = positions - positions.mean(0), geometries - geometries.mean(1, keepdims=True)
    return np.linalg.norm(centred @ rotations_onto(centred, targets) - targets, axis=(1, 2))


def aligned(positions: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions turned and shifted onto the target, and the rotation, which multiplies from the right."""
    centred, centre = positions - positions.mean(0), target.mean(0)
    rotation = rotations_onto(centred, target - centre)
    return centred @ rotation + centre, rotation


def _finite(value: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    array = np.array(np.nan if value is None else value, float)
    return array if array.shape == shape and np.isfinite(array).all() else None
