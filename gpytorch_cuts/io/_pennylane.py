"""The arrays of PennyLane's `VibrationalPES`."""

import itertools
from typing import Any

import numpy as np

from .._arrays import as_float64
from .._data.data import IncompleteGridData
from ._increments import ROUNDING, Cut, on_reference
from ._units import checked_frequencies

_ORDER_NAMES = ("onemode", "twomode", "threemode")
#: The prefix of each kind's attributes, and the axes that follow the nodes'.
_KINDS = {"pot": ("pes", ()), "dipole": ("dipole", (3,))}
# PennyLane runs a calculation even where a mode is at 0, so an increment there is as far from zero as two calculations
# are from each other. This is the limit, as a share of the largest increment.
_ZERO_SHARE = 1e-3


def from_pennylane(pes: Any, kind: str = "pot", *, dimensionless: bool = False) -> IncompleteGridData:
    """The values of a surface, relative to its reference, from PennyLane's increments.

    Args:
        pes: a `VibrationalPES`, or anything with its attributes: `grid`, `freqs`, `pes_onemode` of shape (m, l), and
            optionally `pes_twomode` (m, m, l, l) and `pes_threemode`, filled where the modes descend.
        kind: "pot", or "dipole" for the three outputs of `dipole_onemode` and so on.
        dimensionless: keep `pes.grid` as the coordinates. By default they are divided by the square roots of
            `pes.freqs`, to give the mass-weighted coordinates that `write_sindo` and `write_mop` expect.
    """
    if kind not in _KINDS:
        raise ValueError(f"kind must be 'pot' or 'dipole'; got {kind!r}.")
    prefix, outputs = _KINDS[kind]
    grid = _required(pes, "grid")
    num_modes = len(_required(pes, f"{prefix}_onemode"))
    scales = np.ones(num_modes) if dimensionless else checked_frequencies(_required(pes, "freqs"), num_modes) ** -0.5
    tables: dict[Cut, np.ndarray] = {}
    for order, order_name in enumerate(_ORDER_NAMES, 1):
        name = f"{prefix}_{order_name}"
        if getattr(pes, name, None) is not None:
            tables |= _tables(_required(pes, name), name, order, (num_modes,) * order + grid.shape * order + outputs)
    largest = max(np.nanmax(np.abs(table), initial=0.0) for table in tables.values())
    for modes, table in tables.items():
        is_zero = on_reference([grid] * len(modes))
        error = np.nanmax(np.abs(table[is_zero]), initial=0.0)
        if error > max(_ZERO_SHARE * largest, ROUNDING):
            raise ValueError(
                f"pes.{prefix}_{_ORDER_NAMES[len(modes) - 1]}{list(modes)} must be zero where the grid is; got "
                f"{error:g}. For total values, use IncompleteGridData.from_points."
            )
        table[is_zero] = 0.0
    return IncompleteGridData.from_increments([scale * grid for scale in scales], tables)


def _required(pes: Any, name: str) -> np.ndarray:
    if getattr(pes, name, None) is None:
        raise ValueError(f"Expected a VibrationalPES that has {name}; got a {type(pes).__name__} without it.")
    return np.atleast_1d(as_float64(getattr(pes, name), f"pes.{name}").detach().numpy())


def _tables(array: np.ndarray, name: str, order: int, shape: tuple[int, ...]) -> dict[Cut, np.ndarray]:
    """Copies of the filled tables, under their descending modes."""
    if array.shape != shape:
        raise ValueError(f"pes.{name} must have shape {shape}, for its modes and grid; got shape {array.shape}.")
    tables = {modes: array[modes].copy() for modes in itertools.combinations(reversed(range(len(array))), order)}
    # Elsewhere there may be nothing, or the same table with its axes exchanged.
    for modes, table in tables.items():
        for axes in itertools.permutations(range(order)):
            other = tuple(modes[axis] for axis in axes)
            mirrored = table.transpose(*axes, *range(order, table.ndim))
            if array[other].any() and not np.allclose(array[other], mirrored, atol=ROUNDING, equal_nan=True):
                raise ValueError(
                    f"pes.{name}{list(other)} is neither zero nor {name}{list(modes)} transposed. Expected the "
                    "increments where the modes descend, as PennyLane has them; for others, use "
                    "IncompleteGridData.from_increments."
                )
    return tables
