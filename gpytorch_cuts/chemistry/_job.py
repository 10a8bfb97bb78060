"""The work behind a surface: the set-up, the design, any design for a cheap baseline, and the fits."""

import math
import numbers
import os
import warnings
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from .. import AdaptiveDesign, CutsGP, IncompleteGridData
from ._calculation import Calculation, check_calculator, has
from ._coordinates import Coordinates
from ._one_well import describe_other_wells
from ._potential import Outcome, Potential, PotentialCalculator, checked_geometries, fitted
from ._resuming import SetUpFolder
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
#: In e Å. Unlike the energy, a dipole is off to first order in what an SCF leaves unconverged.
_DIPOLE_NOISE = 1e-4


class Job:
    """Takes the arguments of `Surface`. It keeps all that has been calculated, whatever goes wrong later."""

    def __init__(
        self, atoms: Atoms, calculator: Any, forces: bool | None, hessian: Any, baseline: Any, symmetry: bool
    ) -> None:
        self._atoms = _checked_molecule(atoms)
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
        self._forces = _checked_forces(forces, {"calculator": calculator, "baseline": baseline})
        #: The baseline, if that is another surface.
        self._lower = baseline.potential if isinstance(baseline, PotentialCalculator) else None
        # Another surface's errors have no symmetry, and they are part of the difference.
        self._is_symmetric = bool(symmetry) and self._lower is None
        self._coordinates: Coordinates | None = None
        self._design: AdaptiveDesign | None = None
        self._cheap_design: AdaptiveDesign | None = None
        self.setup_calls = 0

    @property
    def calls(self) -> int:
        return 0 if self._design is None else self._design.calls

    def run(
        self,
        budget: int,
        tolerance: float | None,
        executor: Executor | None,
        checkpoint: str | os.PathLike[str] | None,
        progress: bool,
    ) -> Outcome:
        _check_limits(budget, tolerance)
        folder = None if checkpoint is None else self._folder_of(Path(checkpoint).expanduser())
        coordinates = self._set_up(executor, folder)
        has_dipole, is_parallel = has(self._calculator, "dipole"), executor is not None
        costly = Calculation(self._atoms, self._calculator, self._forces, has_dipole, is_parallel)
        cheap = None
        if self._baseline is not None:
            cheap = Calculation(self._atoms, self._baseline, has(self._baseline, "forces"), False, is_parallel)
        if self._design is None:
            self._design = _design_in(coordinates, self._forces)
        design, sampler, wanted = self._design, Sampler(coordinates, costly, cheap), tolerance
        while True:
            designs = [design.run(sampler, budget, wanted, executor, checkpoint, chunk_size=1, progress=progress)]
            if cheap is not None and self._lower is None:
                target = _CHEAP_SHARE * design.error
                designs.append(self._run_cheap(Sampler(coordinates, cheap), target, executor, folder, progress))
            outcome = self._fit(coordinates, designs, progress)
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

    def _set_up(self, executor: Executor | None, folder: SetUpFolder | None) -> Coordinates:
        saved = None if folder is None else folder.read()
        if self._coordinates is None:
            self._coordinates, self.setup_calls = saved or self._find_coordinates(executor, folder)
            remarks = describe_other_wells(self._atoms, self._coordinates)
        else:
            remarks = []
            if saved is not None and not np.array_equal(saved[0].quantiles, self._coordinates.quantiles):
                raise ValueError("The checkpoint has another set-up than this surface. Resume it with a new Surface.")
        if folder is not None and saved is None:
            folder.write(self._coordinates, self.setup_calls)
        for remark in remarks:
            warnings.warn(remark, RuntimeWarning, stacklevel=4)
        return self._coordinates

    def _find_coordinates(self, executor: Executor | None, folder: SetUpFolder | None) -> tuple[Coordinates, int]:
        has_forces, count = has(self._for_set_up, "forces"), max(3 * len(self._atoms) - 6, 1)
        if not has_forces:
            warnings.warn(
                f"Without forces, the set-up takes {2 * count + 1} energies for each step of the relaxation and "
                f"{count * (count + 1) + 1:,} for the Hessian. To save those, pass a cheaper calculator as hessian=.",
                RuntimeWarning,
                stacklevel=5,
            )
        calculation = Calculation(self._atoms, self._for_set_up, has_forces, False, executor is not None)
        batches = Batches(calculation, executor, None if folder is None else folder.path)
        well = find_well(self._atoms, batches, has_forces, self._is_symmetric)
        group = point_group(self._atoms, well.positions)[: None if self._is_symmetric else 1]
        return Coordinates.of(self._atoms.numbers, well, group), batches.calls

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

    def _fit(self, coordinates: Coordinates, designs: list[AdaptiveDesign], progress: bool) -> Outcome:
        energy_models = [fitted(design.data.output(0), progress) for design in designs]
        dipole_model = _dipole_model(designs[0].data, coordinates)
        potential = Potential(self._atoms.numbers, coordinates, energy_models, dipole_model, self._lower)
        well = coordinates.well
        if self._for_set_up is not self._calculator:
            atoms = self._atoms.copy()
            atoms.positions = well.positions
            well = find_well(atoms, lambda x: (potential.energies(x), potential.gradients(x)), True, self._is_symmetric)
        errors = [_error_of(*pair, coordinates) for pair in zip(designs, energy_models, strict=True)]
        return Outcome(potential, well, math.hypot(*errors), self.calls, self.setup_calls)


