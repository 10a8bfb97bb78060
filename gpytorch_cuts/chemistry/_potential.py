"""A fitted surface as a function of Cartesian geometries, and as an ASE calculator."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.calculators.calculator import Calculator

from .. import CutsGP
from .._errors import expecting_few_tests
from ._coordinates import Coordinates
from ._differences import with_jacobian
from ._well import Well

#: About how many geometries are held at once, with their copies for turns and differences.
_HELD = 20_000
OWN_AXES = (
    "The calculator's dipoles do not turn with the molecule, so they seem to be in axes of the program's own, and the "
    "surface's dipoles are wrong. Its energies are not affected. Keep the program from reorienting the molecule "
    "(NoSymm in Gaussian, noautosym in NWChem) and start again, or pass dipoles=False."
)


@dataclass(frozen=True)
class Potential:
    """It never changes. Geometries are m x atoms x 3, in any orientation. Results are averages over the well's turns.

    Attributes:
        energy_models: their sum is the energy above `baseline`'s.
        dipole_model: of the three components in Eckart's frame. It may not have been fitted yet.
        baseline: its errors are part of what the models have learned, so it adds no variance.
        has_own_axes: whether the calculator's dipoles were found not to turn with the molecule.
        recentring: charges on the atoms, whose dipole takes an ion's to an isotopologue's centre of mass.
    """

    numbers: np.ndarray
    coordinates: Coordinates
    energy_models: list[CutsGP]
    dipole_model: CutsGP | None
    baseline: "Potential | None"
    has_own_axes: bool
    recentring: np.ndarray

    def energies(self, geometries: np.ndarray) -> np.ndarray:
        return self.properties(geometries, False)[:, 0]

    def variances(self, geometries: np.ndarray) -> np.ndarray:
        """Of a linear molecule, they are upper bounds: an average varies no more than its terms do."""
        parts = [self._summed(self.coordinates.at(scores), True).mean(1) for _, scores in self._aligned(geometries)]
        return np.concatenate(parts)

    def gradients(self, geometries: np.ndarray) -> np.ndarray:
        copies = geometries[0].size * 2
        parts = [self._gradients(*aligned) for aligned in self._aligned(geometries, copies)]
        return np.concatenate(parts) + (0.0 if self.baseline is None else self.baseline.gradients(geometries))

    def dipoles(self, geometries: np.ndarray) -> np.ndarray:
        if self.dipole_model is None:
            raise ValueError("This surface has no dipoles, since its calculator gave none or was asked for none.")
        if self.has_own_axes:
            warnings.warn(OWN_AXES, RuntimeWarning, stacklevel=3)
        parts = [self._dipoles(turns, self.coordinates.at(scores)) for turns, scores in self._aligned(geometries)]
        return np.concatenate(parts) + self.recentring @ geometries

    def properties(self, geometries: np.ndarray, with_dipoles: bool) -> np.ndarray:
        """m x 1 or m x 4: the energy and any dipole, from one pass through the coordinates."""
        parts = []
        for rotations, scores in self._aligned(geometries):
            points = self.coordinates.at(scores)
            dipoles = [self._dipoles(rotations, points)] if with_dipoles else []
            parts.append(np.column_stack([self._summed(points).mean(1), *dipoles]))
        values = np.concatenate(parts)
        values[:, 0] += 0.0 if self.baseline is None else self.baseline.energies(geometries)
        values[:, 1:] += (self.recentring @ geometries)[:, : 3 * with_dipoles]
        return values

    def points(self, geometries: np.ndarray) -> np.ndarray:
        """The coordinates, at one of the turns."""
        return np.concatenate([self.coordinates.at(scores[:, 0]) for _, scores in self._aligned(geometries)])

    @cached_property
    def fitted_dipole_model(self) -> CutsGP | None:
        """Many users need no dipole, so it is fitted at its first use."""
        model = self.dipole_model
        return model if model is None or model.fit_result else fitted(model.data, progress=False)

    def _aligned(self, geometries: np.ndarray, copies: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For a few geometries at a time and each turn: the rotations into Eckart's frame, and the scores there."""
        well = self.coordinates.well
        size = max(_HELD // (copies * len(well.turns)), 1)
        for part in np.split(geometries, range(size, len(geometries), size)):
            rotations = well.rotations(part)[:, None] @ well.turns
            yield rotations, well.scores(part[:, None] @ rotations)

    def _summed(self, points: np.ndarray, variance: bool = False) -> np.ndarray:
        return np.sum([_predicted(model, points, variance) for model in self.energy_models], 0)

    def _dipoles(self, rotations: np.ndarray, points: np.ndarray) -> np.ndarray:
        assert self.fitted_dipole_model is not None
        own = self.fitted_dipole_model.predict(points.reshape(-1, points.shape[-1])).numpy()
        return np.vecdot(rotations, own.reshape(*points.shape[:2], 1, 3)).mean(1)

    def _gradients(self, rotations: np.ndarray, scores: np.ndarray) -> np.ndarray:
        well, (points, slopes) = self.coordinates.well, with_jacobian(self.coordinates.at, scores)
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.tensor(points.reshape(-1, points.shape[-1]), requires_grad=True)
            total = torch.stack([model.predict(x) for model in self.energy_models]).sum()
            by_points = torch.autograd.grad(total, x)[0].numpy().reshape(points.shape)
        # Each turn's slopes are taken back to the first's, where their average exerts no torque about the axis.
        along_modes = np.einsum("mtq,mtqs->mts", by_points, slopes)
        turned_modes = well.scores(well.positions + well.modes @ well.turns[:, None])
        along_modes = np.einsum("mts,trs->mr", along_modes, turned_modes) / len(well.turns)
        gradients = list(map(well.gradient, along_modes, well.geometries(scores[:, 0])))
        return np.array(gradients) @ rotations[:, 0].swapaxes(1, 2)


@dataclass(frozen=True)
class Outcome:
    """Of a run.

    Attributes:
        atoms: the user's, as they were passed in.
        well: the set-up's, or the potential's own if the set-up was made with another calculator.
    """

    atoms: Atoms
    potential: Potential
    well: Well
    error: float
    calls: int
    setup_calls: int


def fitted(data: Any, progress: bool) -> CutsGP:
    model = CutsGP(data)
    with expecting_few_tests():
        model.fit(progress=progress)
    return model


def _predicted(model: CutsGP, points: np.ndarray, variance: bool = False) -> np.ndarray:
    result = model.predict(points.reshape(-1, points.shape[-1]), variance)
    return (result[1] if variance else result).detach().numpy().reshape(points.shape[:-1])


class PotentialCalculator(Calculator):
    def __init__(self, potential: Potential) -> None:
        super().__init__()
        self.potential = potential
        self.implemented_properties = ["energy", "free_energy", "forces"] + ["dipole"] * (
            potential.dipole_model is not None
        )

    def calculate(self, atoms: Any = None, properties: Any = ("energy",), system_changes: Any = ()) -> None:
        super().calculate(atoms)
        potential, geometries = self.potential, checked_geometries(self.atoms, self.potential.numbers)
        self.results = dict.fromkeys(("energy", "free_energy"), float(potential.energies(geometries)[0]))
        self.results["forces"] = -potential.gradients(geometries)[0]
        if "dipole" in properties:
            self.results["dipole"] = potential.dipoles(geometries)[0]

    def __deepcopy__(self, memo: Any) -> "PotentialCalculator":
        return PotentialCalculator(self.potential)


def checked_geometries(positions: Any, numbers: np.ndarray) -> np.ndarray:
    """As m x atoms x 3, from one geometry or several, each an array or an `Atoms`."""
    if hasattr(positions, "numbers"):
        positions = [positions]
    if isinstance(positions, list | tuple) and all(hasattr(one, "numbers") for one in positions):
        for atoms in positions:
            if not np.array_equal(atoms.numbers, numbers):
                raise ValueError(
                    f"Got atoms with the atomic numbers {atoms.numbers.tolist()}; this surface has {numbers.tolist()}, "
                    "in that order."
                )
        positions = np.reshape([atoms.positions for atoms in positions], (-1, len(numbers), 3))
    geometries = np.asarray(positions.detach() if isinstance(positions, torch.Tensor) else positions, float)
    if geometries.ndim not in (2, 3) or geometries.shape[-2:] != (len(numbers), 3) or not np.isfinite(geometries).all():
        raise ValueError(
            f"positions must be finite, in Å, and of shape (m, {len(numbers)}, 3); got shape {geometries.shape}, with "
            f"{np.count_nonzero(~np.isfinite(geometries)):,} numbers that are not finite."
        )
    return geometries.reshape(-1, len(numbers), 3)
