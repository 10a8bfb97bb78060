"""One column of a frame, or one axis's coordinates, as numbers. It needs neither pandas nor xarray."""

import datetime
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import describe_rows
from .labels import Label, as_label, listed

_DATES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


class Column:
    """Its `values` are NaN or anything where it `is_missing`."""

    def __init__(self, name: Label, column: Any) -> None:
        self.name = name
        self.values = np.atleast_1d(np.asarray(column))
        self.is_missing = np.asarray(column.isna()) if hasattr(column, "isna") else self.values != self.values
        self._declared = getattr(getattr(column, "dtype", None), "categories", None)
        present = self.values[~self.is_missing]
        self._types = set(map(type, present)) if self.values.dtype == object else {self.values.dtype.type}

    def _has_only(self, *kinds: type) -> bool:
        return all(issubclass(own, kinds) for own in self._types)

    @property
    def is_category(self) -> bool:
        return self._declared is not None or (bool(self._types) and self._has_only(str, bool, np.bool_))

    def numbers(self) -> np.ndarray:
        """With NaN for those that are missing."""
        if any(issubclass(own, _DATES) or own.__name__ == "Period" for own in self._types):
            raise ValueError(
                f"Column {self.name!r} holds dates or times; expected numbers or categories. Convert it to numbers, "
                "such as days since the start, or split it into columns such as year and month."
            )
        if not self._has_only(numbers.Real, np.bool_):
            kinds = " and ".join(sorted(own.__name__.strip("_") for own in self._types))
            raise ValueError(
                f"Column {self.name!r} holds values of type {kinds}; expected real numbers. Convert it, as with "
                'pandas.to_numeric. If it is an input whose values are categories, say so with astype("category").'
            )
        result = np.full(len(self.values), np.nan)
        result[~self.is_missing] = self.values[~self.is_missing]
        return result

    def levels(self) -> tuple[Label, ...]:
        """Those that occur: in a categorical's own order, or else sorted."""
        present = set(map(as_label, self.values[~self.is_missing]))
        if self._declared is None:
            return tuple(sorted(present, key=str))
        return tuple(level for level in map(as_label, self._declared) if level in present)

    def coordinates(self, levels: Sequence[Label] | None) -> np.ndarray:
        """As an input: its numbers, or those of its levels."""
        result = self.numbers() if levels is None else self._codes(levels)
        if len(rows := np.flatnonzero(~np.isfinite(result))):
            raise ValueError(
                f"Column {self.name!r} is missing or infinite in {describe_rows(rows)}, counted from 0; expected a "
                "value for every input. Drop those rows, or fill them in."
            )
        return result

    def _codes(self, levels: Sequence[Label]) -> np.ndarray:
        codes = {level: float(code) for code, level in enumerate(levels)}
        present = list(map(as_label, self.values[~self.is_missing]))
        if unknown := [level for level in dict.fromkeys(present) if level not in codes]:
            raise ValueError(
                f"Column {self.name!r} holds {listed(unknown)}, which the data does not; expected one of "
                f"{listed(levels)}. Check the spelling, or add rows of that category and fit again."
            )
        result = np.full(len(self.values), np.nan)
        result[~self.is_missing] = [codes[level] for level in present]
        return result
