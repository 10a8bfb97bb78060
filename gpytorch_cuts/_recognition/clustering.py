"""Reducing each column of coordinates to its distinct values, with rounding errors merged."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._grid.grid import NODE_TOLERANCE
from .._grid.rounding import FLOAT32_EPS, largest_rounding, node_tolerance, rounding_error

#: A gap of more than this share of a mode's range is never a rounding error, however coarse the format.
LARGEST_ROUNDING_SHARE = 0.02
#: More close pairs of values than this are noise rather than a few nodes in a few formats.
_MOST_ROUNDINGS = 1000
#: A real node has twins in at least this share of its rows, and is at most this many times rarer than is typical.
_TWIN_SHARE = 0.3
_RARITY = 20
#: A cluster stands clear of its neighbours if they are this many of its widths away, and this share of the range.
_CLEAR_WIDTHS = 100
_CLEAR_SHARE = 0.002


@dataclass(frozen=True)
class Column:
    """One mode's coordinates: row i holds values[codes[i]]."""

    values: np.ndarray  # ascending
    codes: np.ndarray
    is_merged: bool = False  # whether any value stands for several that differ


def scramble(mode: int | np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each (mode, code). Sums of these identify rows, and lose a column by one subtraction."""
    bits = codes.astype(np.uint64) + ((np.atleast_1d(mode).astype(np.uint64) + np.uint64(1)) << np.uint64(40))
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(31)
    return bits


def column_hashes(mode: int, column: Column) -> np.ndarray:
    """The column's term in each row's hash."""
    return scramble(mode, np.arange(len(column.values)))[column.codes]


def row_hashes(columns: list[Column]) -> np.ndarray:
    """Equal for rows that hold the same point."""
    hashes = np.zeros(len(columns[0].codes), np.uint64)
    for mode, column in enumerate(columns):
        hashes += column_hashes(mode, column)
    return hashes


def is_repeated(keys: np.ndarray) -> np.ndarray:
    """Whether each key occurs more than once."""
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[inverse] > 1


def find_sorted(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each of `wanted` among the ascending `keys`, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)


def cluster_columns(x: np.ndarray, tolerance: np.ndarray) -> Iterator[Column]:
    """Each column in turn, with values merged that lie within the mode's tolerance or a format's rounding."""
    for mode in range(x.shape[1]):
        coordinates = x[:, mode] + 0.0
        values = _Values(coordinates, tolerance[mode])
        yield values.column(values.loosely_joined(), coordinates)


def column_tolerances(x: np.ndarray) -> np.ndarray:
    """The distance within which coordinates of each mode are taken for one node."""
    return node_tolerance(x.min(0), x.max(0), NODE_TOLERANCE)


def could_be_rounding(values: np.ndarray) -> np.ndarray:
    """Per gap between ascending values, whether some format rounds by that much."""
    return np.diff(values) <= np.minimum(
        largest_rounding(values[1:]), LARGEST_ROUNDING_SHARE * (values[-1] - values[0])
    )


def split_real_gaps(x: np.ndarray, tolerance: np.ndarray, columns: list[Column]) -> list[Column]:
    """Undo the merging of nodes that are close but distinct, as on a logarithmic scale.

    Rounding errors differ from row to row, whereas two real nodes give *twins*: rows that differ in nothing else.
    """
    merged = [mode for mode, column in enumerate(columns) if column.is_merged]
    if not merged:
        return columns
    hashes = row_hashes(columns)
    rows = np.flatnonzero(is_repeated(hashes))
    if not len(rows):
        return columns
    values = {mode: _Values(x[:, mode] + 0.0, tolerance[mode]) for mode in merged}
    loose = {mode: values[mode].loosely_joined() for mode in merged}
    joined = {mode: loose[mode].copy() for mode in merged}
    # The second resolution finds real gaps among values that carry rounding errors as well.
    for precision in (0.0, 4 * FLOAT32_EPS):
        tight = {mode: values[mode].tightly_joined(precision) & loose[mode] for mode in merged}
        parts = {mode: values[mode].column(tight[mode], x[rows, mode]) for mode in merged}
        points = hashes[rows] + sum(column_hashes(len(columns) + mode, parts[mode]) for mode in merged)
        _, firsts, repeats = np.unique(points, return_index=True, return_counts=True)
        for mode, part in parts.items():
            has_twin = is_repeated((points - column_hashes(len(columns) + mode, part))[firsts])
            if has_twin.any():
                twins = part.codes[firsts[has_twin]]
                is_real = values[mode].is_real(loose[mode], tight[mode], twins, repeats[has_twin])
                joined[mode] &= tight[mode] | ~(is_real[1:] | is_real[:-1])
    return [
        values[mode].column(joined[mode], x[:, mode])
        if mode in joined and (joined[mode] != loose[mode]).any()
        else column
        for mode, column in enumerate(columns)
    ]


def _labels(joined: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(~joined)])


def _starts(joined: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.concatenate([[True], ~joined]))


class _Values:
    """A column's exactly distinct values. A clustering is a mask, `joined`, over the gaps between them."""

    def __init__(self, coordinates: np.ndarray, tolerance: float) -> None:
        self.values, self.counts = np.unique(coordinates, return_counts=True)
        self.gaps = np.diff(self.values)
        self.range = self.values[-1] - self.values[0]
        self.tolerance = tolerance
        #: Per gap, whether the value on one side may be, or evidently is, a rounding of that on the other.
        self.is_rounding = np.zeros(len(self.gaps), bool)
        self.is_evident_rounding = self.is_rounding.copy()
        #: The counts, with rounded values voting for the exact ones beside them.
        self.votes = self.counts.copy()
        near = np.flatnonzero(could_be_rounding(self.values))
        if len(near) > _MOST_ROUNDINGS:  # noise that differs in every row has no format worth finding
            near = near[(np.minimum(self.counts[near], self.counts[near + 1]) > 1) | (self.gaps[near] > tolerance)]
        if len(near):
            self._find_roundings(near)

    def _find_roundings(self, near: np.ndarray) -> None:
        gaps = self.gaps[near]
        sides = self.values[[near, near + 1]]
        errors = rounding_error(sides)
        self.is_rounding[near] = gaps <= errors.max(0)
        # Two values in the same format are not roundings of each other.
        evident = (gaps <= rounding_error(sides, evident=True).max(0)) & (gaps <= np.ptp(errors, axis=0))
        if 2 * evident.sum() >= len(near):  # then the few that happen to end in zeros are roundings too
            evident |= (gaps <= np.ptp(errors, axis=0)) & (gaps <= 1e-5 * np.abs(sides[0]))
        self.is_evident_rounding[near] = evident
        rounded = near + errors.argmax(0)
        exact = near + 1 - errors.argmax(0)
        defers = self.is_rounding[near] & (evident | (gaps > self.tolerance))
        defers &= 4 * self.counts[exact] >= self.counts[rounded]
        self.votes[exact[defers]] += self.counts[rounded[defers]]
        self.votes[rounded[defers]] = 1

    def tightly_joined(self, precision: float) -> np.ndarray:
        """Gaps that are surely rounding errors, or within `precision` relative to the values."""
        noise = np.maximum(max(precision, 2e-15) * np.abs(self.values[1:]), 2e-12 * self.range)
        return (self.gaps <= noise) | self.is_evident_rounding

    def loosely_joined(self) -> np.ndarray:
        """Gaps that may be rounding errors."""
        joined = self.gaps <= self.tolerance
        if self._widths(joined).max() > 2 * self.tolerance:
            # Off-grid coordinates can form a chain of small gaps, which must not carry a node away.
            is_far = np.abs(self.values - self._centres(joined)[_labels(joined)]) > 2 * self.tolerance
            joined &= ~(is_far[1:] | is_far[:-1]) | self.tightly_joined(4 * FLOAT32_EPS)
        return joined | self.is_rounding

    def is_real(self, loose: np.ndarray, tight: np.ndarray, twins: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """Per value, whether its tight cluster is a node, given the tight cluster and repeats of each twin point."""
        labels = _labels(tight)
        counts = np.bincount(labels, self.counts)
        totals = np.sort(np.bincount(_labels(loose), self.counts))
        is_real = np.bincount(twins, repeats, len(counts)) >= _TWIN_SHARE * counts
        if len(totals) > 1:
            is_real &= _RARITY * counts >= totals[(len(totals) - 1) // 2]
        # One or two twins may be repeated calculations, so they count only where nodes crowd together.
        is_real &= (np.bincount(twins, minlength=len(counts)) > 2) | (np.bincount(labels, self._is_crowded(loose)) > 0)
        return is_real[labels]

    def _is_crowded(self, joined: np.ndarray) -> np.ndarray:
        """Per value, whether its cluster is not clearly apart from all others."""
        widths = self._widths(joined)
        gaps = np.concatenate([[self.range], self.gaps[~joined], [self.range]])
        return (np.minimum(gaps[1:], gaps[:-1]) < np.maximum(_CLEAR_WIDTHS * widths, _CLEAR_SHARE * self.range))[
            _labels(joined)
        ]

    def _widths(self, joined: np.ndarray) -> np.ndarray:
        starts = _starts(joined)
        return self.values[np.roll(starts, -1) - 1] - self.values[starts]

    def _centres(self, joined: np.ndarray) -> np.ndarray:
        """Per cluster, the value that stands out as most frequent, else the median: always a value in the data."""
        if not joined.any():
            return self.values
        starts = _starts(joined)
        totals = np.add.reduceat(self.votes, starts)
        most = np.maximum.reduceat(self.votes, starts)
        median = np.searchsorted(np.cumsum(self.votes), np.cumsum(totals) - totals / 2)
        peaks = np.flatnonzero(self.votes == np.repeat(most, np.diff(starts, append=len(self.votes))))
        frequent = peaks[np.searchsorted(peaks, starts)]
        stands_out = (most > self.votes[median]) & ((10 * most >= totals) | (most >= 8 * self.votes[median]))
        return self.values[np.where(stands_out, frequent, median)]

    def column(self, joined: np.ndarray, coordinates: np.ndarray) -> Column:
        """The coordinates, coded by cluster."""
        edges = self.values[1:][~joined]
        codes = np.searchsorted(edges, coordinates, "right").astype(np.min_scalar_type(len(edges)))
        return Column(self._centres(joined), codes, bool(joined.any()))
