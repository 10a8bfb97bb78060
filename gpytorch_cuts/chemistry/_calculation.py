"""One electronic-structure calculation, which may run in any thread or process."""

import copy
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms


class Result(NamedTuple):
    """What was not asked for is zero."""

    energy: float
    gradient: np.ndarray
    dipole: np.ndarray


def has(calculator: Any, name: str) -> bool:
    """Whether it says that it can calculate a property."""
    if listed := getattr(calculator, "implemented_properties", None):
        return name in listed
    return name == "forces" and hasattr(calculator, "get_forces")


def check_calculator(calculator: Any, name: str) -> None:
    if isinstance(calculator, type) or not hasattr(calculator, "get_potential_energy"):
        raise TypeError(f"{name} must be an ASE calculator, such as TBLite(method='GFN2-xTB'); got {calculator!r}.")


@dataclass(frozen=True)
class Calculation:
    """A function of the atoms' positions.

    Attributes:
        is_parallel: whether several may run at once. Each then has its own copy of the calculator, and its own folder.
    """

    atoms: Atoms
    calculator: Any
    with_forces: bool
    with_dipole: bool
    is_parallel: bool

    def __post_init__(self) -> None:
        if self.is_parallel:
            object.__setattr__(self, "calculator", _unused_copy(self.calculator))

    def __call__(self, positions: np.ndarray) -> Result:
        atoms = self.atoms.copy()
        atoms.positions = positions
        with self._own_calculator() as atoms.calc:
            # Forces first, since asking for them after the energy can repeat the whole calculation.
            gradient = -atoms.get_forces() if self.with_forces else np.zeros_like(positions)
            energy = atoms.get_potential_energy()
            return Result(energy, gradient, _dipole(atoms) if self.with_dipole else np.zeros(3))

    @contextmanager
    def _own_calculator(self) -> Iterator[Any]:
        if self.is_parallel:
            calculator = copy.deepcopy(self.calculator)
            parent = Path(getattr(calculator, "directory", "."))
            with tempfile.TemporaryDirectory(dir=parent if parent.is_dir() and parent != Path() else None) as folder:
                calculator.directory = Path(folder)
                yield calculator
            return
        try:
            yield self.calculator
        except Exception:
            # What a failure left behind must not pass for the next result.
            with suppress(AttributeError):
                self.calculator.reset()
            raise


def _dipole(atoms: Atoms) -> np.ndarray:
    """NaN where a calculator lists the property but its method lacks it."""
    try:
        return atoms.get_dipole_moment()
    except NotImplementedError:
        return np.full(3, np.nan)


def _unused_copy(calculator: Any) -> Any:
    """One that has run may hold a library's handles, which cannot be copied. It is then made anew."""
    with suppress(TypeError, ValueError, RuntimeError):
        return copy.deepcopy(calculator)
    try:
        return copy.deepcopy(type(calculator)(**calculator.parameters))
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"With an executor each calculation needs its own copy of the calculator, and this one cannot be copied "
            f"({error}). Pass one that has not been used yet, or run without an executor."
        ) from error
