"""Turning whatever the user passed into float64 tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_float64(values: Any, name: str) -> Tensor:
    """A tensor, array, list or pandas object as a CPU float64 tensor. It may share memory with `values`."""
    if isinstance(values, Tensor) and not values.is_complex():
        return values.to("cpu", torch.float64)
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers; got a {type(values).__name__} that is not ({error})."
        ) from error
    return torch.from_numpy(np.require(array, requirements=["C", "W"]))


def as_points(x: Any, num_modes: int | None = None, name: str = "x") -> Tensor:
    """Finite coordinates, one point per row. A vector is a column when there is one mode, else a single point."""
    points = as_float64(x, name)
    if points.dim() == 1:
        points = points[:, None] if num_modes in (None, 1) else points[None]
    if points.dim() != 2 or num_modes not in (None, points.shape[1]):
        width = "D" if num_modes is None else num_modes
        raise ValueError(f"{name} must have one point per row, shape (N, {width}); got shape {tuple(np.shape(x))}.")
    if not all_finite(points):
        rows = describe_rows((~torch.isfinite(points)).any(1).nonzero()[:, 0])
        raise ValueError(f"{name} must be finite; got NaN or infinity in {rows}. Drop or correct those rows.")
    return points


def shaped_gradients(gradients: Tensor, count: int, num_outputs: int, num_modes: int) -> Tensor:
    """As count x outputs x D. There may be fewer outputs than the values have, which are then the first ones."""
    shape = tuple(gradients.shape)
    if shape == (count, num_modes) or (shape == (count * num_modes,) and 1 in (count, num_modes)):
        return gradients.reshape(count, 1, num_modes)
    if len(shape) == 3 and shape[::2] == (count, num_modes) and 1 <= shape[1] <= num_outputs:
        return gradients
    several = f", or ({count}, j, {num_modes}) for the first j of the {num_outputs} outputs" * (num_outputs > 1)
    advice = " It seems to be transposed." * (shape == (num_modes, count))
    raise ValueError(
        f"gradients must have one row per value and one column per input, shape ({count}, {num_modes}){several}; got "
        f"shape {shape}.{advice} Mark a missing derivative with NaN."
    )


def all_finite(values: Tensor) -> bool:
    """The same as `values.isfinite().all()`, in a tenth of its time."""
    return math.isfinite(values.detach().sum()) or bool(values.isfinite().all())


def describe_rows(rows: Any, most: int = 8) -> str:
    """Row numbers for an error message."""
    shown = ", ".join(str(int(row)) for row in rows[:most])
    rest = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return f"row{'s' if len(rows) > 1 else ''} {shown}{rest}"
