"""Recognising an incomplete grid in rows of coordinates."""

import itertools
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64, as_points, describe_rows
from .clustering import (
    Column,
    cluster_columns,
    column_hashes,
    column_tolerances,
    is_repeated,
    row_hashes,
    scramble,
    split_real_gaps,
)
from .grid import IncompleteGrid
from .location import locate
from .rounding import largest_rounding
from .structure import Displacements, Structure

__all__ = ["MAX_EXTRA_POINTS", "NotAGridError", "locate", "recognise"]

#: The most rows that may lie off the grid. They are solved for densely.
MAX_EXTRA_POINTS = 5000
_MAX_EXTRA_PER_GRID_ROW = 4
_MIN_FILL = 0.4
_SAMPLE_ROWS = 1024
# Above this many points, extra and absent rows can hardly hide the reference, and a search for it is slow.
_SEARCH_LIMIT = 50_000
# (node_share, keep_sparse_cuts), each tried only if those before it fail.
_RULES = ((0.05, False), (0.0, True), (0.6, False))
_ADVICE = (
    "If the rows are meant to be a grid, round the coordinates to their nodes, or state the grid: "
    "IncompleteGridData.from_points(x, y, grid=grid). Scattered data needs a dense or variational GP, in which "
    "CutsAdditiveKernel is an ordinary kernel."
)


class NotAGridError(ValueError):
    """The rows do not form an incomplete grid, even allowing for absent and extra rows."""


def recognise(x: Any, max_order: int | None = None, reference: Any = None) -> tuple[IncompleteGrid, np.ndarray]:
    """The grid that the rows of `x` fill, and each row's position in it (-1 for an extra row).

    Args:
        x: N x D coordinates, in any order. Rows may be absent, repeated or off the grid.
        max_order: complete the family of cuts up to this order, if that leaves it at least half full.
        reference: the reference coordinate, for all modes or one per mode. Inferred by default.
    """
    if max_order is not None and (not isinstance(max_order, numbers.Integral) or max_order < 0):
        raise ValueError(f"max_order must be a whole number, 0 or more, or None; got {max_order!r}.")
    points = as_points(x).detach()
    if len(points) < 2 or not points.shape[1]:
        raise NotAGridError(f"A grid needs at least two points; got x of shape {tuple(points.shape)}. Add rows.")
    _screen_sample(points.numpy())
    columns = _columns(points.numpy())
    hashes, firsts, point_of = np.unique(row_hashes(columns), return_index=True, return_inverse=True)
    if len(hashes) < 2:
        raise NotAGridError(f"A grid needs at least two points; all {len(points):,} rows hold the same one. Add rows.")
    search = _Search([Column(column.values, column.codes[firsts]) for column in columns], point_of)
    codes = search.most_frequent() if reference is None else _reference_codes(columns, reference)
    if len(hashes) > _SEARCH_LIMIT and not search.has_neighbours(hashes, codes):
        raise search.refusal(codes, "hardly any two rows differ in one coordinate only")
    structure = search.best(codes, is_fixed=reference is not None)
    grid = _build(columns, structure, max_order, keep_reference=reference is not None)
    positions = locate(grid, x if isinstance(x, Tensor) and x.shape == points.shape else points)
    extra = np.flatnonzero(positions < 0)
    if len(extra) > _max_extra(len(points)):
        cause = f"coordinates run into each other, so that their nodes are ambiguous, in {describe_rows(extra)}"
        raise search.refusal(codes, cause)
    return grid, positions


