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
#: In eV, about 1/cm. With the surface's error it is added to both energies, whose ratio at the minimum would be 0 / 0.
_LEAST_OFFSET = 1e-4


class Tabulated:
    """Its functions take m x D mass-weighted normal coordinates of `well`.

    Far out in several modes at once, where tables still have nodes, the model is guessing. So its energy above the
    minimum is held within a range of multiples of the harmonic energy in the curvilinear coordinates, which rises in
    every direction. Beyond the range that the design samples, the multiple stays what it is at that range's edge.
    """

    def __init__(self, potential: Potential, well: Well, error: float) -> None:
        self._potential = potential
        self._well = well
        self.frequencies = well.quanta / units.Hartree
        offset = _LEAST_OFFSET + min(error, well.quanta[0] / 4)
        self._zero = potential.energies(well.positions[None])[0] - offset
        self._offset, self._minimum = offset, potential.points(well.positions[None])
        coordinates, points = potential.coordinates, potential.energy_models[0].data.train_x.numpy()
        points = points[np.argsort(-np.linalg.norm(points, axis=1))[:_MOST_CHECKED]]
        geometries = np.array([coordinates.geometry_at(point) for point in points])
        ratios = self._ratios(geometries)
        self._low, self._high = np.clip(ratios.min(), _LEAST_RATIO, _ORDINARY[0]), max(ratios.max(), _ORDINARY[1])

    def energies(self, displacements: np.ndarray) -> np.ndarray:
        harmonic = self._harmonic(self._geometries(displacements))
        ratios = self._ratios(self._geometries(self._within_range(displacements)))
        inside = ratios.clip(self._low, self._high)
        room = np.where(ratios < inside, self._low * (1 - 1 / _LEEWAY), self._high * (_LEEWAY - 1))
        return (self._zero + harmonic * (inside + room * np.tanh((ratios - inside) / room))) / units.Hartree

    def dipoles(self, displacements: np.ndarray) -> np.ndarray:
        """Beyond the design's range they go on in a straight line from the minimum's."""
        within = self._within_range(displacements)
        stretches = (np.abs(displacements).sum(1) / np.abs(within).sum(1).clip(1e-300))[:, None]
        at_rest, dipoles = (self._potential.dipoles(self._geometries(one)) for one in (0 * within[:1], within))
        return (at_rest + stretches * (dipoles - at_rest)) / units.Bohr

    def _within_range(self, displacements: np.ndarray) -> np.ndarray:
        """Shortened until the coordinates are in the design's range. Past it, a polynomial of high degree explodes."""
        low, high = self._potential.coordinates.quantiles[:, [0, -1]].T
        for _ in range(_SHORTENINGS):
            points = self._potential.points(self._geometries(displacements))
            displacements = displacements / np.maximum(points / low, points / high).max(1, keepdims=True).clip(1)
        return displacements

    def _ratios(self, geometries: np.ndarray) -> np.ndarray:
        return (self._potential.energies(geometries) - self._zero) / self._harmonic(geometries)

    def _geometries(self, displacements: np.ndarray) -> np.ndarray:
        return self._well.geometries(displacements * np.sqrt(2 * self.frequencies))

    def _harmonic(self, geometries: np.ndarray) -> np.ndarray:
        potential = self._potential
        return potential.coordinates.harmonic_energies(potential.points(geometries) - self._minimum) + self._offset
