"""Increments as other programs compute and expect them."""

from collections.abc import Mapping

import numpy as np

Cut = tuple[int, ...]
#: Per cut, each of its modes' nodes.
Nodes = Mapping[Cut, list[np.ndarray]]

#: Coordinates within this share of a mode's range from the reference are the reference.
_AT_REFERENCE = 1e-7
#: In atomic units, what a property that vanishes by symmetry amounts to.
ROUNDING = 1e-9


def on_reference(nodes: list[np.ndarray]) -> np.ndarray:
    """Which entries of a table have a mode at 0, where an increment vanishes."""
    is_zero = [np.abs(axis) <= _AT_REFERENCE * np.ptp(axis) for axis in nodes]
    return np.any(np.meshgrid(*is_zero, indexing="ij"), axis=0)


def along_each_axis(matrices: list[np.ndarray], table: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        table = np.tensordot(table, matrix, (0, 1))
    return table


def stem(cut: Cut) -> str:
    """A cut as SINDO names it."""
    return "".join(f"q{mode + 1}" for mode in reversed(cut)) or "eq"
