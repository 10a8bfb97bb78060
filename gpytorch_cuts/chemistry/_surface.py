"""A molecule's potential energy surface, from set-up to files."""

import math
import os
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator

from .. import io
from ._job import Job
from ._packing import SURFACE_FILE, packed, unpack_outcome
from ._potential import OWN_AXES, Outcome, PotentialCalculator, checked_geometries
from ._tabulated import Tabulated


class Surface:
    """The energy of a molecule around one minimum, learned from few calculations. Units are ASE's: eV and Å.

    Nothing is calculated before `run`. That relaxes the geometry, finds the Hessian, lets an `AdaptiveDesign` choose
    geometries of the vibrational ground state, and fits a `CutsGP`.

    Args:
        atoms: the molecule, near the minimum. Its masses give the isotopes. It is not changed.
        calculator: any ASE calculator.
        forces: whether `calculator` is asked for forces. By default it is, if it lists them.
        hessian: a cheaper calculator or another `Surface`, for the geometry and the Hessian. By default they come from
            `calculator`, or from `baseline` if only that has forces.
        baseline: a cheap calculator or another `Surface`. The design then samples only the difference from it.
        symmetry: whether one calculation may stand for the geometries that the molecule's symmetry makes of it. Pass
            False if the calculator tells like atoms apart.
        dipoles: whether `calculator` is asked for dipoles, if it lists them.
    """

    def __init__(
        self,
        atoms: Atoms,
        calculator: Any,
        forces: bool | None = None,
        hessian: Any = None,
        baseline: Any = None,
        *,
        symmetry: bool = True,
        dipoles: bool = True,
    ) -> None:
        hessian, baseline = (one.calculator() if isinstance(one, Surface) else one for one in (hessian, baseline))
        self._job: Job | None = Job(atoms, calculator, forces, hessian, baseline, symmetry, dipoles)
        self._outcome: Outcome | None = None

    def run(
        self,
        budget: int = 200,
        tolerance: float | None = None,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        progress: bool = True,
    ) -> Self:
        """Calculate until the error is within `tolerance` or the budget is spent, and fit. Returns the surface.

        Args:
            budget: the most calculations of the design, counting earlier runs. To go on, run again with a larger one.
            tolerance: the `error` to stop at, in eV.
            executor: a `concurrent.futures` executor or a dask client, on which all calculations run.
            checkpoint: a file for the design's results. The set-up goes in a folder beside it, with ".setup" added to
                its name. The same call resumes from them.
            progress: whether to show progress bars.
        """
        if self._job is None:
            raise RuntimeError(
                "A loaded surface has no calculator. To go on, make a new Surface and resume its checkpoint."
            )
        self._outcome = self._job.run(budget, tolerance, executor, checkpoint, progress)
        return self

    @property
    def calls(self) -> int:
        """The calculations of the design, which the budget counts."""
        return self._result.calls if self._job is None else self._job.calls

    @property
    def setup_calls(self) -> int:
        """The calculations outside the budget: for the geometry and the Hessian, and the few that check the others."""
        return self._result.setup_calls if self._job is None else self._job.setup_calls

    @property
    def error(self) -> float:
        """The estimated RMSE in the harmonic ground state, in eV. It is infinite before `run`."""
        return math.inf if self._outcome is None else self._outcome.error

    @property
    def atoms(self) -> Atoms:
        """The molecule at the minimum, with the masses, charges, magnetic moments and `info` that it was given with."""
        atoms = self._result.atoms.copy()
        atoms.positions = self._result.well.positions
        return atoms

    @property
    def frequencies(self) -> np.ndarray:
        """The harmonic frequencies in 1/cm, ascending. They are the modes of the written files."""
        return self._result.well.quanta / units.invcm

    @property
    def modes(self) -> np.ndarray:
        """D x atoms x 3: each mode's displacement by one standard deviation of the harmonic ground state."""
        return self._result.well.modes.copy()

    def predict(self, positions: Any, return_variance: bool = False) -> Any:
        """The m energies, or the energies and their variances, on the calculator's own scale.

        Args:
            positions: m x atoms x 3, in any orientation; or one geometry; or `Atoms`, or a list of them.
            return_variance: whether to return (energies, variances).
        """
        potential = self._result.potential
        geometries = checked_geometries(positions, potential.numbers)
        energies = potential.energies(geometries)
        return (energies, potential.variances(geometries)) if return_variance else energies

    def predict_dipole(self, positions: Any) -> np.ndarray:
        """The m x 3 dipoles in e Å, about the centre of mass, for positions as in `predict`."""
        potential = self._result.potential
        return potential.dipoles(checked_geometries(positions, potential.numbers))

    def calculator(self) -> Calculator:
        """An ASE calculator of the energy, the forces and any dipole. A later `run` does not change it."""
        return PotentialCalculator(self._result.potential)

    def write_sindo(
        self, folder: str | os.PathLike[str], *, max_order: int = 3, dipoles: bool = True, progress: bool = True
    ) -> list[Path]:
        """Write SINDO's tables in normal coordinates, on 11 Gauss-Hermite nodes a mode. Returns the files.

        Args:
            folder: made if need be.
            max_order: the most modes in a table.
            dipoles: whether to write `.dipole` tables too, if the surface has dipoles.
            progress: whether to show a progress bar.
        """
        tabulated, paths = self._tabulated(), []
        has_dipoles = dipoles and self._result.potential.dipole_model is not None
        if has_dipoles and self._result.potential.has_own_axes:
            has_dipoles = False
            warnings.warn(f"No dipole tables are written. {OWN_AXES}", RuntimeWarning, stacklevel=2)
        for function in [tabulated.energies] + [tabulated.dipoles] * has_dipoles:
            paths += io.write_sindo(
                folder, function, frequencies=tabulated.frequencies, max_order=max_order, progress=progress
            )
        return paths

    def write_mop(
        self, path: str | os.PathLike[str], dialect: str = "midas", *, max_order: int = 3, progress: bool = True
    ) -> io.MopReport:
        """Write a polynomial in normal coordinates, and report how far that is from the surface.

        Args:
            path: the file.
            dialect: "midas" for MidasCpp's operator, or "sindo" for a quartic force field.
            max_order: the most modes in a term.
            progress: whether to show a progress bar.
        """
        tabulated = self._tabulated()
        return io.write_mop(
            path, tabulated.energies, tabulated.frequencies, dialect, max_order=max_order, progress=progress
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the calculators to one file, atomically."""
        potential = self._result.potential
        outcome = replace(self._result, potential=replace(potential, dipole_model=potential.fitted_dipole_model))
        SURFACE_FILE.write(path, {}, packed("surface", outcome))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Surface":
        """Read a file written by `save`. No code in it is executed."""
        surface = cls.__new__(cls)
        with SURFACE_FILE.unpacking(path) as (header, arrays):
            surface._job, surface._outcome = None, unpack_outcome("surface", arrays, header["version"])
        return surface

    def __repr__(self) -> str:
        if self._outcome is None:
            return "Surface(not run yet)"
        return (
            f"Surface({self.atoms.get_chemical_formula()}, {self.calls:,} calculations after {self.setup_calls:,} for "
            f"the set-up, error {self.error / units.invcm:.3g} 1/cm)"
        )

    @property
    def _result(self) -> Outcome:
        if self._outcome is None:
            raise RuntimeError("The surface has not been fitted yet. Call surface.run() first.")
        return self._outcome

    def _tabulated(self) -> Tabulated:
        return Tabulated(self._result.potential, self._result.well, self.error)
