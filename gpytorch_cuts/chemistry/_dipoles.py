"""A design's dipoles: finding the origin and the axes that the calculator gives them in, and making their model."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

from .. import CutsGP, IncompleteGridData
from ._coordinates import Coordinates
from ._ledger import Entry, Rows

#: In e Å. Unlike the energy, a dipole is off to first order in what an SCF leaves unconverged.
_NOISE = 1e-4
#: In radians and Å: far enough to show in a dipole, and near enough to keep a molecule in its box.
_TURN, _SHIFT = 0.3, 0.2
#: A dipole has followed the turn if it misses by less than this share of its change, or by no more than noise.
_MISS = 0.3
#: In e Å, about the largest dipole that a small molecule has about its centre of mass.
_LARGEST = 2.5
#: The charges that told dipoles are tried with. Any frame but the expected one must leave this much less unexplained.
_CHARGES, _CLEARLY = range(-4, 5), 2.0


class DipoleFrame(NamedTuple):
    """How a calculator's dipole changes as the molecule is moved.

    Attributes:
        charge: its change per unit of a shift. That is an ion's charge, or 0 if the program centres the molecule.
        has_own_axes: whether it fails to turn with the molecule, as when a program uses a standard orientation.
    """

    charge: int
    has_own_axes: bool = False


def known_dipoles(data: IncompleteGridData) -> tuple[np.ndarray, np.ndarray]:
    """The points of a design that a dipole's model takes, and their dipoles as the calculator gave them."""
    x, dipoles = data.train_x.numpy(), data.train_y.numpy().reshape(len(data), -1)[:, 1:]
    is_on_grid = np.arange(len(x)) < len(x) - data.num_extra
    # Off the grid, only the random points are kept. The others each lie on a cut that the grid lacks.
    is_known = np.isfinite(dipoles).all(1) & (is_on_grid | x.all(1)) & bool(dipoles.size)
    return x[is_known], dipoles[is_known]


def measured_frame(
    data: IncompleteGridData, coordinates: Coordinates, dipole_at: Callable[[np.ndarray], np.ndarray]
) -> DipoleFrame:
    """From one more calculation: that of a geometry of the design, turned across its dipole and shifted along it."""
    points, dipoles = known_dipoles(data)
    typical = np.argsort(np.linalg.norm(dipoles, axis=1))[len(dipoles) // 2]
    geometry = coordinates.geometry_at(points[typical])
    before, centre = dipoles[typical], coordinates.well.centre
    along, across, _ = np.linalg.svd(before[None]).Vh
    turn, shift = Rotation.from_rotvec(_TURN * across), _SHIFT * along
    after = dipole_at(turn.apply(geometry - centre) + centre + shift)

    # With a charge q, after = turn(before - q centre) + q (centre + shift).
    change, lever = after - turn.apply(before), centre + shift - turn.apply(centre)
    charge = round(change @ lever / (lever @ lever))
    miss = np.linalg.norm(change - charge * lever)
    own_change = _TURN * np.linalg.norm(before - charge * centre)
    # In a large box, a turn about the origin can pass for a shift, so a dipole that stays as it is decides first.
    has_stayed = np.linalg.norm(after - before) < miss
    if miss > 10 * _NOISE and (has_stayed or miss > _MISS * own_change):
        return DipoleFrame(0, has_own_axes=True)
    return DipoleFrame(charge)


def inferred_frame(data: IncompleteGridData, coordinates: Coordinates) -> DipoleFrame:
    """Without a calculation."""
    return DipoleFrame(_evident_charge(known_dipoles(data)[1], coordinates.well.centre))


class ToldDipoles:
    """Those of the design's calculations, each in the program's own axes.

    Attributes:
        places: of the entries that have one.
    """

    def __init__(self, rows: Rows, entries: Sequence[Entry]) -> None:
        self._well = rows.coordinates.well
        self.places: list[int] = []
        points, dipoles, centres, rotations = [], [], [], []
        for place, entry in enumerate(entries):
            if entry.point is not None and entry.told and entry.told.dipole is not None:
                self.places.append(place)
                points.append(entry.point)
                dipoles.append(entry.told.dipole)
                centres.append(np.average(entry.told.positions, 0, self._well.masses))
                rotations.append(rows.placed(entry)[1])
        self._points = np.array(points)
        self._dipoles, self._centres = np.reshape(dipoles, (-1, 3)), np.reshape(centres, (-1, 3))
        self._rotations = np.reshape(rotations, (-1, 3, 3))

    def about_the_well(self, frame: DipoleFrame) -> np.ndarray:
        """What the program would have given with the molecule placed as the well is."""
        if frame.has_own_axes:
            return self._dipoles
        own = self._dipoles - frame.charge * self._centres
        return (own[:, None] @ self._rotations)[:, 0] + frame.charge * self._well.centre

    def likeliest_frame(self, atoms: Atoms) -> DipoleFrame:
        """The one in which they are most nearly linear in the coordinates."""
        if not self.places:
            return DipoleFrame(0)
        expected = DipoleFrame(declared_charge(atoms) or _evident_charge(self._dipoles[:1], self._centres[0]))
        linear = np.column_stack([np.ones(len(self._points)), self._points])

        def unexplained(frame: DipoleFrame) -> float:
            dipoles = self.about_the_well(frame)
            misses = dipoles - linear @ np.linalg.lstsq(linear, dipoles)[0]
            return (np.sqrt(np.mean(misses**2)) + _NOISE) * (1 if frame == expected else _CLEARLY)

        return min([expected, *map(DipoleFrame, _CHARGES), DipoleFrame(0, has_own_axes=True)], key=unexplained)


def moved(geometry: np.ndarray, seed: int) -> np.ndarray:
    """Turned and shifted enough for `ToldDipoles` to see how the dipole follows."""
    axis, direction = Rotation.random(random_state=seed).as_matrix()[:2]
    centre = geometry.mean(0)
    return Rotation.from_rotvec(3 * _TURN * axis).apply(geometry - centre) + centre + 2 * _SHIFT * direction


def declared_charge(atoms: Atoms) -> int:
    """In either of the places where ASE's calculators look for it."""
    charge = atoms.info.get("charge")
    return round(float(charge if isinstance(charge, Real) else atoms.get_initial_charges().sum()))


def _evident_charge(dipoles: np.ndarray, centre: np.ndarray) -> int:
    """Far from the origin, a charge's share of the dipole dwarfs the molecule's own."""
    is_far = np.linalg.norm(centre) > 2 * _LARGEST
    return round(np.median(dipoles, 0) @ centre / (centre @ centre)) if is_far else 0


def dipole_model(data: IncompleteGridData, coordinates: Coordinates, frame: DipoleFrame) -> CutsGP:
    """About the centre of mass, and not fitted yet. The design has no dipoles at its images, so they are added here."""
    points, dipoles = known_dipoles(data)
    dipoles = dipoles - frame.charge * coordinates.well.centre
    images = np.concatenate([points[:, order] for order in coordinates.orders])
    images, firsts = np.unique(images, axis=0, return_index=True)
    dipoles = np.concatenate(dipoles @ coordinates.matrices)[firsts]
    return CutsGP(IncompleteGridData.from_points(images, dipoles, _NOISE**2, grid=data.grid))
