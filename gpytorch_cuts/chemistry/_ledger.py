"""Every calculation that was asked for or paid for, and the rows that a design takes from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .. import IncompleteGridData
from ._calculation import Calculation
from ._coordinates import Coordinates
from ._differences import with_jacobian
from ._frames import Told, aligned

#: Points whose coordinates all agree this well are one.
_SAME_POINT = 1e-4


class Entry(NamedTuple):
    """One geometry.

    Attributes:
        asked: the geometry, if the surface chose it.
        point: its coordinates, if the design has it. That excludes a set-up's displacements and what is out of range.
    """

    asked: np.ndarray | None
    point: np.ndarray | None = None
    told: Told | None = None
    is_set_up: bool = False
    is_withdrawn: bool = False

    @property
    def is_pending(self) -> bool:
        return self.told is None and not self.is_withdrawn


def find_points(points: np.ndarray, entries: Sequence[Entry], coordinates: Coordinates) -> np.ndarray:
    """For each point, the place of the entry that has it or an image of it under the symmetry; otherwise -1."""
    places = np.array([place for place, entry in enumerate(entries) if entry.point is not None], int)
    known = np.reshape([entries[place].point for place in places], (-1, points.shape[1]))
    tree = KDTree(known[:, coordinates.orders].swapaxes(0, 1).reshape(-1, points.shape[1]))
    found = tree.query(points, p=np.inf, distance_upper_bound=_SAME_POINT)[1]
    return np.append(np.tile(places, len(coordinates.orders)), -1)[found]


@dataclass(frozen=True)
class Rows:
    """Between calculations and a design's rows, which are as `Sampler` gives them."""

    coordinates: Coordinates
    baseline: Calculation | None

    def located(self, entry: Entry) -> Entry:
        """With its point, if the design can use a calculation that it did not ask for."""
        if entry.told and entry.asked is not None and np.array_equal(entry.asked, self.coordinates.well.positions):
            # The middle of a set-up's displacements is also the design's reference.
            return entry._replace(point=np.zeros(len(self.coordinates.quantiles)))
        if entry.asked is not None or entry.is_set_up or entry.told is None:
            return entry
        point = self.coordinates.at(self.placed(entry)[0])
        return entry._replace(point=point if self.coordinates.is_in_range(point) else None)

    def placed(self, entry: Entry) -> tuple[np.ndarray, np.ndarray]:
        """The scores of a calculation's positions, and the rotation from the program's axes to the well's."""
        assert entry.told is not None
        well, positions = self.coordinates.well, entry.told.positions
        # Eckart's frame would leave a linear molecule free to turn away from the point that was asked for.
        rotation = well.rotations(positions) if entry.asked is None else aligned(positions, entry.asked)[1]
        return well.scores(positions @ rotation), rotation

    def energy_and_slopes(self, entry: Entry, as_asked: bool) -> tuple[float, np.ndarray]:
        """At its point, less the baseline's. The slopes are NaN without forces.

        Args:
            as_asked: whether the program had the exact geometry, and rounded only what it reported.
        """
        assert entry.told is not None and entry.point is not None
        coordinates, well, told = self.coordinates, self.coordinates.well, entry.told
        scores, rotation = self.placed(entry)
        if as_asked and entry.asked is not None:
            scores = well.scores(entry.asked)
        reached, jacobian = with_jacobian(coordinates.at, scores)
        energy, gradient = self._of_baseline(well.geometries(scores))
        energy, step = told.energy - energy, entry.point - reached
        # What rounding has moved is moved back along the parabola, most of which a baseline has taken away.
        guess, change = coordinates.harmonic_slopes(np.stack([reached, step])) * (self.baseline is None)
        if told.forces is None or told.has_torque:
            return energy + guess @ step, np.full(len(step), np.nan)
        slopes = np.linalg.solve(jacobian.T, np.tensordot(well.modes, -told.forces @ rotation - gradient, 2))
        return energy + slopes @ step, slopes + change

    def with_those_of(self, data: IncompleteGridData, entries: Sequence[Entry]) -> list[Entry]:
        """The entries, and the calculations that a run has added to their design."""
        entries, points, values = list(entries), data.train_x.numpy(), data.train_y.numpy().reshape(len(data), -1)
        slopes = None if data.train_gradients is None else data.train_gradients.numpy().reshape(len(data), -1)
        places = find_points(points, entries, self.coordinates)
        new = [row for row, place in enumerate(places) if place < 0 or entries[place].is_pending]
        # Of a point and its images, the one that was calculated has the dipole.
        new.sort(key=lambda row: bool(np.isnan(values[row]).any()))
        firsts: dict[tuple[float, ...], int] = {}
        for row in new:
            firsts.setdefault(min(map(tuple, points[row][self.coordinates.orders].tolist())), row)
        for row in sorted(firsts.values()):
            entry = self._entry_of(points[row], values[row], None if slopes is None else slopes[row, : points.shape[1]])
            if places[row] < 0:
                entries.append(entry)
            else:
                entries[places[row]] = entry
        return entries

    def _entry_of(self, point: np.ndarray, values: np.ndarray, slopes: np.ndarray | None) -> Entry:
        well, (scores, jacobian) = self.coordinates.well, self.coordinates.solved(point)
        geometry, forces = well.geometries(scores), None
        energy, gradient = self._of_baseline(geometry)
        if slopes is not None and np.isfinite(slopes).all():
            forces = -well.gradient(slopes @ jacobian, geometry) - gradient
        dipole = values[1:].copy() if len(values) > 1 and np.isfinite(values).all() else None
        return Entry(geometry, point.copy(), Told(geometry, float(values[0] + energy), forces, dipole))

    def _of_baseline(self, geometry: np.ndarray) -> tuple[float, np.ndarray]:
        return (0.0, 0 * geometry) if self.baseline is None else self.baseline(geometry)[:2]
