"""The calculations before a design: relaxing the geometry, and finding the Hessian there."""

import hashlib
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.optimize import BFGS

from .. import ConvergenceWarning, IncompleteGrid, IncompleteGridData
from ._asking import Result
from ._calculation import Calculation
from ._differences import hessian_at_origin, slopes_at_origin
from ._symmetry import point_group, symmetrised_geometry, symmetrised_hessian
from ._well import Well, straightened, vibrations

#: In eV/Å: the largest force at a minimum, and the largest that is accepted where noise stops the relaxation.
_RELAXED, _NEARLY_RELAXED = 1e-3, 2e-2
#: The relaxation's most steps, and the most without a smaller force.
_MOST_STEPS, _PATIENCE = 1000, 50
#: In Å, for differences. A longer one shifts the frequencies by 1/cm, and a shorter one magnifies an SCF's errors.
_STEP = 0.005
#: A Hessian that an operation changes by more than this share comes from a method that lacks the symmetry.
_SAME_HESSIAN = 0.01
#: The set-up can spare no point. A failed calculation is tried again, this far away in Å, to give an SCF another path.
_TRIES, _NUDGE = 3, 1e-8

#: Takes m x atoms x 3 geometries to their m energies and their gradients, which are None without forces.
Calculate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


class Batches:
    """A `Calculate` that runs on an executor, and keeps a checkpoint of each batch in `folder`.

    Attributes:
        calls: the calculations so far, including those that an earlier run left in the checkpoints.
    """

    def __init__(self, calculation: Calculation, executor: Executor | None, folder: Path | None) -> None:
        self._calculation = calculation
        self._executor = executor
        self._folder = folder
        self.calls = 0

    def __call__(self, geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        rows = self._rows(geometries)
        if not self._calculation.with_forces:
            return rows[:, 0], None
        return rows[:, 0], rows[:, 1 : 1 + geometries[0].size].reshape(geometries.shape)

    def one(self, geometry: np.ndarray) -> Result:
        """A single calculation, with any dipole."""
        energy, gradient, dipole = np.split(self._rows(geometry[None])[0], [1, 1 + geometry.size])
        return Result(energy.item(), gradient.reshape(geometry.shape), dipole)

    def _rows(self, geometries: np.ndarray) -> np.ndarray:
        name = hashlib.sha256(geometries.tobytes()).hexdigest()[:24]
        checkpoint = None if self._folder is None else self._folder / f"{name}.batch"
        grid, f = IncompleteGrid([np.arange(len(geometries))]), _Numbered(self._calculation, geometries)
        try:
            rows = IncompleteGridData.from_function(
                grid, f, chunk_size=1, executor=self._executor, checkpoint=checkpoint, progress=False
            ).y.numpy()
            if np.isnan(rows).any():
                raise RuntimeError("The warning before this has the calculator's message.")
        except RuntimeError as error:
            cause = str(error).partition(" f receives")[0]
            raise RuntimeError(f"A calculation of the set-up failed, and it can spare none. {cause}") from error
        self.calls += int(rows[:, 0].sum())
        return rows[:, 1:]


@dataclass(frozen=True)
class _Numbered:
    """From a geometry's number to its count of tries, its energy, its gradient and any dipole."""

    calculation: Calculation
    geometries: np.ndarray

    def __call__(self, x: Any) -> np.ndarray:
        geometry, cause = self.geometries[int(x[0, 0])], "it returned NaN or infinity"
        for number in range(_TRIES):
            nudge = number * _NUDGE * np.random.default_rng(0).normal(size=geometry.shape)
            try:
                energy, gradient, dipole = self.calculation(geometry + nudge)
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                continue
            row = np.r_[number + 1, energy, gradient.ravel(), dipole[: 3 * self.calculation.with_dipole]]
            if np.isfinite(row).all():
                return row[None]
        raise RuntimeError(f"{_TRIES} tries at one geometry failed ({cause})")


def find_well(atoms: Atoms, calculate: Calculate, has_forces: bool, is_symmetric: bool) -> Well:
    """The well that the atoms relax into. With `is_symmetric`, a symmetry that it nearly has is made exact."""
    positions = tidied(atoms, _relaxed(atoms, calculate), is_symmetric)
    directions = vibrations(atoms.get_masses(), positions)

    def displaced(steps: np.ndarray) -> Any:
        return calculate(positions + np.tensordot(steps, directions, 1))

    if has_forces:
        changes = slopes_at_origin(lambda steps: displaced(steps)[1], len(directions), _STEP)
        hessian = np.tensordot(changes, directions, ([1, 2], [1, 2]))
    else:
        hessian = hessian_at_origin(lambda steps: displaced(steps)[0], len(directions), _STEP)
    return well_of(atoms, positions, directions, hessian, _SAME_HESSIAN * is_symmetric)


def tidied(atoms: Atoms, positions: np.ndarray, is_symmetric: bool) -> np.ndarray:
    """Exactly straight or symmetric if they nearly are, and centred unless they are in a box."""
    positions = straightened(positions)
    if is_symmetric:
        positions = symmetrised_geometry(atoms, positions)
    return positions if atoms.cell.any() else positions - np.average(positions, 0, atoms.get_masses())


def well_of(atoms: Atoms, positions: np.ndarray, directions: np.ndarray, hessian: np.ndarray, leeway: float) -> Well:
    """The Hessian gets the molecule's symmetry if that changes it by less than the share `leeway`."""
    if leeway:
        hessian = symmetrised_hessian(hessian, directions, point_group(atoms, positions), leeway)
    return Well.of(atoms.get_masses(), positions, directions, hessian)


def _relaxed(atoms: Atoms, calculate: Calculate) -> np.ndarray:
    atoms = atoms.copy()
    atoms.calc = _InternalForces(calculate)
    least, best, best_step = np.inf, atoms.get_positions(), 0
    with BFGS(atoms, logfile=None) as optimiser:
        for step, _ in enumerate(optimiser.irun(_RELAXED, _MOST_STEPS)):
            if (force := np.linalg.norm(atoms.get_forces(), axis=1).max()) < least:
                least, best, best_step = force, atoms.get_positions(), step
            if least < _NEARLY_RELAXED and step > best_step + _PATIENCE:
                break
    if least > _NEARLY_RELAXED:
        raise RuntimeError(
            f"After {_MOST_STEPS:,} steps the geometry still has a force of {least:.2g} eV/Å; expected a minimum. "
            "Start nearer to one, or tighten the calculator's convergence."
        )
    if least > _RELAXED:
        message = f"The relaxation stalled at a force of {least:.2g} eV/Å. Tighten the calculator's convergence."
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
    return best


class _InternalForces(Calculator):
    """The forces without a net force or torque, which an integration grid's errors would keep from vanishing."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, calculate: Calculate) -> None:
        super().__init__()
        self._calculate = calculate

    def calculate(self, atoms: Any = None, properties: Any = None, system_changes: Any = ()) -> None:
        super().calculate(atoms)
        positions = atoms.get_positions()
        directions = vibrations(np.ones(len(atoms)), positions)
        energies, gradients = self._calculate(positions[None])

        def energies_at(steps: np.ndarray) -> np.ndarray:
            return self._calculate(positions + np.tensordot(steps, directions, 1))[0]

        if gradients is None:
            slopes = slopes_at_origin(energies_at, len(directions), _STEP / 2)
        else:
            slopes = np.tensordot(directions, gradients[0], 2)
        self.results = {"energy": energies[0], "forces": -np.tensordot(slopes, directions, 1)}
