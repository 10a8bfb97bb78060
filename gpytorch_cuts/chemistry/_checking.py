"""The calculations that only check others: that a checkpoint is of this method, and what its dipoles refer to."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from .. import AdaptiveDesign, IncompleteGridData
from ._asking import Result
from ._calculation import Calculation
from ._coordinates import Coordinates
from ._dipoles import DipoleFrame, inferred_frame, known_dipoles, measured_frame
from ._frames import Told
from ._potential import OWN_AXES
from ._resuming import LEFT_ALONE, SetUpFolder
from ._sampler import Sampler
from ._set_up import Batches
from ._study import Checks

#: In eV. A repeated calculation that differs by more than the first is warned of. No SCF is as loose as the second.
_SAME_ENERGY, _OTHER_METHOD = 1e-4, 0.05


class Checker:
    """The checks of one run. They are counted in `checks`, which is kept in the set-up's folder if there is one."""

    def __init__(self, checks: Checks, folder: SetUpFolder | None, executor: Executor | None) -> None:
        self._saved = None if folder is None else folder.read_checks()
        self.checks = self._saved or checks
        self._folder = folder
        self._executor = executor
        self._may_calculate = folder is None or folder.allows_checks
        #: Its calculations at new geometries.
        self.results: list[Told] = []

    def note_calculation(self, geometry: np.ndarray, energy: float) -> None:
        """Of the set-up. The first is kept, to be repeated while the design has none."""
        if self.checks.first_positions is None:
            self.checks.first_positions, self.checks.first_energy = geometry.tolist(), energy
            self.save()

    def check_set_up(self, calculation: Calculation) -> None:
        """Repeat the first calculation of a resumed set-up."""
        if self._saved is not None and self._saved.first_positions is not None:
            self._repeat(np.array(self._saved.first_positions), self._saved.first_energy, [calculation])

    def check_told(self, told: Told, calculation: Calculation) -> None:
        """Repeat a calculation that the surface was told or loaded with."""
        self._repeat(
            told.positions, told.energy, [calculation], "surface", "Pass the calculator that it was made with."
        )

    def check_design(self, design: AdaptiveDesign, sampler: Sampler, budget: int) -> bool:
        """Repeat one calculation of a resumed design. Returns False if that had to be left out."""
        data = design.data
        if (had_dipoles := data.num_outputs > 1) != sampler.calculation.with_dipole:
            remedy = "a calculator with dipoles, and without dipoles=False" if had_dipoles else "dipoles=False"
            raise ValueError(
                f"The checkpoint has {'a' if had_dipoles else 'no'} dipole beside its one energy per point, so it "
                f"resumes only with {remedy}. {LEFT_ALONE}"
            )
        if not self._may_calculate:
            return True
        # The first row is at the minimum or next to it, where an SCF is surest.
        energies = data.output(0)
        geometry = sampler.coordinates.geometry_at(energies.train_x[0].numpy())
        calculations = [one for one in (sampler.calculation, sampler.baseline) if one is not None]
        try:
            self._repeat(geometry, float(energies.train_y[0]), calculations)
        except RuntimeError as error:
            # A finished run can be fitted and written out where its program is not installed.
            if design.calls < budget:
                raise
            message = f"The checkpoint could not be checked against the calculator, and is used as it is. {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=5)
            return False
        return True

    def dipole_frame(self, data: IncompleteGridData, sampler: Sampler) -> DipoleFrame | None:
        """None if the design has no dipoles."""
        coordinates = sampler.coordinates
        if not len(known_dipoles(data)[0]):
            return None
        if self.checks.dipole_frame is None and self._may_calculate:
            self._measure_frame(data, coordinates, sampler.calculation)
        frame = self.checks.dipole_frame or inferred_frame(data, coordinates)
        if frame.has_own_axes:
            warnings.warn(OWN_AXES, RuntimeWarning, stacklevel=4)
        return frame

    def save(self) -> None:
        if self._folder is not None and self._may_calculate:
            self._folder.write_checks(self.checks)

    def _measure_frame(self, data: IncompleteGridData, coordinates: Coordinates, calculation: Calculation) -> None:
        def dipole_at(geometry: np.ndarray) -> np.ndarray:
            energy, gradient, dipole = self._calculate(calculation, geometry)
            self.results.append(Told(geometry, energy, -gradient if calculation.with_forces else None, dipole))
            return dipole

        try:
            frame = measured_frame(data, coordinates, dipole_at)
        except RuntimeError as error:
            message = f"The origin and the axes of the calculator's dipoles could not be checked. {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=5)
        else:
            self.checks.dipole_frame = frame
            self.save()

    def _repeat(
        self,
        geometry: np.ndarray,
        recorded: float,
        calculations: Sequence[Calculation],
        subject: str = "checkpoint",
        remedy: str = LEFT_ALONE,
    ) -> None:
        """Settings can hide anywhere in a calculator, but they show in its energy. Any second one is the baseline."""
        energy, *baseline = (self._calculate(one.without_dipole(), geometry).energy for one in calculations)
        repeated = energy - sum(baseline)
        finding = f"A calculation of the {subject} was repeated, and gave {repeated:.6f} eV for {recorded:.6f} eV."
        if abs(repeated - recorded) > _OTHER_METHOD:
            raise ValueError(
                f"The {subject} is of another job, with another method, basis, charge or spin. {finding} {remedy}"
            )
        if abs(repeated - recorded) > _SAME_ENERGY:
            warnings.warn(
                f"{finding} If a setting has changed, the surface will be wrong: use another {subject}. If none has, "
                "tighten the calculator's convergence.",
                RuntimeWarning,
                stacklevel=6,
            )
        self.save()

    def _calculate(self, calculation: Calculation, geometry: np.ndarray) -> Result:
        batches = Batches(calculation, self._executor, None)
        result = batches.one(geometry)
        self.checks.calls += batches.calls
        return result
