"""Refusing bad arguments of a `Surface` before any calculation is paid for."""

import numbers
from typing import Any

import numpy as np
from ase import Atoms

from ._asking import has, is_calculator


def check_calculator(calculator: Any, name: str) -> None:
    if not is_calculator(calculator):
        raise TypeError(f"{name} must be an ASE calculator, such as TBLite(method='GFN2-xTB'); got {calculator!r}.")


def checked_molecule(atoms: Any) -> Atoms:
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


def checked_forces(forces: Any, calculators: dict[str, Any]) -> bool:
    if forces is not None and not isinstance(forces, bool | np.bool_):
        raise TypeError(f"forces must be True, False or None; got a {type(forces).__name__}.")
    lacking = [role for role, one in calculators.items() if one is not None and not has(one, "forces")]
    if forces and lacking:
        raise ValueError(
            f"Got forces=True, but the {lacking[0]} has no forces. Leave forces out to use energies alone."
        )
    return not lacking if forces is None else bool(forces)


def check_limits(budget: Any, tolerance: Any) -> None:
    if not isinstance(budget, numbers.Real) or not float(budget).is_integer() or budget < 1:
        raise ValueError(f"budget must be a whole number of calculations, 1 or more; got {budget!r}.")
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and float(tolerance) >= 0):
        raise ValueError(f"tolerance must be an RMSE in eV, 0 or more; got {tolerance!r}.")


def checked_masses(masses: Any, atoms: Atoms) -> np.ndarray:
    are_numbers = np.iterable(masses) and all(isinstance(one, numbers.Real) for one in masses)
    values = np.array(masses if are_numbers else [], float)
    if values.shape != (len(atoms),) or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"masses must be {len(atoms)} positive numbers in daltons, one for each atom; got {masses!r}.")
    return values
