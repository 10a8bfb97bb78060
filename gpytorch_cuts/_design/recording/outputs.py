"""What one run of the function gives: the outputs that steer the design, any that it only carries, and gradients."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._arrays import as_float64, describe_rows
from ..._sampling.gradients import MARK, checked_switch, packed, unpacked


class Outputs:
    """Reads the rows in which a log and a checkpoint hold the results. Every row starts with the outputs.

    Attributes:
        scales: {each output that steers: the unit of its error}.
    """

    def __init__(self, steer: Any, has_gradients: bool, num_modes: int) -> None:
        self.has_gradients = checked_switch(has_gradients)
        self.scales = _checked_scales(steer)
        self._is_single = steer is None
        self._num_modes = num_modes
        #: What a run tells of one output: in all, and along one mode.
        self.numbers_per_point = 1 + num_modes * self.has_gradients
        self.numbers_per_node = 1 + self.has_gradients
        #: It ends the fingerprint of a checkpoint with such rows.
        self.mark = MARK * self.has_gradients

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """n x k outputs, and n x j x D gradients of the first j."""
        return unpacked(rows, self._num_modes) if self.has_gradients else (rows, None)

    def needed(self, rows: np.ndarray) -> np.ndarray:
        """The columns without which a run has failed. One that they lack is an error, unless all runs have failed."""
        values = self.split(rows)[0]
        if not np.isfinite(values).any():
            return values
        if self._is_single and values.shape[1] > 1:
            raise ValueError(
                f"Got {values.shape[1]} values per point, and a design follows one unless it is told which. Pass "
                "steer=0 to AdaptiveDesign to follow the first and keep the others, or a list of several to follow."
            )
        if max(self.scales) >= values.shape[1]:
            raise ValueError(
                f"steer names output {max(self.scales)}, but there are {values.shape[1]} per point, numbered from 0."
            )
        return values[:, list(self.scales)]

    def told(self, y: Any, gradients: Any, count: int) -> np.ndarray:
        """The rows for what a user tells. They are NaN where a steering output is not finite."""
        values = as_float64(y, "y").detach().numpy()
        is_one_row = count == 1 and values.ndim < 2 and (values.size == 1 or not self._is_single)
        is_table = values.ndim == 2 and values.shape[1] > 0 and (values.shape[1] == 1 or not self._is_single)
        if not (is_one_row or ((values.ndim == 1 or is_table) and len(values) == count)):
            several = "To tell several outputs, make the design with steer=." if self._is_single else "Or N x k."
            raise ValueError(
                f"y must hold one value per row of x, shape ({count},); got shape {values.shape}. {several} Nothing "
                "was recorded."
            )
        rows = values.reshape(count, values.size // count if count else 1)
        if gradients is not None or (self.has_gradients and np.isfinite(rows).any()):
            rows = self._with_gradients(rows, gradients)
        return np.where(np.isfinite(rows) & np.isfinite(self.needed(rows)).all(1, keepdims=True), rows, np.nan)

    def reordered(self, rows: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The rows at the images of their points under a symmetry. What does not steer is unknown there."""
        has_worked, rows = np.isfinite(rows).any(1), rows.copy()
        if has_worked.any():
            values, gradients = self.split(rows[has_worked])
            factors = np.where(np.isin(np.arange(values.shape[1]), list(self.scales)), 1.0, np.nan)
            if gradients is None:
                rows[has_worked] = values * factors
            else:
                gradients = gradients[..., order] * factors[: gradients.shape[1], None]
                rows[has_worked] = packed(values * factors, gradients, self._num_modes)
        return rows

    def _with_gradients(self, values: np.ndarray, gradients: Any) -> np.ndarray:
        if not self.has_gradients:
            raise ValueError(
                "Got gradients, but the design takes none. Make it with gradients=True. Nothing was recorded."
            )
        if gradients is None:
            raise ValueError(
                "This design takes gradients, and got none. Pass gradients=, with NaN for any that are missing. "
                "Nothing was recorded."
            )
        rows = packed(values, gradients, self._num_modes)
        infinite = np.flatnonzero(np.isinf(rows[:, values.shape[1] :]).any(1) & np.isfinite(values).all(1))
        if len(infinite):
            raise ValueError(
                f"gradients must be finite, or NaN where they are missing; got infinity in {describe_rows(infinite)}. "
                "Replace those with NaN, which keeps the values. Nothing was recorded."
            )
        return rows


def _checked_scales(steer: Any) -> dict[int, float]:
    if isinstance(steer, Mapping):
        scales = dict(steer)
    else:
        scales = dict.fromkeys(steer if isinstance(steer, Iterable) else [0 if steer is None else steer], 1.0)
    are_outputs = all(isinstance(output, int | np.integer) and output >= 0 for output in scales)
    if not (
        scales
        and are_outputs
        and all(isinstance(one, numbers.Real) and 0 < float(one) < np.inf for one in scales.values())
    ):
        raise ValueError(
            f"steer must be an output's number from 0, a list of those, or {{number: a positive scale}}; got {steer!r}."
        )
    return {int(output): float(scale) for output, scale in scales.items()}
