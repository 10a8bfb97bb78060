"""Getting an energy, forces and a dipole out of an ASE calculator for the price of one SCF.

ASE's getters ask for one property at a time, and some calculators solve again for each. So the calculator is first
told to calculate them all, and the getters then find them in its cache.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError, PropertyNotPresent

#: What a method raises for a property that it lacks. An SCF that fails raises none of these.
_LACKING = NotImplementedError, PropertyNotPresent, AttributeError, LookupError, TypeError


class Result(NamedTuple):
    """What was not asked for is zero, and a dipole that could not be had is NaN."""

    energy: float
    gradient: np.ndarray
    dipole: np.ndarray


def has(calculator: Any, name: str) -> bool:
    """Whether it says that it can calculate a property."""
    if listed := getattr(calculator, "implemented_properties", None):
        return name in listed
    return name == "forces" and hasattr(calculator, "get_forces")


def is_calculator(candidate: Any) -> bool:
    return not isinstance(candidate, type | Atoms) and hasattr(candidate, "get_potential_energy")


def ask(calculator: Any, atoms: Atoms, with_forces: bool, with_dipole: bool) -> Result:
    """The calculator is never assigned to `atoms.calc`, since some then take their old results for the new ones."""
    # Forces first, since a calculator that takes its properties in turn finds the energy on the way to them.
    needed = ["forces", "energy"] if with_forces else ["energy"]
    has_dipole = _calculate(calculator, atoms, needed, with_dipole)
    gradient = -calculator.get_forces(atoms) if with_forces else np.zeros((len(atoms), 3))
    energy = float(calculator.get_potential_energy(atoms))
    dipole = np.full(3, np.nan if with_dipole else 0.0)
    if has_dipole:
        # The energy is in hand, whatever goes wrong here.
        with suppress(Exception):
            dipole[:] = calculator.get_dipole_moment(atoms)
    return Result(energy, gradient, dipole)


def _calculate(calculator: Any, atoms: Atoms, needed: list[str], with_dipole: bool) -> bool:
    """Fill the calculator's cache. Returns whether to read a dipole from it."""
    if hasattr(calculator, "mixer") and hasattr(calculator.mixer, "calcs"):
        # A sum would ask each of its parts for one property at a time.
        calculator.results = {}
        have_dipoles = [_calculate(part, atoms, needed, with_dipole) for part in calculator.mixer.calcs]
        return all(have_dipoles)
    if getattr(type(calculator), "get_property", None) is not BaseCalculator.get_property:
        # It keeps its results in a way of its own, so only its getters can be used.
        return with_dipole
    changes = calculator.check_state(atoms)
    calculator.results = {}
    _drop_stale_multipliers(calculator)
    if changes:
        calculator.atoms = atoms.copy() if getattr(calculator, "use_cache", False) else None
    try:
        calculator.calculate(atoms, needed + ["dipole"] * with_dipole, changes)
    except Exception as error:
        if not (with_dipole and (isinstance(error, _LACKING) or "dipole" in str(error).lower())):
            raise
        if not calculator.results.keys() >= set(needed):
            calculator.calculate(atoms, needed, changes)
    if calculator.atoms is None:
        calculator.atoms = atoms.copy()
    if "forces" in needed and "forces" not in calculator.results:
        raise PropertyNotImplementedError(
            f"{type(calculator).__name__} lists forces but gave none. Ask for them in its input, or pass forces=False"
        )
    return with_dipole and "dipole" in calculator.results


def _drop_stale_multipliers(calculator: Any) -> None:
    """PySCF's coupled cluster keeps its first geometry's lambda amplitudes, which makes all later forces wrong."""
    method = getattr(calculator, "method_scan", None)
    if method is not None and getattr(method, "l1", None) is not None:
        method.l1 = method.l2 = None
