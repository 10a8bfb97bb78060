"""One electronic-structure calculation, which may run in any thread or process."""

import copy
import os
import platform
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ._asking import Result, ask, is_calculator

_UNCOPYABLE = TypeError, ValueError, RuntimeError
#: How far handles are looked for, among calculators that hold calculators.
_DEEPEST = 4
#: ASE's calculators that keep files in the working directory, whatever their `directory` says.
_IN_WORKING_DIRECTORY = {"Turbomole", "Gromacs", "CRYSTAL"}
#: Held by a parallel calculation that cannot have a folder to itself while others run in its process.
_TURN = threading.RLock()


class Calculation:
    """A function of the atoms' positions.

    Args:
        is_parallel: whether several may run at once. Each then has its own copy of the calculator, and each calculator
            within that has its own folder.
    """

    def __init__(self, atoms: Atoms, calculator: Any, with_forces: bool, with_dipole: bool, is_parallel: bool) -> None:
        self._atoms = atoms
        self._calculator = calculator
        self.with_forces = with_forces
        self.with_dipole = with_dipole
        self._is_parallel = self._is_copied = is_parallel
        if is_parallel:
            try:
                self._calculator = _without_handles(calculator)
            except _UNCOPYABLE as error:
                self._is_copied = False
                message = f"The calculator cannot be copied ({error}), so it can serve only one thread at a time."
                warnings.warn(message, RuntimeWarning, stacklevel=4)

    def without_dipole(self) -> "Calculation":
        calculation = copy.copy(self)
        calculation.with_dipole = False
        return calculation

    def __call__(self, positions: np.ndarray) -> Result:
        atoms = self._atoms.copy()
        atoms.positions = positions
        with self._in_own_folders() if self._is_copied else self._shared() as calculator:
            return ask(calculator, atoms, self.with_forces, self.with_dipole)

    @contextmanager
    def _in_own_folders(self) -> Iterator[Any]:
        calculator, parts = _copied(self._calculator)
        with ExitStack() as stack:
            for part in parts:
                parent = Path(getattr(part, "directory", None) or ".")
                is_chosen = parent != Path() and parent.is_dir()
                folder = stack.enter_context(tempfile.TemporaryDirectory(dir=parent.resolve() if is_chosen else None))
                # A wrapper may only pass on the directory of the calculator that it holds.
                with suppress(AttributeError):
                    part.directory = Path(folder)
                if _uses_working_directory(part):
                    stack.enter_context(_TURN)
                    stack.enter_context(chdir(folder))
                    # It would count on the files of its earlier calculations.
                    part.reset()
            yield calculator

    @contextmanager
    def _shared(self) -> Iterator[Any]:
        with ExitStack() as stack:
            if self._is_parallel:
                stack.enter_context(_TURN)
            try:
                yield self._calculator
            except Exception:
                # What a failure left behind must not pass for the next result.
                with suppress(AttributeError):
                    self._calculator.reset()
                raise


def require_own_folders(calculators: list[Any], executor: Any) -> None:
    """A worker process can change its working directory. The threads of the user's own process all share theirs."""
    try:
        parts = _copied(_without_handles(calculators))[1]
    except _UNCOPYABLE:
        parts = calculators
    names = [type(part).__name__ for part in parts if _uses_working_directory(part)]
    if names and executor.submit(_process).result() == _process():
        raise ValueError(
            f"{names[0]} keeps its files in the working directory, which the executor's threads share, so parallel "
            "calculations would read each other's results. Pass a ProcessPoolExecutor or a dask cluster of processes, "
            "or no executor."
        )


def _uses_working_directory(calculator: Any) -> bool:
    return any(kind.__name__ in _IN_WORKING_DIRECTORY for kind in type(calculator).__mro__)


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _copied(calculator: Any) -> tuple[Any, list[Any]]:
    """A deep copy, and all the calculators in it, however they are held. Each comes before those that it holds."""
    copies: dict[int, Any] = {}
    return copy.deepcopy(calculator, copies), [part for part in copies.values() if is_calculator(part)]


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
