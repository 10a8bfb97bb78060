"""The observed rows of a data set, checked and put into the grid's order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64, describe_rows, shaped_gradients


@dataclass(frozen=True)
class Observations:
    """Rows with at least one value: those on the grid in its order, then the extra ones. Never changed in place.

    An index that would be 0, 1, 2, ... is None, so that complete data in the grid's order costs only its values.
    """

    num_points: int  # of the grid
    values: Tensor  # rows x outputs; NaN where a row lacks an output
    noise: Tensor | None  # rows x outputs, perhaps as an expanded view
    extra_x: Tensor
    positions: np.ndarray | None  # in the grid's order, or -1; None if each point has one row and no row is extra
    given_rows: np.ndarray | None  # each row's number in what the user passed
    given_count: int
    gradients: Tensor | None = None  # rows x the first few outputs x D; NaN where a row lacks a slope

    @classmethod
    def of(
        cls, num_points: int, positions: np.ndarray | None, values: Tensor, extra_x: Tensor, noise: Any, gradients: Any
    ) -> "Observations":
        """From rows in any order. Nothing that is kept shares memory with the arguments."""
        is_observed = ~values.isnan().numpy()
        if not is_observed.any():
            require_every_output(values)
        variances = None if noise is None else checked_noise(noise, is_observed)
        slopes = None if gradients is None else checked_gradients(gradients, values, extra_x.shape[1])
        given = cls(num_points, values, variances, extra_x, positions, None, len(values), slopes)
        has_value = is_observed.any(1)
        if positions is None and has_value.all():
            return replace(given, values=values.clone(memory_format=torch.contiguous_format))
        rows = np.flatnonzero(has_value)
        if positions is not None:
            rows = rows[np.argsort(np.where(positions < 0, num_points, positions)[rows], kind="stable")]
        return given._subset(rows)

    def __len__(self) -> int:
        return len(self.values)

    def output(self, index: int) -> "Observations":
        """The rows that have this output, with it alone."""
        noise = None if self.noise is None else self.noise[:, index, None]
        index %= self.values.shape[1]
        slopes = None if self.gradients is None else self.gradients[:, index : index + 1]
        slopes = None if slopes is None or slopes.isnan().all() else slopes
        column = replace(self, values=self.values[:, index, None].contiguous(), noise=noise, gradients=slopes)
        is_observed = ~column.values[:, 0].isnan().numpy()
        if not is_observed.any():
            raise ValueError(f"Output {index} has no observed value. Model the others singly, as in data.output(0).")
        return column if is_observed.all() else column._subset(np.flatnonzero(is_observed))

    def with_noise(self, noise: Any) -> "Observations":
        """With a known noise, whose rows may be those given at first or those kept, if that cannot be mistaken."""
        variances = as_float64(noise, "noise").detach()
        is_per_row = variances.dim() > 0 and len(variances) > 1 and len(variances) in (len(self), self.given_count)
        if is_per_row and self.given_rows is not None:
            if (np.diff(self.given_rows) < 0).any():
                raise ValueError(
                    "Got a noise per row, but the data's rows were put into the grid's order, so it is unclear which "
                    "order the noise is in. Pass it with the rows: IncompleteGridData.from_points(x, y, noise)."
                )
            variances = variances[self.given_rows] if len(variances) == self.given_count else variances
        return replace(self, noise=checked_noise(variances, ~self.values.isnan().numpy()))

    def renumbered(self, given_rows: np.ndarray, given_count: int) -> "Observations":
        """The same rows, as if they had been passed in at these places among `given_count`."""
        is_numbering = given_rows.dtype.kind == "i" and given_rows.shape == (len(self),)
        if not is_numbering or len(np.unique(given_rows[(given_rows >= 0) & (given_rows < given_count)])) < len(self):
            raise ValueError(f"Expected {len(self):,} distinct row numbers below {given_count:,}.")
        numbers = None if _counts_up_to(given_rows, given_count) else given_rows.astype(np.int64)
        return replace(self, given_rows=numbers, given_count=given_count)

    def grid_positions(self) -> np.ndarray:
        """The positions of the rows that are on the grid."""
        return np.arange(len(self)) if self.positions is None else self.positions[: len(self) - len(self.extra_x)]

    def point_means(self) -> Tensor:
        """Points x outputs: NaN where missing, and repeats averaged by precision."""
        if self.positions is None:
            return self.values.clone()
        means = self.values.new_full((self.num_points, self.values.shape[1]), torch.nan)
        for index in np.flatnonzero(~self.values.isnan().all(0).numpy()).tolist():
            means[:, index] = self.output(index)._means()
        return means

    def _means(self) -> Tensor:
        positions = self.grid_positions()
        values = self.values.numpy()[: len(positions), 0]
        weights = np.ones(len(positions))
        if self.noise is not None:
            # Relative to a point's most precise row, so that a noise of zero wins instead of dividing.
            noise = self.noise.numpy()[: len(positions), 0]
            least = np.full(self.num_points, np.inf)
            np.minimum.at(least, positions, noise)
            np.divide(least[positions], noise, out=weights, where=noise > 0)
        totals = np.bincount(positions, weights * values, self.num_points)
        with np.errstate(invalid="ignore"):
            return torch.from_numpy(totals / np.bincount(positions, weights, self.num_points))

    def _subset(self, rows: np.ndarray) -> "Observations":
        """A copy of these rows, among which the extra ones come last and keep their order."""
        positions = rows if self.positions is None else self.positions[rows]
        extra_rows = np.zeros(0, np.int64) if self.positions is None else np.flatnonzero(self.positions < 0)
        given_rows = rows if self.given_rows is None else self.given_rows[rows]
        return replace(
            self,
            values=self.values[rows],
            noise=None if self.noise is None else self.noise[rows],
            gradients=None if self.gradients is None else self.gradients[rows],
            extra_x=self.extra_x[np.searchsorted(extra_rows, rows[positions < 0])],
            positions=None if _counts_up_to(positions, self.num_points) else positions,
            given_rows=None if _counts_up_to(given_rows, self.given_count) else given_rows,
        )


def checked_values(y: Any, count: int, each: str, advice: str) -> Tensor:
    """`y` as count x outputs. It may share memory with `y`."""
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(np.float64), np.nan)
    values = as_float64(y, "y").detach()
    if values.dim() not in (1, 2) or len(values) != count or values.shape[1:] == (0,):
        raise ValueError(
            f"y must hold one value per {each}, shape ({count},), or ({count}, k) for k outputs; got shape "
            f"{tuple(values.shape)}. {advice}"
        )
    values = values[:, None] if values.dim() == 1 else values
    is_infinite = np.isinf(values.numpy())
    if is_infinite.any():
        rows = describe_rows(np.flatnonzero(is_infinite.any(1)))
        raise ValueError(
            f"y must be finite, or NaN where it is missing; got infinity in {rows}. Replace failed values with NaN."
        )
    return values


def checked_gradients(gradients: Any, values: Tensor, num_modes: int) -> Tensor | None:
    """A copy as rows x outputs x D, without those whose value is missing. None if that leaves none."""
    if isinstance(gradients, np.ma.MaskedArray):
        gradients = np.ma.filled(gradients.astype(np.float64), np.nan)
    slopes = shaped_gradients(as_float64(gradients, "gradients").detach(), len(values), values.shape[1], num_modes)
    slopes = slopes.masked_fill(values[:, : slopes.shape[1], None].isnan(), torch.nan)
    if slopes.isinf().any():
        rows = describe_rows(slopes.isinf().flatten(1).any(1).nonzero()[:, 0])
        raise ValueError(
            f"gradients must be finite, or NaN where they are missing; got infinity in {rows}. Replace failed "
            "gradients with NaN, which keeps the values."
        )
    return None if slopes.isnan().all() else slopes


def checked_noise(noise: Any, is_observed: np.ndarray) -> Tensor:
    """A copy of `noise`, expanded to the rows x outputs of `is_observed`."""
    count, num_outputs = is_observed.shape
    variances = as_float64(noise, "noise").detach()
    if variances.shape == (count,):
        variances = variances[:, None]
    if variances.shape not in ((), (1,), (count, 1), (count, num_outputs), (num_outputs,), (1, num_outputs)):
        several = f", one per row ({count:,}), one per output ({num_outputs})" if num_outputs > 1 else ""
        raise ValueError(
            f"noise must be one variance{several}, or one per value of y ({is_observed.size:,}); got shape "
            f"{tuple(variances.shape)}."
        )
    is_bad = is_observed & ~(variances.isfinite() & (variances >= 0)).numpy()
    variances = variances.clone().expand(count, num_outputs)
    if is_bad.any():
        raise ValueError(
            f"noise is a variance, so it must be finite and not negative; got {variances.numpy()[is_bad][0]:g} "
            f"({describe_rows(np.flatnonzero(is_bad.any(1)))}). To leave a row out, set its y to NaN."
        )
    return variances


def require_every_output(values: Tensor) -> None:
    """Of a user's table. An output that a design only carries may have failed at every point."""
    empty = np.flatnonzero(values.isnan().all(0).numpy())
    if len(empty):
        name = "y" if values.shape[1] == 1 else f"Output {empty[0]} of y"
        raise ValueError(f"{name} must hold at least one observed value; got {len(values):,} values, all NaN.")


def _counts_up_to(numbers: np.ndarray, count: int) -> bool:
    """Whether `numbers` is 0, 1, ..., count - 1, given that none is larger."""
    return len(numbers) == count and numbers[0] == 0 and bool((numbers[1:] > numbers[:-1]).all())
