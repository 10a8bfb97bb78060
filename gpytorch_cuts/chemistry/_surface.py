"""A molecule's potential energy surface, from set-up to files."""

import math
import os
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Self

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator

from .. import io
from ..io._sindo_input import Molecule
from ..io._sindo_job import SindoTables, write_sindo_job
from . import _queue
from ._arguments import checked_masses
from ._fitting import fit_as_told, isotopologue
from ._job import Job, new_job
from ._packing import SURFACE_FILE, has_part, packed, packed_study, unpack_outcome, unpack_study
from ._potential import OWN_AXES, Outcome, PotentialCalculator, checked_geometries
from ._tabulated import Tabulated


class Surface:
    """The energy of a molecule around one minimum, learned from few calculations. Units are ASE's: eV and Å.

    `run` relaxes the geometry, finds the Hessian, lets an `AdaptiveDesign` choose geometries of the vibrational ground
    state, and fits a `CutsGP`. Where calculations go through a queue, `ask` and `tell` take its place.

    Args:
        atoms: the molecule, near the minimum. Its masses give the isotopes. It is not changed.
        calculator: any ASE calculator, or None for `ask` and `tell`.
        forces: whether `calculator` is asked for forces. By default it is, if it lists them. Without a calculator,
            whether every frame will have them; by default the first that are told decide.
        hessian: a cheaper calculator, another `Surface` or ASE's `VibrationsData`, for the geometry and the Hessian. By
            default they come from `calculator`, or from `baseline` if only that has forces.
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
        #: None for a file that holds a fitted surface alone.
        self._job: Job | None = new_job(atoms, calculator, forces, hessian, baseline, symmetry, dipoles)
        #: None until it is needed after a change.
        self._outcome: Outcome | None = None

    def run(
        self,
        budget: int = 200,
        tolerance: float | None = None,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        progress: bool = True,
        calculator: Any = None,
    ) -> Self:
        """Calculate until the error is within `tolerance` or the budget is spent, and fit. Returns the surface.

        Args:
            budget: the most calculations of the design, counting earlier runs. To go on, run again with a larger one.
            tolerance: the `error` to stop at, in eV.
            executor: a `concurrent.futures` executor or a dask client, on which all calculations run.
            checkpoint: a file for the design's results. The set-up goes in a folder beside it, with ".setup" added to
                its name. The same call resumes from them.
            progress: whether to show progress bars.
            calculator: for a surface that has none, as after `load`. One calculation is repeated to check it.
        """
        job = self._working_job
        if calculator is not None:
            job.use(calculator)
        self._outcome = job.run(budget, tolerance, executor, checkpoint, progress)
        return self

    def ask(self, count: int = 1) -> list[Atoms]:
        """The next geometries to calculate, each with its own `info["surface_number"]`.

        Without `hessian=`, the atoms are taken as relaxed, and the first batch is the displacements that give the
        Hessian, however many they are. Those that have not come back are given again until there are enough.
        """
        self._working_job.set_up_cheaply()
        return _queue.ask(self._working_job.study, count)

    def tell(self, frames: Atoms | Iterable[Atoms]) -> None:
        """Take results, asked for or not, in any order and orientation. If this raises, nothing was changed.

        Args:
            frames: with their results, as `ase.io.read` gives them. A geometry that is told again gets the new ones.
        """
        self._working_job.set_up_cheaply()
        _queue.tell(self._working_job.study, frames)
        self._outcome = None

    def forget(self, frames: Any) -> None:
        """Withdraw calculations: frames of `calculations`, their positions, or their numbers in that list.

        Their geometries are not asked for again, and `tell` can give them new results.
        """
        _queue.forget(self._working_job.study, frames)
        self._outcome = None

    @property
    def pending(self) -> list[Atoms]:
        """The geometries that were asked for and have not come back."""
        return _queue.pending(self._working_job.study)

    @property
    def calculations(self) -> list[Atoms]:
        """Every calculation of the surface's own method, the set-up's too, with its results."""
        return _queue.calculations(self._working_job.study)

    def with_masses(self, masses: Any) -> "Surface":
        """An isotopologue's surface, from no new calculation. Its modes and its `error` are its own.

        Args:
            masses: one for each atom, in daltons.
        """
        outcome, other = self._result, Surface.__new__(Surface)
        masses, other._job, frame = checked_masses(masses, outcome.atoms), None, None
        if self._job is not None:
            study = self._job.study.copy()
            study.masses, frame = masses, study.dipole_frame()
            other._job = self._job.for_study(study)
        other._outcome = isotopologue(outcome, masses, frame)
        return other

    @property
    def calls(self) -> int:
        """The calculations of the design, run or told, which the budget counts."""
        return self._result.calls if self._job is None else self._job.study.calls

    @property
    def setup_calls(self) -> int:
        """The calculations outside the budget: for the geometry and the Hessian, and the few that check the others."""
        return self._result.setup_calls if self._job is None else self._job.study.setup_calls

    @property
    def error(self) -> float:
        """The estimated RMSE in the harmonic ground state, in eV. It is infinite until random points have tested it."""
        return self._result.error if self._has_result() else math.inf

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
        self,
        folder: str | os.PathLike[str],
        modes: Iterable[int] | None = None,
        nodes: int | Sequence[int] = 11,
        executor: Executor | None = None,
        *,
        max_order: int = 3,
        dipoles: bool = True,
        progress: bool = True,
    ) -> SindoTables:
        """Write a folder that SINDO runs in: tables in normal coordinates, `molecule.minfo` and `starter.inp`.

        Returns the list of tables. Its `ground_state_error`, which printing it shows, is what they leave out.

        Args:
            folder: made if need be. It holds `UNFINISHED.txt` until the last file is written.
            modes: the places in `frequencies` of the modes to write; by default all. The others stay at rest.
            nodes: the Gauss-Hermite nodes along each mode of a table: one count, or one for each order.
            executor: a `concurrent.futures` executor or a dask client, on which the tables are computed.
            max_order: the most modes in a table.
            dipoles: whether to write `.dipole` tables too, if the surface has dipoles.
            progress: whether to show a progress bar.
        """
        outcome = self._result
        has_dipoles = dipoles and outcome.potential.dipole_model is not None
        if has_dipoles and outcome.potential.has_own_axes:
            has_dipoles = False
            warnings.warn(f"No dipole tables are written. {OWN_AXES}", RuntimeWarning, stacklevel=2)
        well, tabulated = outcome.well, Tabulated(outcome.potential, outcome.well, outcome.error, has_dipoles)
        molecule = Molecule(
            outcome.atoms.get_chemical_symbols(),
            outcome.atoms.numbers,
            well.masses,
            (well.positions - well.centre) / units.Bohr,
            tabulated.frequencies,
            well.unit_vectors,
        )
        return write_sindo_job(folder, molecule, tabulated, modes, nodes, max_order, executor, progress)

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
        tabulated = Tabulated(self._result.potential, self._result.well, self.error, with_dipoles=False)
        return io.write_mop(path, tabulated, tabulated.frequencies, dialect, max_order=max_order, progress=progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the calculators to one file, atomically and at any stage."""
        arrays, job = {}, self._job
        # A cheap baseline's calculator is not saved, and nothing can be added to its surface without it.
        if job is not None and not job.study.has_cheap_baseline:
            job.set_up_cheaply()
            arrays = packed_study(job.study, warns=self._outcome is None)
        if self._outcome is not None or not arrays:
            potential = self._result.potential
            potential = replace(potential, dipole_model=potential.fitted_dipole_model)
            arrays |= packed("surface", replace(self._result, potential=potential))
        SURFACE_FILE.write(path, {}, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Surface":
        """Read a file written by `save`. No code in it is executed."""
        surface = cls.__new__(cls)
        with SURFACE_FILE.unpacking(path) as (header, arrays):
            surface._job = Job(unpack_study(arrays)) if has_part("study", arrays) else None
            is_fitted = has_part("surface", arrays) or surface._job is None
            surface._outcome = unpack_outcome("surface", arrays, header["version"]) if is_fitted else None
        return surface

    def __repr__(self) -> str:
        counts = f"{self.calls:,} calculations after {self.setup_calls:,} for the set-up"
        if self._outcome is None:
            return f"Surface({counts}, not fitted yet)" if self.calls + self.setup_calls else "Surface(not run yet)"
        return f"Surface({self.atoms.get_chemical_formula()}, {counts}, error {self.error / units.invcm:.3g} 1/cm)"

    @property
    def _working_job(self) -> Job:
        if self._job is None:
            raise RuntimeError(
                "This surface has no calculator and no list of its calculations, since its file is of version 1 or "
                "its baseline was a calculator. To go on, make a new Surface and resume its checkpoint."
            )
        return self._job

    @property
    def _result(self) -> Outcome:
        if not self._has_result():
            raise RuntimeError(
                "The surface has not been fitted yet. Call surface.run() first, or ask and tell a batch after the "
                "set-up's. Calculations that it did not ask for improve a surface, but cannot make one alone."
            )
        if self._outcome is None:
            self._outcome = fit_as_told(self._working_job.study)
        return self._outcome

    def _has_result(self) -> bool:
        """Whether it has been fitted, or has been told something to fit."""
        if self._outcome is not None:
            return True
        study = self._working_job.study
        if study.has_cheap_baseline and not study.cheap_design:
            return False
        _queue.finish_set_up(study)
        is_told = any(entry.told and entry.point is not None and not entry.is_set_up for entry in study.entries)
        return is_told and len(study.design) > study.design.data.num_extra
