"""The folder beside a design's checkpoint that holds the set-up. The design's points mean nothing without it."""

import json
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ._coordinates import Coordinates
from ._packing import SET_UP_FILE, checks_of, packed, unpack_coordinates
from ._study import Checks

#: In Å. Starting geometries whose distances agree this well relax into one well.
_SAME_GEOMETRY = 0.1
LEFT_ALONE = "It was left as it is; pass another path as checkpoint."


class SetUpFolder:
    """Opening it checks that it is of the same job, and changes nothing that it holds.

    Args:
        essentials: what else must be the same on resuming.
        calculators: by their roles. Their settings may change, with a warning.

    Attributes:
        allows_checks: whether calculations may be spent on checks. Version 1 resumes without any.
    """

    def __init__(self, checkpoint: Path, atoms: Atoms, essentials: dict[str, Any], calculators: dict[str, Any]) -> None:
        self.checkpoint = checkpoint
        self.path = checkpoint.with_name(f"{checkpoint.name}.setup")
        self._job, self._result = self.path / "job.npz", self.path / "coordinates.npz"
        self._checks = self.path / "checks.npz"
        self.allows_checks = True
        if checkpoint.is_file() and checkpoint.stat().st_size and not self._result.exists():
            raise ValueError(
                f"{checkpoint} exists, but {self._result} does not. A surface's checkpoint resumes only with that "
                f"folder beside it. {LEFT_ALONE}"
            )
        essentials = {"elements": atoms.numbers.tolist(), "masses": atoms.get_masses().tolist(), **essentials}
        essentials["charges"] = atoms.get_initial_charges().tolist()
        essentials["magnetic moments"] = atoms.get_initial_magnetic_moments().tolist()
        settings = {role: _described(calculator) for role, calculator in calculators.items()}
        if self._job.exists():
            self._check(atoms, essentials, settings)
            return
        self.path.mkdir(parents=True, exist_ok=True)
        job = {"essentials": json.dumps(essentials), "settings": json.dumps(settings)}
        SET_UP_FILE.write(self._job, {}, {**job, "distances": atoms.get_all_distances()})

    def read(self) -> tuple[Coordinates, int] | None:
        """The coordinates and their cost in calculations, if the set-up was finished."""
        if not self._result.exists():
            return None
        with SET_UP_FILE.unpacking(self._result) as (_, arrays):
            return unpack_coordinates("coordinates", arrays), int(arrays["calls"])

    def write(self, coordinates: Coordinates, calls: int) -> None:
        SET_UP_FILE.write(self._result, {}, {**packed("coordinates", coordinates), "calls": calls})
        for batch in self.path.glob("*.batch"):
            batch.unlink()

    def read_checks(self) -> Checks | None:
        if not self._checks.exists():
            return None
        with SET_UP_FILE.unpacking(self._checks) as (_, arrays):
            return checks_of(json.loads(str(arrays["checks"])))

    def write_checks(self, checks: Checks) -> None:
        if checks != self.read_checks():
            SET_UP_FILE.write(self._checks, {}, {"checks": json.dumps(asdict(checks))})

    def _check(self, atoms: Atoms, essentials: dict[str, Any], settings: dict[str, str]) -> None:
        with SET_UP_FILE.unpacking(self._job) as (header, arrays):
            earlier, earlier_settings = (json.loads(str(arrays[name])) for name in ("essentials", "settings"))
            distances, self.allows_checks = arrays["distances"], header["version"] > 1
        differing = [name for name in essentials if essentials[name] != earlier.get(name)]
        if not differing and np.abs(distances - atoms.get_all_distances()).max() > _SAME_GEOMETRY:
            differing = ["starting geometry"]
        if differing:
            raise ValueError(f"{self.path} is of another job, which differs in its {differing[0]}. {LEFT_ALONE}")
        for role, described in settings.items():
            if described != earlier_settings.get(role):
                warnings.warn(
                    f"The checkpoint was begun with {earlier_settings.get(role)} as the {role}, and goes on with "
                    f"{described}. If their energies differ, the surface will be wrong: use another checkpoint.",
                    RuntimeWarning,
                    stacklevel=4,
                )


def _described(calculator: Any) -> str:
    """Its class, and those of its parameters that print the same in every run."""
    parameters = dict(getattr(calculator, "parameters", None) or {})
    plain = sorted(f"{name}={value!r}" for name, value in parameters.items() if isinstance(value, str | int | float))
    return f"{type(calculator).__name__}({', '.join(plain)})"
