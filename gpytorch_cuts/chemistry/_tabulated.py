"""A surface as the files of other programs hold it: in normal coordinates and atomic units, and without holes."""

import numpy as np
from ase import units

from ._potential import Potential
from ._well import Well

#: A ratio of the energy to the harmonic one is left as it is between these, and wherever a calculation has shown it.
_ORDINARY = 0.5, 2.0
#: Beyond that it levels off, within this further factor.
_LEEWAY = 2.0
#: Even a calculation in another well opens no hole.
_LEAST_RATIO = 0.1
#: The coordinates are curved, so one shortening in proportion does not quite reach their range.
_SHORTENINGS = 5
#: The most calculations whose ratios are looked at.
_MOST_CHECKED = 2000
_SOLVED_TOGETHER = 32
#: In eV, about 1/cm. With the surface's error it is added to both energies, whose ratio at the minimum would be 0 / 0.
_LEAST_OFFSET = 1e-4
#: So many points stay in the cache on their way through the coordinates and the models.
_CHUNK = 2000


class Tabulated:
    """A function from m x D mass-weighted normal coordinates of `well` to m x 1 energies, or m x 4 with dipoles.

    Far out in several modes at once, where tables still have nodes, the model is guessing. So its energy above the
    minimum is held within a range of multiples of the harmonic energy in the curvilinear coordinates, which rises in
    every direction. Beyond the range that the design samples, the multiple stays what it is at that range's edge,
    and the dipole goes on in a straight line from the minimum's.
    """

    def __init__(self, potential: Potential, well: Well, error: float, with_dipoles: bool) -> None:
        self._potential = potential
        self._well = well
        self._with_dipoles = with_dipoles
        self.frequencies = well.quanta / units.Hartree
        coordinates, points = potential.coordinates, potential.energy_models[0].data.train_x.numpy()
        self._is_own_well = np.array_equal(well.modes, coordinates.well.modes)
        self._offset = _LEAST_OFFSET + min(error, well.quanta[0] / 4)
        energy, *self._dipole_at_rest = potential.properties(well.positions[None], with_dipoles)[0]
        self._zero, self._minimum = energy - self._offset, self._points(0 * well.quanta[None])
        points = points[np.argsort(-np.linalg.norm(points, axis=1))[:_MOST_CHECKED]]
        parts = np.split(points, range(_SOLVED_TOGETHER, len(points), _SOLVED_TOGETHER))
        geometries = np.vstack([coordinates.geometry_at(part) for part in parts])
        ratios = (potential.energies(geometries) - self._zero) / self._harmonic(potential.points(geometries))
        self._low, self._high = np.clip(ratios.min(), _LEAST_RATIO, _ORDINARY[0]), max(ratios.max(), _ORDINARY[1])

    def __call__(self, displacements: np.ndarray) -> np.ndarray:
        scores = displacements * np.sqrt(2 * self.frequencies)
        return np.concatenate([self._at(part) for part in np.split(scores, range(_CHUNK, len(scores), _CHUNK))])

    def _at(self, scores: np.ndarray) -> np.ndarray:
        points = self._points(scores)
        stretches, within = self._within_range(scores, points)
        values = self._potential.properties(self._well.geometries(scores / stretches), self._with_dipoles)
        ratios = (values[:, 0] - self._zero) / self._harmonic(within)
        inside = ratios.clip(self._low, self._high)
        room = np.where(ratios < inside, self._low * (1 - 1 / _LEEWAY), self._high * (_LEEWAY - 1))
        energies = self._zero + self._harmonic(points) * (inside + room * np.tanh((ratios - inside) / room))
        dipoles = self._dipole_at_rest + stretches * (values[:, 1:] - self._dipole_at_rest)
        return np.column_stack([energies / units.Hartree, dipoles / units.Bohr])

    def _within_range(self, scores: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The m x 1 divisors that bring scores into the design's range, and the coordinates there.

        Past that range, a polynomial of high degree explodes.
        """
        low, high = self._potential.coordinates.quantiles[:, [0, -1]].T
        stretches, points = np.ones((len(scores), 1)), points.copy()
        for _ in range(_SHORTENINGS):
            excess = np.maximum(points / low, points / high).max(1)
            if not len(rows := np.flatnonzero(excess > 1)):
                break
            stretches[rows, 0] *= excess[rows]
            points[rows] = self._points(scores[rows] / stretches[rows])
        return stretches, points

    def _points(self, scores: np.ndarray) -> np.ndarray:
        """A displacement along the coordinates' own modes is in Eckart's frame already."""
        potential = self._potential
        return (
            potential.coordinates.at(scores) if self._is_own_well else potential.points(self._well.geometries(scores))
        )

    def _harmonic(self, points: np.ndarray) -> np.ndarray:
        return self._potential.coordinates.harmonic_energies(points - self._minimum) + self._offset