def _error_of(design: AdaptiveDesign, model: CutsGP, coordinates: Coordinates) -> float:
    """A few random points usually miss the tails, where most of the error is and which the model's variance sees."""
    variances = model.predict(coordinates.at(coordinates.typical_scores), return_variance=True)[1]
    share = _VARIANCE_WEIGHT / (_VARIANCE_WEIGHT + model.data.num_extra)
    return design.error ** (1 - share) * float(variances.mean().sqrt()) ** share


def _design_in(coordinates: Coordinates, gradients: bool) -> AdaptiveDesign:
    return AdaptiveDesign(coordinates.measure(), 0.0, gradients=gradients, steer=0, symmetries=coordinates.orders)


def _dipole_model(data: IncompleteGridData, coordinates: Coordinates) -> CutsGP | None:
    """Not fitted yet. The design has dipoles only where it calculated them, so their images are added here."""
    x, dipoles = data.train_x.numpy(), data.train_y.numpy().reshape(len(data), -1)[:, 1:]
    # Off the grid, only the random points are kept. The others each lie on a cut that the grid lacks.
    is_known = np.isfinite(dipoles).all(1) & ((np.arange(len(x)) < len(x) - data.num_extra) | x.all(1))
    if not dipoles.size or not is_known.any():
        return None
    images = np.concatenate([x[is_known][:, order] for order in coordinates.orders])
    images, firsts = np.unique(images, axis=0, return_index=True)
    dipoles = np.concatenate(dipoles[is_known] @ coordinates.matrices)[firsts]
    return CutsGP(IncompleteGridData.from_points(images, dipoles, _DIPOLE_NOISE**2, grid=data.grid))


def _checked_molecule(atoms: Any) -> Atoms:
    """A copy without a calculator."""
    if not isinstance(atoms, Atoms):
        raise TypeError(f"atoms must be an ase.Atoms, such as ase.build.molecule('H2O'); got a {type(atoms).__name__}.")
    if len(atoms) < 2:
        raise ValueError(
            f"Got {'a single atom' if len(atoms) else 'no atoms'}, which cannot vibrate; expected a molecule."
        )
    if atoms.pbc.any():
        raise ValueError("Got a periodic cell; expected an isolated molecule. If it is one, set atoms.pbc = False.")
    if atoms.constraints:
        raise ValueError("Got atoms with constraints; a surface covers every vibration. Use del atoms.constraints.")
    if not (np.isfinite(atoms.positions).all() and atoms.get_all_distances()[np.triu_indices(len(atoms), 1)].all()):
        raise ValueError("The atoms' positions must be finite and distinct. Start from a geometry near the minimum.")
    return atoms.copy()


def _checked_forces(forces: Any, calculators: dict[str, Any]) -> bool:
    if forces is not None and not isinstance(forces, bool | np.bool_):
        raise TypeError(f"forces must be True, False or None; got a {type(forces).__name__}.")
    lacking = [role for role, one in calculators.items() if one is not None and not has(one, "forces")]
    if forces and lacking:
        raise ValueError(
            f"Got forces=True, but the {lacking[0]} has no forces. Leave forces out to use energies alone."
        )
    return not lacking if forces is None else bool(forces)


def _check_limits(budget: Any, tolerance: Any) -> None:
    """Before the set-up is paid for."""
    if not isinstance(budget, numbers.Real) or not float(budget).is_integer() or budget < 1:
        raise ValueError(f"budget must be a whole number of calculations, 1 or more; got {budget!r}.")
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and float(tolerance) >= 0):
        raise ValueError(f"tolerance must be an RMSE in eV, 0 or more; got {tolerance!r}.")
