"""The function that a surface's design samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._calculation import Calculation
from ._coordinates import Coordinates


@dataclass(frozen=True)
class Sampler:
    """From coordinates to the energy less any baseline's, then any dipole; and with forces, that energy's gradient."""

    coordinates: Coordinates
    calculation: Calculation
    baseline: Calculation | None = None

    def __call__(self, points: Any) -> Any:
        values, gradients = map(np.array, zip(*map(self._at, np.asarray(points)), strict=True))
        return (values, gradients) if self.calculation.with_forces else values

    def _at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        well, (scores, slopes) = self.coordinates.well, self.coordinates.solved(point)
        geometry = well.geometries(scores)
        try:
            # The cheap one first, so that its failure wastes nothing.
            cheap_energy, cheap_gradient = (0.0, 0.0) if self.baseline is None else self.baseline(geometry)[:2]
            energy, gradient, dipole = self.calculation(geometry)
        except Exception as error:
            # Some kinds of error would have the design try again with a NumPy array, at the cost of a calculation.
            raise RuntimeError(f"{type(error).__name__} in the calculator: {error}") from error
        values = np.r_[energy - cheap_energy, dipole[: 3 * self.calculation.with_dipole]]
        return values, np.linalg.solve(slopes.T, np.tensordot(well.modes, gradient - cheap_gradient, 2))
