"""The work behind a surface: the set-up, the design, any design for a cheap baseline, and the fits."""

import math
import os
import warnings
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from .. import AdaptiveDesign, CutsGP
from ._arguments import check_calculator, check_limits, checked_forces, checked_molecule
from ._asking import has
from ._calculation import Calculation, require_own_folders
from ._checking import Checker
from ._coordinates import Coordinates
from ._dipoles import DipoleFrame, dipole_model
from ._energies import energy_model
from ._one_well import describe_other_wells
from ._potential import Outcome, Potential, PotentialCalculator, checked_geometries
from ._resuming import Checks, SetUpFolder
from ._sampler import Sampler
from ._set_up import Batches, find_well
from ._symmetry import point_group

#: A cheap baseline gets a surface of its own, so that predictions and files need no calculator. That one's budget is
#: these multiples of the costly calculations in turn, until its error is this share of the difference's.
_CHEAP_BUDGETS = 2, 4, 8, 16, 32
_CHEAP_SHARE = 0.5
#: Where the surface's error is still above a tolerance that the design has met, the design aims at this share of
#: what seems to be needed.
_AIM = 0.9
#: The model's own variance in the ground state counts as much as this many random calculations.
_VARIANCE_WEIGHT = 10


class Job:
    """Takes the arguments of `Surface`. It keeps all that has been calculated, whatever goes wrong later."""

    def __init__(
        self,
        atoms: Atoms,
        calculator: Any,
        forces: bool | None,
        hessian: Any,
        baseline: Any,
        symmetry: bool,
        dipoles: bool,
    ) -> None:
        self._atoms = checked_molecule(atoms)
        check_calculator(calculator, "calculator")
        for name, other in ("hessian", hessian), ("baseline", baseline):
            if other is not None:
                check_calculator(other, name)
            if isinstance(other, PotentialCalculator):
                checked_geometries(atoms, other.potential.numbers)
        if hessian is None and baseline is not None and not has(calculator, "forces") and has(baseline, "forces"):
            hessian = baseline
        self._calculator, self._baseline = calculator, baseline
        self._for_set_up = calculator if hessian is None else hessian
        self._forces = checked_forces(forces, {"calculator": calculator, "baseline": baseline})
        # A calculator may list forces that its input does not ask for.
        is_denied = forces is not None and not forces and self._for_set_up is calculator
        self._set_up_has_forces = has(self._for_set_up, "forces") and not is_denied
        self._dipoles = bool(dipoles) and has(calculator, "dipole")
        #: The baseline, if that is another surface.
        self._lower = baseline.potential if isinstance(baseline, PotentialCalculator) else None
        # Another surface's errors have no symmetry, and they are part of the difference.
        self._is_symmetric = bool(symmetry) and self._lower is None
        self._coordinates: Coordinates | None = None
        self._design: AdaptiveDesign | None = None
        self._cheap_design: AdaptiveDesign | None = None
        self._calls_for_well = 0
        self._checks = Checks()
        #: The set-up folders that are known to be of this calculator.
        self._own_folders: set[Path] = set()

    @property
    def calls(self) -> int:
        return 0 if self._design is None else self._design.calls

    @property
    def setup_calls(self) -> int:
        return self._calls_for_well + self._checks.calls

    def run(
        self,
        budget: int,
        tolerance: float | None,
        executor: Executor | None,
        checkpoint: str | os.PathLike[str] | None,
        progress: bool,
    ) -> Outcome:
        check_limits(budget, tolerance)
        if executor is not None:
            require_own_folders([self._calculator, self._for_set_up, self._baseline], executor)
        folder = None if checkpoint is None else self._folder_of(Path(checkpoint).expanduser())
        checker = Checker(self._checks, folder, executor)
        is_parallel = executor is not None
        costly = Calculation(self._atoms, self._calculator, self._forces, self._dipoles, is_parallel)
        cheap = None
        if self._baseline is not None:
            cheap = Calculation(self._atoms, self._baseline, has(self._baseline, "forces"), False, is_parallel)
        if folder is not None and folder.path not in self._own_folders:
            self._check_resumed(folder, checker, costly, cheap, budget, is_parallel)
        self._checks = checker.checks

        coordinates = self._set_up(executor, folder, checker)
        if self._design is None:
            self._design = _design_in(coordinates, self._forces)
        design, sampler, wanted = self._design, Sampler(coordinates, costly, cheap), tolerance
        while True:
            designs = [design.run(sampler, budget, wanted, executor, checkpoint, chunk_size=1, progress=progress)]
            if cheap is not None and self._lower is None:
                target = _CHEAP_SHARE * design.error
                designs.append(self._run_cheap(Sampler(coordinates, cheap), target, executor, folder, progress))
            outcome = self._fit(coordinates, designs, checker.dipole_frame(design.data, sampler), progress)
            # A design that misses what was wanted has spent its budget, and said so.
            if tolerance is None or wanted is None or outcome.error <= tolerance or design.error >= wanted:
                return outcome
            wanted = _AIM * design.error * tolerance / outcome.error

    def _folder_of(self, checkpoint: Path) -> SetUpFolder:
        baseline: Any = self._baseline is not None
        if self._lower is not None:
            baseline = [len(model.data) for model in self._lower.energy_models]
        essentials = {"use of forces": self._forces, "use of symmetry": self._is_symmetric, "baseline": baseline}
        essentials["source of the Hessian"] = self._for_set_up is self._calculator
        return SetUpFolder(
            checkpoint, self._atoms, essentials, {"calculator": self._calculator, "baseline": self._baseline}
        )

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
            recorded, sampler = _design_in(saved[0], self._forces), Sampler(saved[0], costly, cheap)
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
        saved = None if folder is None else folder.read()
        if self._coordinates is None:
            self._coordinates, self._calls_for_well = saved or self._find_coordinates(executor, folder, checker)
            remarks = describe_other_wells(self._atoms, self._coordinates)
        else:
            remarks = []
            if saved is not None and not np.array_equal(saved[0].quantiles, self._coordinates.quantiles):
                raise ValueError("The checkpoint has another set-up than this surface. Resume it with a new Surface.")
        if folder is not None and saved is None:
            folder.write(self._coordinates, self._calls_for_well)
            checker.save()
        for remark in remarks:
            warnings.warn(remark, RuntimeWarning, stacklevel=4)
        return self._coordinates

    def _find_coordinates(
        self, executor: Executor | None, folder: SetUpFolder | None, checker: Checker
    ) -> tuple[Coordinates, int]:
        has_forces, count = self._set_up_has_forces, max(3 * len(self._atoms) - 6, 1)
        if not has_forces:
            warnings.warn(
                f"Without forces, the set-up takes {2 * count + 1} energies for each step of the relaxation and "
                f"{count * (count + 1) + 1:,} for the Hessian. To save those, pass a cheaper calculator as hessian=.",
                RuntimeWarning,
                stacklevel=5,
            )
        calculation = self._set_up_calculation(executor is not None)
        batches = Batches(calculation, executor, None if folder is None else folder.path)

        def calculate(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            energies, gradients = batches(geometries)
            checker.note_calculation(geometries[0], float(energies[0]))
            return energies, gradients

        well = find_well(self._atoms, calculate, has_forces, self._is_symmetric)
        group = point_group(self._atoms, well.positions)[: None if self._is_symmetric else 1]
        return Coordinates.of(self._atoms.numbers, well, group), batches.calls

    def _set_up_calculation(self, is_parallel: bool) -> Calculation:
        return Calculation(self._atoms, self._for_set_up, self._set_up_has_forces, False, is_parallel)

    def _run_cheap(
        self, sampler: Sampler, target: float, executor: Executor | None, folder: SetUpFolder | None, progress: bool
    ) -> AdaptiveDesign:
        if self._cheap_design is None:
            self._cheap_design = _design_in(sampler.coordinates, sampler.calculation.with_forces)
        design, checkpoint = self._cheap_design, None if folder is None else folder.path / "baseline.checkpoint"
        for multiple in _CHEAP_BUDGETS:
            design.run(sampler, multiple * self.calls, None, executor, checkpoint, progress=progress)
            if design.error <= target:
                break
        return design

    def _fit(
        self, coordinates: Coordinates, designs: list[AdaptiveDesign], frame: DipoleFrame | None, progress: bool
    ) -> Outcome:
        energy_models = [energy_model(design.data.output(0), coordinates, progress) for design in designs]
        dipoles = None if frame is None else dipole_model(designs[0].data, coordinates, frame)
        has_own_axes = frame is not None and frame.has_own_axes
        potential = Potential(self._atoms.numbers, coordinates, energy_models, dipoles, self._lower, has_own_axes)
        well = coordinates.well
        if self._for_set_up is not self._calculator:
            atoms = self._atoms.copy()
            atoms.positions = well.positions
            well = find_well(atoms, lambda x: (potential.energies(x), potential.gradients(x)), True, self._is_symmetric)
        errors = [_error_of(*pair, coordinates) for pair in zip(designs, energy_models, strict=True)]
        return Outcome(self._atoms, potential, well, math.hypot(*errors), self.calls, self.setup_calls)


def _error_of(design: AdaptiveDesign, model: CutsGP, coordinates: Coordinates) -> float:
    """A few random points usually miss the tails, where most of the error is and which the model's variance sees."""
    variances = model.predict(coordinates.at(coordinates.typical_scores), return_variance=True)[1]
    share = _VARIANCE_WEIGHT / (_VARIANCE_WEIGHT + model.data.num_extra)
    return design.error ** (1 - share) * float(variances.mean().sqrt()) ** share


def _design_in(coordinates: Coordinates, gradients: bool) -> AdaptiveDesign:
    return AdaptiveDesign(coordinates.measure(), 0.0, gradients=gradients, steer=0, symmetries=coordinates.orders)
