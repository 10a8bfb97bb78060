"""The search for the reference, nodes and cuts that explain the rows best."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._arrays import describe_rows
from .clustering import (
    Column,
    column_hashes,
    find_sorted,
    is_repeated,
    row_hashes,
    scramble,
)
from .limits import MAX_EXTRA_PER_GRID_ROW, MAX_EXTRA_POINTS, MIN_FILL, NotAGridError, max_extra, refusal
from .structure import EXTRA_COST, Displacements, Proposal, Structure

# Above this many points, extra and absent rows can hardly hide the reference, and a search for it is slow.
_SEARCH_LIMIT = 50_000
# The search's effort is bounded in table entries and in references, not in seconds, so that it is reproducible.
_SEARCH_WORK = 4_000_000
_MOST_REFERENCES = 16
_RIVALS_PER_MODE = 3
# Absent rows can leave the true reference as little as this share of the commonest node's rows.
_RIVAL_SHARE = 0.6
# Enough to measure the share of rows that have neighbours to a few percent.
_PROBED_ROWS = 256
# (node_share, keep_sparse_cuts), each tried only if those before it fail.
_RULES = ((0.01, False), (0.0, True), (0.6, False))


class ReferenceSearch:
    """Proposes references for the distinct rows, and keeps the cheapest structure within the limits."""

    def __init__(self, columns: list[Column]) -> None:
        #: `point_of` gives each row of x its distinct row.
        self.hashes, firsts, self.point_of = np.unique(row_hashes(columns), return_index=True, return_inverse=True)
        self.columns = [Column(column.values, column.codes[firsts]) for column in columns]
        self.repeats = np.bincount(self.point_of)
        self.counts = [np.bincount(column.codes) for column in self.columns]
        self.max_extra = max_extra(len(self.point_of))
        self.nearest_miss: Structure | None = None
        self.work = 0

    def most_frequent(self) -> np.ndarray:
        """No node of a full grid is in more rows than the reference."""
        return np.array([counts.argmax() for counts in self.counts])

    def has_neighbours(self, reference: np.ndarray) -> bool:
        """Whether rows that differ in one mode only are as common as on a grid."""
        hashes = self.hashes
        if len(hashes) <= 4 * MAX_EXTRA_POINTS:
            return 2 * self.repeats[self._is_linked].sum() >= len(self.point_of) - self.max_extra
        # Move a sample of rows along their displaced modes, and see how often they land on other rows.
        rng = np.random.default_rng(0)
        rows = rng.integers(len(hashes), size=_PROBED_ROWS)
        found, tries = np.zeros((2, len(rows)))
        for mode, (column, code) in enumerate(zip(self.columns, reference, strict=True)):
            displaces = column.codes[rows] != code
            moved = rows[displaces]
            displaced = column.codes[column.codes != code]
            targets = np.where(rng.random(len(moved)) < 0.5, code, rng.choice(displaced, len(moved)))
            wanted = hashes[moved] - scramble(mode, column.codes[moved]) + scramble(mode, targets)
            hits = find_sorted(hashes, wanted) >= 0
            is_move = targets != column.codes[moved]
            tries[displaces] += is_move
            found[displaces] += is_move & hits
        return bool(np.mean(found[tries > 0] / tries[tries > 0]) >= MIN_FILL / 2)

    def best(self, reference: np.ndarray, is_fixed: bool) -> Structure | None:
        """The cheapest admissible cut grid, if any, starting from this reference."""
        for rule in _RULES:
            best = self._fit(reference, rule)
            if not is_fixed and (best is None or best.cost):
                best = self._improve(best, reference, rule)
            if best is not None:
                return best
            if self.work > 2 * _SEARCH_WORK:
                break
        return None

    def robust_references(self) -> list[np.ndarray]:
        """The most frequent nodes among the rows least likely to be extra, where extra rows could outvote them."""
        tallies = self._robust_counts if len(self.repeats) <= _SEARCH_LIMIT else []
        return [np.array([count.argmax() for count in counts]) for counts in tallies]

    def _improve(self, best: Structure | None, start: np.ndarray, rule: tuple[float, bool]) -> Structure | None:
        """Absent and extra rows blur the frequencies, so try other plausible references."""
        is_small = len(self.repeats) <= _SEARCH_LIMIT
        tallies = self._robust_counts if is_small else [self.counts]
        rivals = [[np.flatnonzero(count >= _RIVAL_SHARE * count.max()) for count in counts] for counts in tallies]

        def references() -> Iterator[np.ndarray]:
            for counts, frequent in zip(tallies, rivals, strict=True):
                yield np.array([count.argmax() for count in counts])
                yield np.array([codes[len(codes) // 2] for codes in frequent])
            for mode, codes in enumerate(rivals[0] if is_small else []):
                for code in codes[np.argsort(-tallies[0][mode][codes])[:_RIVALS_PER_MODE]]:
                    if best is not None and best.cost:
                        yield np.where(np.arange(len(start)) == mode, code, best.reference)

        tried = {tuple(start)}
        for reference in references():
            if len(tried) >= _MOST_REFERENCES or self.work >= _SEARCH_WORK:
                break
            if tuple(reference) not in tried:
                tried.add(tuple(reference))
                other = self._fit(reference, rule)
                if other is not None and (best is None or _is_better(other, best)):
                    best = other
        return best

    @cached_property
    def _is_linked(self) -> np.ndarray:
        """Whether each row differs from some other in one mode only."""
        is_linked = np.zeros(len(self.hashes), bool)
        for mode, column in enumerate(self.columns):
            is_linked |= is_repeated(self.hashes - column_hashes(mode, column))
        return is_linked

    @cached_property
    def _robust_counts(self) -> list[list[np.ndarray]]:
        """Frequencies among the rows least likely to be extra, by a strict test and by one that 1-D cuts pass.

        Those rows are linked; strictly, they also share every coordinate with some other row.
        """
        is_linked = self._is_linked
        is_shared = np.ones(len(self.hashes), bool)
        for counts, column in zip(self.counts, self.columns, strict=True):
            is_shared &= (counts > 1)[column.codes]
        masks = [is_linked & is_shared, is_linked] if (is_linked & is_shared).any() else [is_linked]
        return [[np.bincount(column.codes, mask) for column in self.columns] for mask in masks]

    def _fit(self, reference: np.ndarray, rule: tuple[float, bool]) -> Structure | None:
        best = None
        rows = Displacements(self.columns, reference)
        for level in reversed(rows.layers):
            # Twice the limit, so that a near miss can be reported with its rows.
            beyond = rows.rows_beyond(level)
            if beyond > 2 * MAX_EXTRA_POINTS or (best is not None and EXTRA_COST * beyond > best.cost):
                break
            structure = rows.structure(level, *rule)
            if structure is None:
                continue
            if not self.fault(structure):
                best = structure if best is None or _is_better(structure, best) else best
            elif self.nearest_miss is None or structure.cost < self.nearest_miss.cost:
                self.nearest_miss = structure
        self.work += rows.work
        return best

    def fault(self, structure: Proposal) -> str:
        """Why the structure will not do, if it will not."""
        num_extra = int(self.repeats[~structure.on_grid].sum())
        if num_extra > self.max_extra or (num_extra and structure.num_filled < 4):
            rows = describe_rows(np.flatnonzero(~structure.on_grid[self.point_of]))
            return (
                f"the best grid found has {structure.num_points:,} points and leaves out {rows}, but at most "
                f"{MAX_EXTRA_POINTS:,} rows, and {MAX_EXTRA_PER_GRID_ROW} per row on the grid, may be off it"
            )
        if structure.num_filled < MIN_FILL * structure.num_points:
            return (
                f"they fill only {structure.num_filled:,} of the {structure.num_points:,} points of the best grid "
                f"found, where {MIN_FILL:.0%} are needed"
            )
        return ""

    def cause(self) -> str:
        """Why no grid was found."""
        cause = self.fault(self.nearest_miss) if self.nearest_miss else "too few of them lie in well-filled cuts"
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
        return refusal(len(self.point_of), cause, sizes, int(np.max(orders)))


def _is_better(new: Structure, old: Structure) -> bool:
    # Any point along an axis fits a grid of level 1 for free, so cost flatters it. Filled planes are better
    # evidence, unless they hold only the corners that an optimiser runs into.
    if min(new.family.level, old.family.level) == 1 < max(new.family.level, old.family.level):
        higher = new if new.family.level > 1 else old
        if higher.sizes[higher.family.modes(2)].min(1).max() > 2:
            return higher is new
    return new.cost < old.cost
