"""Values with their gradients as one row of numbers per point, which is how workers and checkpoints hold them.

A row has the k values, the gradients of the first j of those, and last the number j.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import as_float64, shaped_gradients
from .attempt import Misuse, as_array

#: Ends the fingerprint of a checkpoint whose rows are of this kind.
MARK = b" with gradients"
CONTRACT = (
    "With gradients=True, f receives a batch x D float64 tensor and must return a pair: one value per row, or batch x "
    "k for k outputs, and their batch x D gradients."
)


class Packing:
    """A function that returns a pair, as one that returns rows. It pickles if that function does."""

    def __init__(self, f: Callable[[Any], Any]) -> None:
        self._f = f

    def __call__(self, x: Any) -> np.ndarray:
        count, num_modes = x.shape
        result = self._f(x)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise Misuse(f"f returned a {type(result).__name__}, and no pair.")
        values, gradients = map(as_array, result)
        is_squeezed = count == 1 and values.ndim < 2
        if not is_squeezed and (values.ndim not in (1, 2) or len(values) != count or not values.size):
            raise Misuse(f"f returned values of shape {values.shape} for {count:,} points.")
        try:
            return packed(values.reshape(count, -1), gradients, num_modes)
        except ValueError as error:
            raise Misuse(f"f's {error}") from None


def checked_switch(gradients: Any) -> bool:
    if not isinstance(gradients, bool | np.bool_):
        raise TypeError(
            f"gradients must be True or False here; got a {type(gradients).__name__}. With True, f returns the values "
            "and their gradients as a pair."
        )
    return bool(gradients)


def packed(values: np.ndarray, gradients: Any, num_modes: int) -> np.ndarray:
    """From n x k values."""
    slopes = shaped_gradients(as_float64(gradients, "gradients").detach(), len(values), values.shape[1], num_modes)
    return np.column_stack([values, slopes.flatten(1).numpy(), np.full(len(values), slopes.shape[1])])


def unpacked(rows: np.ndarray, num_modes: int) -> tuple[np.ndarray, np.ndarray]:
    """n x k values and n x j x D gradients. Rows that have all failed may be one column, which has no gradient."""
    counts = rows[:, -1][np.isfinite(rows[:, -1])]
    if not len(counts):
        return rows[:, :1], np.full((len(rows), 1, num_modes), np.nan)
    values, gradients = np.split(rows[:, :-1], [rows.shape[1] - 1 - int(counts[0]) * num_modes], 1)
    return values, gradients.reshape(len(rows), -1, num_modes)