def _max_extra(num_rows: int) -> int:
    return min(MAX_EXTRA_POINTS, num_rows * _MAX_EXTRA_PER_GRID_ROW // (_MAX_EXTRA_PER_GRID_ROW + 1))


def _refusal(num_rows: int, cause: str, sizes: np.ndarray, level: int) -> NotAGridError:
    """`sizes` and `level` describe the grid that would hold every row."""
    logs = np.log(sizes[sizes > 0])
    if level >= len(logs):
        log_size = np.log1p(sizes).sum()
    else:
        by_order = np.concatenate([[0.0], np.full(level, -np.inf)])
        for log in logs:
            by_order[1:] = np.logaddexp(by_order[1:], by_order[:-1] + log)
        log_size = np.logaddexp.reduce(by_order)
    size = f"{math.exp(log_size):,.0f}" if log_size < 27 else f"1e{log_size / math.log(10):.0f}"
    return NotAGridError(
        f"The {num_rows:,} rows of x do not form an incomplete grid: {cause}. A grid through all of them would need "
        f"about {size} points (up to {int(sizes.max()) + 1:,} nodes per mode, cut level {level}). {_ADVICE}"
    )


def _scattered(x: np.ndarray, distinct_share: np.ndarray) -> NotAGridError:
    cause = "they are scattered, with too few coordinates shared between rows"
    sizes = np.maximum(np.rint(distinct_share * len(x)) - 1, 0)
    return _refusal(len(x), cause, sizes, int(np.count_nonzero(sizes)))


def _screen_sample(x: np.ndarray) -> None:
    """Refuse plainly scattered rows at once: a grid's row shares all coordinates, or all but one, with other rows."""
    sample = x if len(x) <= _SAMPLE_ROWS else x[np.random.default_rng(0).choice(len(x), _SAMPLE_ROWS, replace=False)]
    order = np.argsort(sample.T, axis=1)
    is_gap = np.diff(np.take_along_axis(sample.T, order, axis=1)) > column_tolerances(sample)[:, None]
    edges = np.pad(is_gap, ((0, 0), (1, 1)), constant_values=True)
    unshared = np.bincount(order[edges[:, 1:] & edges[:, :-1]], minlength=len(sample))
    if np.mean(unshared <= 1) < 0.1:
        raise _scattered(x, np.where(is_gap.any(1), (is_gap.sum(1) + 1) / len(sample), 0))


def _columns(x: np.ndarray) -> list[Column]:
    tolerance = column_tolerances(x)
    columns: list[Column] = []
    unshared = np.zeros(len(x), np.int32)
    for column in cluster_columns(x, tolerance):
        columns.append(column)
        is_single = np.bincount(column.codes) == 1
        if is_single.any():
            unshared += is_single[column.codes]
            if np.count_nonzero(unshared > 1) > _max_extra(len(x)):
                share = np.mean([len(seen.values) for seen in columns]) / len(x)
                raise _scattered(x, np.full(x.shape[1], share))
    return split_real_gaps(x, tolerance, columns)


def _reference_codes(columns: list[Column], reference: Any) -> np.ndarray:
    wanted = as_float64(reference, "reference").detach().numpy()
    if wanted.shape not in ((), (len(columns),)) or not np.isfinite(wanted).all():
        raise ValueError(f"reference must be a finite number or one per mode ({len(columns)}); got {wanted.tolist()}.")
    wanted = np.broadcast_to(wanted, len(columns))
    codes = np.array([np.abs(column.values - value).argmin() for column, value in zip(columns, wanted, strict=True)])
    tolerance = column_tolerances(np.array([column.values[[0, -1]] for column in columns]).T)
    for mode, (column, value) in enumerate(zip(columns, wanted, strict=True)):
        nearest = column.values[codes[mode]]
        rounding = min(float(largest_rounding(value)), 0.02 * np.ptp(column.values))
        if abs(nearest - value) > max(tolerance[mode], rounding):
            raise ValueError(
                f"The reference of mode {mode}, {value:g}, is in no row of x (the nearest coordinate is {nearest:g}). "
                "Pass the right reference, or leave it out to have it inferred."
            )
    return codes


class _Search:
    """The search for the reference, nodes and cuts that explain the distinct rows best."""

    def __init__(self, columns: list[Column], point_of: np.ndarray) -> None:
        self.columns = columns
        self.point_of = point_of  # per row of x, its distinct row
        self.repeats = np.bincount(point_of)
        self.counts = [np.bincount(column.codes) for column in columns]
        self.max_extra = _max_extra(len(point_of))
        self.nearest_miss: Structure | None = None

    def most_frequent(self) -> np.ndarray:
        """No node of a full grid is in more rows than the reference."""
        return np.array([counts.argmax() for counts in self.counts])

    def has_neighbours(self, hashes: np.ndarray, reference: np.ndarray) -> bool:
        """Whether a sample of rows, moved along a displaced mode, lands on other rows as often as on a grid."""
        rng = np.random.default_rng(0)
        rows = rng.integers(len(hashes), size=256)
        found = []
        for mode, (column, code) in enumerate(zip(self.columns, reference, strict=True)):
            moved = rows[column.codes[rows] != code]
            displaced = column.codes[column.codes != code]
            targets = np.where(rng.random(len(moved)) < 0.5, code, rng.choice(displaced, len(moved)))
            wanted = hashes[moved] - scramble(mode, column.codes[moved]) + scramble(mode, targets)
            hits = hashes[np.searchsorted(hashes, wanted) % len(hashes)] == wanted
            found.append(hits[targets != column.codes[moved]])
        return bool(np.concatenate(found).mean() >= _MIN_FILL / 2)

    def best(self, reference: np.ndarray, is_fixed: bool) -> Structure:
        """The cheapest admissible structure, starting from this reference."""
        for rule in _RULES:
            best = self._fit(reference, rule)
            if not is_fixed and (best is None or best.cost):
                best = self._improve(best, reference, rule)
            if best is not None:
                return best
        raise self.refusal(reference, self._cause())

    def _improve(self, best: Structure | None, start: np.ndarray, rule: tuple[float, bool]) -> Structure | None:
        """Absent and extra rows blur the frequencies, so try other plausible references."""
        is_small = len(self.repeats) <= _SEARCH_LIMIT
        tallies = self._robust_counts() if is_small else [self.counts]
        rivals = [[np.flatnonzero(count >= 0.6 * count.max()) for count in counts] for counts in tallies]

        def references() -> Iterator[np.ndarray]:
            for counts, frequent in zip(tallies, rivals, strict=True):
                yield np.array([count.argmax() for count in counts])
                yield np.array([codes[len(codes) // 2] for codes in frequent])
            for mode, codes in enumerate(rivals[0] if is_small else []):
                for code in codes[np.argsort(-tallies[0][mode][codes])[:3]]:
                    if best is not None and best.cost:
                        yield np.where(np.arange(len(start)) == mode, code, best.reference)

        tried = {tuple(start)}
        for reference in itertools.takewhile(lambda _: len(tried) < 16, references()):
            if tuple(reference) not in tried:
                tried.add(tuple(reference))
                other = self._fit(reference, rule)
                if other is not None and (best is None or _is_better(other, best)):
                    best = other
        return best

    def _robust_counts(self) -> list[list[np.ndarray]]:
        """Frequencies among the rows least likely to be extra, by a strict test and by one that 1-D cuts pass.

        Those rows differ from some other row in one mode only; strictly, they also share every coordinate.
        """
        hashes = row_hashes(self.columns)
        is_linked, is_shared = np.zeros(len(hashes), bool), np.ones(len(hashes), bool)
        for mode, column in enumerate(self.columns):
            is_linked |= is_repeated(hashes - column_hashes(mode, column))
            is_shared &= (self.counts[mode] > 1)[column.codes]
        masks = [is_linked & is_shared, is_linked] if (is_linked & is_shared).any() else [is_linked]
        return [[np.bincount(column.codes, mask) for column in self.columns] for mask in masks]

    def _fit(self, reference: np.ndarray, rule: tuple[float, bool]) -> Structure | None:
        best = None
        for structure in Displacements(self.columns, reference).structures(2 * MAX_EXTRA_POINTS, *rule):
            if not self._fault(structure):
                best = structure if best is None or _is_better(structure, best) else best
            elif self.nearest_miss is None or structure.cost < self.nearest_miss.cost:
                self.nearest_miss = structure
        return best

    def _fault(self, structure: Structure) -> str:
        """Why the structure will not do, if it will not."""
        num_extra = int(self.repeats[~structure.on_grid].sum())
        if num_extra > self.max_extra or (num_extra and structure.num_filled < 4):
            rows = describe_rows(np.flatnonzero(~structure.on_grid[self.point_of]))
            return (
                f"the best grid found has {structure.num_points:,} points and leaves out {rows}, but at most "
                f"{MAX_EXTRA_POINTS:,} rows, and {_MAX_EXTRA_PER_GRID_ROW} per row on the grid, may be off it"
            )
        if structure.num_filled < _MIN_FILL * structure.num_points:
            return (
                f"they fill only {structure.num_filled:,} of the {structure.num_points:,} points of the best grid "
                f"found, where {_MIN_FILL:.0%} are needed"
            )
        return ""

    def _cause(self) -> str:
        cause = self._fault(self.nearest_miss) if self.nearest_miss else "too few of them lie in well-filled cuts"
        for mode, (column, counts) in enumerate(zip(self.columns, self.counts, strict=True)):
            common = np.flatnonzero(counts >= max(3, len(self.repeats) // 1000))
            gaps = np.diff(column.values[common])
            if len(gaps) > 1 and gaps.min() < 0.01 * gaps.mean():
                codes = column.codes[self.point_of]
                first, second = (
                    f"{column.values[code]:.10g} in {describe_rows(np.flatnonzero(codes == code), 3)}"
                    for code in common[gaps.argmin() :][:2]
                )
                return f"{cause}. Mode {mode} has {first} and {second}, which may or may not be one node"
        return cause

    def refusal(self, reference: np.ndarray, cause: str) -> NotAGridError:
        """The error for this cause."""
        orders = sum(column.codes != code for column, code in zip(self.columns, reference, strict=True))
        sizes = np.array([len(column.values) - 1 for column in self.columns])
        return _refusal(len(self.point_of), cause, sizes, int(np.max(orders)))


def _is_better(new: Structure, old: Structure) -> bool:
    # Any point along an axis fits a grid of level 1 for free, so cost flatters it. Filled planes are better
    # evidence, unless they hold only the corners that an optimiser runs into.
    if min(new.family.level, old.family.level) == 1 < max(new.family.level, old.family.level):
        higher = new if new.family.level > 1 else old
        if higher.sizes[higher.family.modes(2)].min(1).max() > 2:
            return higher is new
    return new.cost < old.cost


def _build(columns: list[Column], structure: Structure, max_order: int | None, keep_reference: bool) -> IncompleteGrid:
    family = structure.completed(max_order)
    reference = np.array([column.values[code] for column, code in zip(columns, structure.reference, strict=True)])
    nodes = [
        np.sort(np.append(column.values[codes], centre))
        for column, codes, centre in zip(columns, structure.nodes, reference, strict=True)
    ]
    if not keep_reference:
        # A mode that extends every cut gives the same points whichever node is its reference, and the middle one
        # lets the solver use mirror symmetry.
        modes = np.concatenate([family.modes(order).ravel() for order in range(family.level + 1)])
        for mode in np.flatnonzero(2 * np.bincount(modes) == len(family)):
            middle = nodes[mode][(len(nodes[mode]) - 1) // 2 : len(nodes[mode]) // 2 + 1]
            reference[mode] = middle[np.abs(middle).argmin()]
    return IncompleteGrid(nodes, torch.from_numpy(reference), cuts=family)
