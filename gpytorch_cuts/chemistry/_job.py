"""The work that needs calculators: a set-up, a design's run, and any design for a cheap baseline."""

import os
import warnings
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.vibrations import VibrationsData

from ._arguments import check_calculator, check_limits, checked_forces, checked_molecule
from ._asking import has
from ._calculation import Calculation, require_own_folders
from ._checking import Checker
from ._coordinates import Coordinates
from ._fitting import fit
from ._frames import Told
from ._given_set_up import well_of_vibrations
from ._ledger import Entry
from ._potential import Outcome, PotentialCalculator, checked_geometries
from ._queue import finish_set_up
from ._resuming import SetUpFolder
from ._sampler import Sampler
from ._set_up import Batches, find_well
from ._study import Study, design_in

#: A cheap baseline gets a surface of its own, so that predictions and files need no calculator. That one's budget is
#: these multiples of the costly calculations in turn, until its error is this share of the difference's.
_CHEAP_BUDGETS = 2, 4, 8, 16, 32
_CHEAP_SHARE = 0.5
#: Where the surface's error is still above a tolerance that the design has met, the design aims at this share of
#: what seems to be needed.
_AIM = 0.9


class Job:
    """Takes the calculators of `Surface`, any of which may be None. The study keeps all that they calculate."""

    def __init__(self, study: Study, calculator: Any = None, hessian: Any = None, baseline: Any = None) -> None:
        self.study = study
        self._calculator, self._hessian = calculator, hessian
        self._baseline = baseline if study.lower is None else PotentialCalculator(study.lower)
        if self._baseline is not None:
            study.baseline = self._cheap_calculation(is_parallel=False)
        #: Whether the calculator is known to give the energies that the study has.
        self._is_checked = False
        #: The set-up folders that are known to be of this calculator.
        self._own_folders: set[Path] = set()

    def for_study(self, study: Study) -> "Job":
        return Job(study, self._calculator, self._hessian, self._baseline)

    def use(self, calculator: Any) -> None:
        check_calculator(calculator, "calculator")
        checked_forces(self.study.with_forces, {"calculator": calculator})
        self._calculator, self._is_checked, self._own_folders = calculator, False, set()

    def set_up_cheaply(self) -> None:
        """With the calculator that was given for the Hessian, if there is one and that is still to do."""
        if self.study.coordinates is None and self._hessian is not None:
            self._set_up(None, None, Checker(self.study.checks, None, None))

    def run(
        self,
        budget: int,
        tolerance: float | None,
        executor: Executor | None,
        checkpoint: str | os.PathLike[str] | None,
        progress: bool,
    ) -> Outcome:
        study, is_parallel = self.study, executor is not None
        if self._calculator is None:
            raise RuntimeError("This surface has no calculator. Pass one as run(calculator=...), or use ask and tell.")
        check_limits(budget, tolerance)
        if executor is not None:
            require_own_folders([self._calculator, self._for_set_up, self._baseline], executor)
        self._prepare_study()
        folder = None if checkpoint is None else self._folder_of(Path(checkpoint).expanduser())
        checker = Checker(study.checks, folder, executor)
        costly = Calculation(study.atoms, self._calculator, bool(study.with_forces), study.with_dipoles, is_parallel)
        cheap = None if self._baseline is None else self._cheap_calculation(is_parallel)
        if not self._is_checked and (results := [entry.told for entry in study.entries if entry.told]):
            # A low one is near the minimum, where an SCF is surest. The very lowest might be the wrong one.
            checker.check_told(sorted(results, key=lambda told: told.energy)[len(results) // 4], costly)
        self._is_checked = True
        if folder is not None and folder.path not in self._own_folders:
            self._check_resumed(folder, checker, costly, cheap, budget, is_parallel)
        study.checks = checker.checks

        sampler, wanted = Sampler(self._set_up(executor, folder, checker), costly, cheap), tolerance
        study.settle_rounding()
        design = study.design
        if checkpoint is not None and study.run_calls:
            # The calls that the checkpoint brings back are among those of the earlier runs.
            counted = design.calls
            with suppress(ValueError):
                design.run(sampler, 0, checkpoint=checkpoint, progress=False)
            study.run_calls = max(study.run_calls - (design.calls - counted), 0)
        own_budget = max(int(budget) - (study.calls - design.calls), 0)
        while True:
            design.run(sampler, own_budget, wanted, executor, checkpoint, chunk_size=1, progress=progress)
            if cheap is not None and study.lower is None:
                target = _CHEAP_SHARE * design.error
                self._run_cheap(Sampler(sampler.coordinates, cheap), target, executor, folder, progress)
            frame = checker.dipole_frame(design.data, sampler)
            while checker.results:
                study.entries.append(Entry(None, told=checker.results.pop(), is_set_up=True))
            outcome = fit(study, frame, progress)
            # A design that misses what was wanted has spent its budget, and said so.
            if tolerance is None or wanted is None or outcome.error <= tolerance or design.error >= wanted:
                return outcome
            wanted = _AIM * design.error * tolerance / outcome.error

    @property
    def _for_set_up(self) -> Any:
        return self._calculator if self._hessian is None else self._hessian

    def _prepare_study(self) -> None:
        """A study that was begun without this calculator may have left things open."""
        study = self.study
        finish_set_up(study)
        if self._is_checked and not any(entry.is_pending for entry in study.entries):
            return
        entries = study.all_entries()
        study.with_forces = checked_forces(study.with_forces, {"calculator": self._calculator})
        has_dipoles = any(entry.told and entry.told.dipole is not None for entry in entries)
        study.with_dipoles = study.wants_dipoles and (has(self._calculator, "dipole") or has_dipoles)
        # A new design also calculates what is pending.
        study.change(entries)

    def _cheap_calculation(self, is_parallel: bool) -> Calculation:
        return Calculation(self.study.atoms, self._baseline, has(self._baseline, "forces"), False, is_parallel)

    def _folder_of(self, checkpoint: Path) -> SetUpFolder:
        study, baseline = self.study, self._baseline is not None
        essentials: dict[str, Any] = {"use of forces": study.with_forces, "use of symmetry": study.is_symmetric}
        essentials["baseline"] = (
            baseline if study.lower is None else [len(one.data) for one in study.lower.energy_models]
        )
        essentials["source of the Hessian"] = self._has_own_well
        return SetUpFolder(
            checkpoint, study.atoms, essentials, {"calculator": self._calculator, "baseline": self._baseline}
        )

    @property
    def _has_own_well(self) -> bool:
        return self._for_set_up is self._calculator if self.study.coordinates is None else self.study.has_own_well

    def _check_resumed(
        self,
        folder: SetUpFolder,
        checker: Checker,
        costly: Calculation,
        cheap: Calculation | None,
        budget: int,
        is_parallel: bool,
    ) -> None:
        """Before the job takes anything from a folder that another began, or adds anything to it."""
        if (saved := folder.read()) is not None:
            recorded, sampler = design_in(saved[0], costly.with_forces), Sampler(saved[0], costly, cheap)
            # Without a budget a run only reads the file. It may object to that, but only after reading.
            with suppress(ValueError):
                recorded.run(sampler, 0, checkpoint=folder.checkpoint, progress=False)
            if len(recorded):
                if checker.check_design(recorded, sampler, budget):
                    self._own_folders.add(folder.path)
                return
        checker.check_set_up(self._set_up_calculation(is_parallel))
        self._own_folders.add(folder.path)

    def _set_up(self, executor: Executor | None, folder: SetUpFolder | None, checker: Checker) -> Coordinates:
        study, saved, remarks = self.study, None if folder is None else folder.read(), []
        if study.coordinates is None:
            coordinates, calls = saved or self._find_coordinates(executor, folder, checker)
            study.calls_for_well += calls
            remarks = study.begin(coordinates, self._has_own_well)
        elif saved is not None and not np.array_equal(saved[0].quantiles, study.coordinates.quantiles):
            raise ValueError("The checkpoint has another set-up than this surface. Resume it with a new Surface.")
        if folder is not None and saved is None:
            folder.write(study.rows.coordinates, study.calls_for_well)
            checker.save()
        for remark in remarks:
            warnings.warn(remark, RuntimeWarning, stacklevel=4)
        return study.rows.coordinates

    def _find_coordinates(
        self, executor: Executor | None, folder: SetUpFolder | None, checker: Checker
    ) -> tuple[Coordinates, int]:
        study, calculation = self.study, self._set_up_calculation(executor is not None)
        if not calculation.with_forces:
            count = max(3 * len(study.atoms) - 6, 1)
            warnings.warn(
                f"Without forces, the set-up takes {2 * count + 1} energies for each step of the relaxation and "
                f"{count * (count + 1) + 1:,} for the Hessian. To save those, pass a cheaper calculator as hessian=.",
                RuntimeWarning,
                stacklevel=5,
            )
        batches, results = Batches(calculation, executor, None if folder is None else folder.path), list[Told]()

        def calculate(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            energies, gradients = batches(geometries)
            checker.note_calculation(geometries[0], float(energies[0]))
            for number, (geometry, energy) in enumerate(zip(geometries, energies.tolist(), strict=True)):
                results.append(Told(geometry.copy(), energy, None if gradients is None else -gradients[number], None))
            return energies, gradients

        well = find_well(study.atoms, calculate, calculation.with_forces, study.is_symmetric)
        if self._has_own_well:
            study.entries += [Entry(None, told=told, is_set_up=True) for told in results]
        return study.coordinates_in(well), batches.calls

    def _set_up_calculation(self, is_parallel: bool) -> Calculation:
        # A calculator may list forces that its input does not ask for.
        is_denied = self.study.denies_forces and self._for_set_up is self._calculator
        has_forces = has(self._for_set_up, "forces") and not is_denied
        return Calculation(self.study.atoms, self._for_set_up, has_forces, False, is_parallel)

    def _run_cheap(
        self, sampler: Sampler, target: float, executor: Executor | None, folder: SetUpFolder | None, progress: bool
    ) -> None:
        study, checkpoint = self.study, None if folder is None else folder.path / "baseline.checkpoint"
        if study.cheap_design is None:
            study.cheap_design = design_in(sampler.coordinates, sampler.calculation.with_forces)
        for multiple in _CHEAP_BUDGETS:
            study.cheap_design.run(sampler, multiple * study.calls, None, executor, checkpoint, progress=progress)
            if study.cheap_design.error <= target:
                break


def new_job(
    atoms: Atoms, calculator: Any, forces: bool | None, hessian: Any, baseline: Any, symmetry: bool, dipoles: bool
) -> Job:
    """From the arguments of `Surface`."""
    atoms = checked_molecule(atoms)
    vibrations, hessian = (hessian, None) if isinstance(hessian, VibrationsData) else (None, hessian)
    for name, one in ("calculator", calculator), ("hessian", hessian), ("baseline", baseline):
        if one is not None:
            check_calculator(one, name)
        if isinstance(one, PotentialCalculator):
            checked_geometries(atoms, one.potential.numbers)
    with_forces = checked_forces(forces, {"calculator": calculator, "baseline": baseline})
    lacks_forces = not (with_forces if calculator is None else has(calculator, "forces"))
    if hessian is None and lacks_forces and has(baseline, "forces"):
        hessian = baseline
    lower = baseline.potential if isinstance(baseline, PotentialCalculator) else None
    study = Study(
        atoms,
        with_forces=None if calculator is None and forces is None else with_forces,
        denies_forces=forces is not None and not forces,
        wants_dipoles=bool(dipoles),
        with_dipoles=bool(dipoles),
        # Another surface's errors have no symmetry, and they are part of the difference.
        is_symmetric=bool(symmetry) and lower is None,
        lower=lower,
    )
    if vibrations is not None:
        coordinates = study.coordinates_in(well_of_vibrations(atoms, vibrations, study.is_symmetric))
        for remark in study.begin(coordinates, has_own_well=False):
            warnings.warn(remark, RuntimeWarning, stacklevel=3)
    return Job(study, calculator, hessian, baseline)
