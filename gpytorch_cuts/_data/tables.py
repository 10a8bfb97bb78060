"""The terms of an n-mode expansion as users write them: a dict of arrays, one for each cut."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import as_float64
from .._grid.family import describe_cuts, parse_cut

Cut = tuple[int, ...]

# Increments are differences of total values, so at the reference they may hold a rounding error instead of zero.
# These are its limits, as shares of the largest increment and of the value at the reference.
_ZERO_SHARE = 1e-8
_ROUNDING_SHARE = 1e-13
#: A property that vanishes by symmetry has no scale but its rounding errors, which are in this range when its terms
#: are of order 1. Smaller tables are real ones in SI units.
_ROUNDING_RANGE = (1e-18, 1e-9)


@dataclass(frozen=True)
class Table:
    """One cut's increments."""

    modes: Cut  # of the axes, as the user's key has them
    values: np.ndarray  # an axis per mode, and then one of outputs

    def without_reference(self, shape: Sequence[int], places: Sequence[int], zero: float) -> np.ndarray:
        """The values at the non-reference nodes, which have this shape. `places` are the reference's, if it is in."""
        values = self.values
        got = values.shape[:-1]
        if len(got) != len(shape) or any(length - size not in (0, 1) for length, size in zip(got, shape, strict=True)):
            raise ValueError(
                f"increments[{self.modes}] must have one axis per mode, in the key's order: shape {tuple(shape)} "
                f"without the reference or {tuple(size + 1 for size in shape)} with it; got shape {got}."
            )
        for axis, (mode, place) in enumerate(zip(self.modes, places, strict=True)):
            if got[axis] > shape[axis]:
                largest = _largest(values.take(place, axis))
                if largest > zero:
                    raise ValueError(
                        f"increments[{self.modes}] must be zero where mode {mode} is at its reference (index {place} "
                        f"of axis {axis}); got up to {largest:g}. Check the reference and the order of the nodes. If "
                        "these are values rather than increments, use IncompleteGridData.from_points. If they are "
                        "rounding errors, set them to zero."
                    )
                values = np.delete(values, place, axis)
        return values

    def ascending(self, values: np.ndarray) -> np.ndarray:
        """An array with this table's axes, transposed so that their modes ascend."""
        return values.transpose(*np.argsort(self.modes), len(self.modes))


def by_cut(items: Mapping[Any, Any], num_modes: int, name: str) -> dict[Cut, tuple[Cut, Any]]:
    """{ascending modes: (the modes as the key has them, the item)}."""
    parsed: dict[Cut, tuple[Cut, Any]] = {}
    for key, item in items.items():
        modes: Any = (key,) if isinstance(key, numbers.Integral) else key
        cut = tuple(parse_cut(modes, num_modes, name))
        if isinstance(modes, frozenset) and len(cut) > 1:
            raise ValueError(f"{name}: a key gives the order of the axes, so it must be a tuple; got {key!r}.")
        if cut in parsed:
            raise ValueError(f"{name} holds one cut twice, as {parsed[cut][0]} and {key}. Keep one of them.")
        parsed[cut] = tuple(map(int, modes)), item
    return parsed


def parse_tables(increments: Mapping[Any, Any], num_modes: int) -> dict[Cut, Table]:
    """Each cut's table, the empty cut's included, all with the same number of outputs."""
    given = by_cut(increments, num_modes, "increments")
    _, constant = given.pop((), ((), 0.0))
    tables = {}
    for cut, (modes, array) in given.items():
        values = _finite(array, modes)
        tables[cut] = Table(modes, values if values.ndim == len(cut) + 1 else values[..., None])
    constant = _finite(constant, ())
    first = next(iter(tables.values()), Table((), constant.ravel()))
    num_outputs = first.values.shape[-1]
    for table in tables.values():
        if table.values.shape[-1] != num_outputs:
            raise ValueError(
                "Each of the increments must have one axis per mode, and all or none a last axis of the same k "
                f"outputs; got {num_outputs} in {first.modes} and {table.values.shape[-1]} in {table.modes}."
            )
    if constant.size not in (1, num_outputs):
        raise ValueError(
            f"increments[()] must be a number, or one per output ({num_outputs}); got shape {constant.shape}."
        )
    return {(): Table((), np.broadcast_to(constant.ravel(), num_outputs)), **tables}


def zero_tolerance(tables: Mapping[Cut, Table]) -> float:
    """How far from zero an increment may be at the reference. Outputs share it, as a vector's components do."""
    largest = max((_largest(table.values) for cut, table in tables.items() if cut), default=0.0)
    if _ROUNDING_RANGE[0] < largest < _ROUNDING_RANGE[1]:
        return largest
    return max(_ZERO_SHARE * largest, _ROUNDING_SHARE * _largest(tables[()].values))


def check_cuts(cuts: Iterable[Cut], tables: Mapping[Cut, Table]) -> None:
    """Refuse tables that are not exactly those of these cuts."""
    wanted = dict.fromkeys(cuts)
    absent = [cut for cut in wanted if cut not in tables]
    if absent:
        raise ValueError(
            f"increments lacks {len(absent):,} of the grid's cuts: {describe_cuts(absent)}. Give zeros for a term "
            "that is negligible or NaN for one that is unknown. To leave out a cut that no other contains, pass the "
            "list of nodes in place of the grid."
        )
    foreign = sorted(tables.keys() - wanted.keys())
    if foreign:
        raise ValueError(
            f"increments holds cuts that the grid lacks: {describe_cuts(foreign)}. Drop them, or pass the list of "
            "nodes in place of the grid; every mode of a cut needs a node besides the reference."
        )


def _finite(array: Any, modes: Cut) -> np.ndarray:
    values = as_float64(array, f"increments[{modes}]").detach().numpy()
    if np.isinf(values).any():
        raise ValueError(f"increments[{modes}] must be finite, or NaN where it is missing; got infinity.")
    return values


def _largest(values: np.ndarray) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))
