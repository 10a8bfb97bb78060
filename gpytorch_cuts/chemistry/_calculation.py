"""One electronic-structure calculation, which may run in any thread or process."""

import copy
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

_UNCOPYABLE = TypeError, ValueError, RuntimeError
#: How far handles are looked for, among calculators that hold calculators.
_DEEPEST = 3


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


class Calculation:
    """A function of the atoms' positions.

    Args:
        is_parallel: whether several may run at once. Each then has its own copy of the calculator, and its own folder.
    """

    def __init__(self, atoms: Atoms, calculator: Any, with_forces: bool, with_dipole: bool, is_parallel: bool) -> None:
        self._atoms = atoms
        self._calculator = calculator
        self.with_forces = with_forces
        self.with_dipole = with_dipole
        #: Held while the user's own calculator is in use. None if each calculation has a copy.
        self._lock: Any = threading.Lock()
        if is_parallel:
            try:
                self._calculator, self._lock = _without_handles(calculator), None
            except _UNCOPYABLE as error:
                message = f"The calculator cannot be copied ({error}), so it can serve only one thread at a time."
                warnings.warn(message, RuntimeWarning, stacklevel=4)

    def __call__(self, positions: np.ndarray) -> Result:
        atoms = self._atoms.copy()
        atoms.positions = positions
        with self._own_calculator() as atoms.calc:
            # Forces first, since asking for them after the energy can repeat the whole calculation.
            gradient = -atoms.get_forces() if self.with_forces else np.zeros_like(positions)
            energy = atoms.get_potential_energy()
            return Result(energy, gradient, _dipole(atoms) if self.with_dipole else np.zeros(3))

    @contextmanager
    def _own_calculator(self) -> Iterator[Any]:
        if self._lock is None:
            calculator = copy.deepcopy(self._calculator)
            parent = Path(getattr(calculator, "directory", "."))
            with tempfile.TemporaryDirectory(dir=parent if parent.is_dir() and parent != Path() else None) as folder:
                calculator.directory = Path(folder)
                yield calculator
            return
        with self._lock:
            try:
                yield self._calculator
            except Exception:
                # What a failure left behind must not pass for the next result.
                with suppress(AttributeError):
                    self._calculator.reset()
                raise


def _dipole(atoms: Atoms) -> np.ndarray:
    """NaN where a calculator lists the property but its method lacks it."""
    try:
        return atoms.get_dipole_moment()
    except NotImplementedError:
        return np.full(3, np.nan)


def _without_handles(calculator: Any) -> Any:
    """A deep copy. One that has run may hold a library's handles, and those that start as None return to it."""
    try:
        return copy.deepcopy(calculator)
    except _UNCOPYABLE:
        return copy.deepcopy(calculator, dict.fromkeys(map(id, _handles(calculator, _DEEPEST))))


def _handles(owner: Any, depth: int) -> Iterator[Any]:
    attributes = getattr(owner, "__dict__", {})
    for name, value in attributes.items():
        if getattr(type(owner), name, True) is None:
            try:
                copy.deepcopy(value)
            except _UNCOPYABLE:
                yield value
    if depth:
        for part in owner if isinstance(owner, list | tuple) else attributes.values():
            yield from _handles(part, depth - 1)
