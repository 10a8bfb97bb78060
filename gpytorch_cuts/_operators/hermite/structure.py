"""Which numbers of a grid with gradients meet in which equations. None of it depends on the kernel.

Once the other modes are in Newton's basis, each slope along a line gives one *equation* for the coefficients beyond
the line's end. Two lines share a coefficient only where they cross outside the grid. So the equations fall into small
independent *blocks*, each within one cut. Every number has one equation, and a value's is its Newton coefficient.
"""

from functools import cached_property

import numpy as np
import torch

from ..._contractions.lines import line_tables, sweep
from ..._grid.family import CutFamily
from ..._grid.sparse_layout import AnyLayout
from ..._memory import require_memory
from ..._threads import in_parallel, in_slices
from .blocks import ADVICE, BYTES_PER_ENTRY, Blocks, counting
from .stages import Entries, Pattern

#: For the numbers' tables and a few vectors.
_BYTES_PER_NUMBER = 400.0


class Structure:
    """For N x D booleans that say which slopes are observed. Arrays have one entry per number, unless they say so.

    Attributes:
        kinds: 2 x count: each mode and length that a line has.
        feet: the point whose basis function is the equation's factor in the other modes.
        functions: the row of `HermiteBasis.along_lines` that is its factor in its own mode.
        slots: its point's slot in its own mode.
        is_kept: whether it has an equation. A line with no slope observed on it or above it has none.
        is_rotated: whether each mode's basis is turned so that only its first function has a slope at the reference.
            That splits the blocks of a cut grid, and no other grid allows it.
    """

    def __init__(self, layout: AnyLayout, is_observed: np.ndarray) -> None:
        self.layout = layout
        self.run = run = layout.num_modes + 1
        self.size = layout.num_points * run
        require_memory(_BYTES_PER_NUMBER * self.size, f"A grid of {self.size:,} values and slopes", "Use fewer points.")
        self.is_rotated = layout.is_cut_grid
        feet, slots, lengths = _lines_through(layout)
        is_kept = np.hstack([np.ones((len(feet), 1), bool), self._has_slopes_above(is_observed, feet[:, 1:])])
        self.feet, self.slots, self._lengths, self.is_kept = (part.ravel() for part in (feet, slots, lengths, is_kept))
        self._slopes = np.flatnonzero(self.is_kept & (self._lengths > 0))
        modes = self._slopes % run - 1
        keys, kinds = np.unique(modes * (layout.width + 1) + self._lengths[self._slopes], return_inverse=True)
        self.kinds = np.stack(np.divmod(keys, layout.width + 1))
        # Row 0 is the function 0, and row 1 is the function 1.
        self.functions = self.is_kept.astype(np.int64)
        self.functions[self._slopes] = 2 + kinds * layout.width + self.slots[self._slopes]
        self._sort_by_line()
        self.sweeps = in_parallel(self._sweep, layout.family.active.tolist(), self.size)
        self.lines = self._line_entries()
        #: Pairs of equations that share a coefficient, and that one's slot in each one's own mode: 2 x count each.
        self.pairs, self.pair_slots = self._crossings()

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.pairs)

    @cached_property
    def crossings(self) -> Pattern:
        """Of the equations' covariance: each pair, each pair the other way round, and then the diagonal."""
        members = np.unique(self.pairs)
        return Pattern(np.append(self.pairs, members), np.append(self.pairs[::-1], members))

    @cached_property
    def product_rule(self) -> Pattern:
        """For a factor on the function. Each point has its value's entry, and then each slope's own and its value's."""
        values = self.run * np.arange(self.layout.num_points)[:, None]
        entries = np.arange(1, 2 * self.run)
        return Pattern((values + entries // 2).ravel(), (values + entries // 2 * (1 - entries % 2)).ravel())

    def terms_in(self, family: CutFamily) -> np.ndarray:
        """The number of each equation's cut in a family that holds all of those."""
        own, terms = self.layout.family, np.empty((len(self.layout.family), self.run), np.int64)
        terms[:] = own.numbers_in(family)[:, None]
        for order in range(own.level + 1):
            modes = own.modes(order)
            cuts, added = np.nonzero((modes[:, :, None] != np.arange(own.num_modes)).all(1))
            terms[own.starts[order] + cuts, added + 1] = family.find(np.sort(np.column_stack([modes[cuts], added])))
        cuts = np.repeat(np.arange(len(own)), np.diff(self.layout.offsets))
        return terms[cuts[self.feet].reshape(-1, self.run), np.arange(self.run)].ravel()

    def holds(self, mode: int) -> np.ndarray:
        """The equations whose cut has the mode."""
        is_displaced = self.slots[mode + 1 :: self.run] > 0
        has_mode = is_displaced[self.feet]
        has_mode[mode + 1 :: self.run] = True
        return np.flatnonzero(has_mode & self.is_kept)

    @cached_property
    def slot_counts(self) -> np.ndarray:
        """D x width: how many equations have each function of each mode in their foot."""
        counts = np.zeros((self.layout.num_modes, self.layout.width))
        uses = np.bincount(self.feet[self.is_kept], minlength=self.layout.num_points)
        modes, slots = self.layout.displacements(np.arange(len(uses)))
        np.add.at(counts, (modes, slots), uses[:, None] * (slots > 0))
        return counts

    @cached_property
    def function_counts(self) -> np.ndarray:
        """How many equations have the function of each kind of line and each slot."""
        return np.bincount(self.functions, minlength=2 + self.kinds.shape[1] * self.layout.width)[2:].astype(float)

    def _has_slopes_above(self, is_observed: np.ndarray, feet: np.ndarray) -> np.ndarray:
        layout = self.layout
        sums = torch.ones(layout.num_modes, layout.width, layout.width, dtype=torch.float64).tril()
        above = sweep(layout, sums, torch.from_numpy(is_observed).double(), transpose=True).numpy() > 0
        if self.is_rotated:
            # The rotation mixes the points of a cut, all of which lie above its first.
            above = above[layout.offsets[layout.cut_of(np.arange(len(above)))]]
        return np.take_along_axis(above, feet, 0)

    def _sort_by_line(self) -> None:
        """The line of mode d from the foot t then has the equations from `_members[_firsts[t * run + d + 1]]` on."""
        starts = self._slopes[self.slots[self._slopes] == 0]
        self._firsts = np.zeros(self.size, np.int64)
        self._firsts[starts] = np.cumsum(self._lengths[starts]) - self._lengths[starts]
        self._members = np.empty_like(self._slopes)
        self._members[self._first_of(self._slopes) + self.slots[self._slopes]] = self._slopes

    def _first_of(self, equations: np.ndarray) -> np.ndarray:
        return self._firsts[self.feet[equations] * self.run + equations % self.run]

    def _sweep(self, mode: int) -> Entries:
        """Newton's differences along one mode, for the values and the slopes along all the others."""
        width, parts = self.layout.width, []
        for table in map(torch.Tensor.numpy, line_tables(self.layout, mode)):
            length = table.shape[1]
            is_entry = np.ones((length, length), bool) if self.is_rotated else np.tri(length, dtype=bool)
            rows, columns = np.nonzero(is_entry[1:])
            sources = np.tile((mode * width + rows + 1) * width + columns, len(table))
            parts.append((table[:, rows + 1].ravel(), table[:, columns].ravel(), sources))
        rows, columns, sources = map(np.concatenate, zip(*parts, strict=True))
        return Entries(Pattern(rows, columns, self.run, mode + 1), sources)

    def _line_entries(self) -> Entries:
        """Each equation reads its line's coefficients, and the slopes up to its own. The table is kinds x width x 2."""
        width = self.layout.width

        def of_piece(piece: slice) -> tuple[np.ndarray, ...]:
            slopes = self._slopes[piece]
            halves, places = counting(np.column_stack([self._lengths[slopes], self.slots[slopes] + 1]).ravel())
            owners, sides = halves >> 1, halves & 1
            read = self._members[self._first_of(slopes)[owners] + places]
            sources = ((self.functions[slopes][owners] - 2) * 2 + sides) * width + places
            return slopes[owners], np.where(sides, read, read - read % self.run), sources

        pieces = in_slices(of_piece, len(self._slopes)) or [of_piece(slice(0))]
        rows, columns, sources = map(np.concatenate, zip(*pieces, strict=True))
        return Entries(Pattern(rows, columns), sources)

    def _crossings(self) -> tuple[np.ndarray, np.ndarray]:
        """Two points that each displace one more mode than a common foot span a corner.

        The line from either of them along the other's mode leads to it.
        """
        arms = np.flatnonzero(self.slots == 1 if self.is_rotated else self.slots > 0)
        arms = arms[np.argsort(self.feet[arms], kind="stable")]
        earlier = np.arange(len(arms)) - np.searchsorted(self.feet[arms], self.feet[arms])
        self._require_room(earlier.sum())
        owners, places = counting(earlier)
        pairs = arms[np.stack([owners, owners - places - 1])]
        points, columns = np.divmod(pairs, self.run)
        lines, slots = points[::-1] * self.run + columns, self.slots[pairs]
        is_crossing = (columns[0] != columns[1]) & (slots[0] >= self._lengths[lines[0]]) & self.is_kept[lines].all(0)
        lines, slots = lines[:, is_crossing], slots[:, is_crossing]
        lengths = self._lengths[lines]
        self._require_room(lengths.prod(0).sum())
        owners, places = counting(lengths.prod(0))
        places = np.stack(np.divmod(places, lengths[1, owners]))
        return self._members[self._firsts[lines[:, owners]] + places], slots[:, owners]

    def _require_room(self, count: int) -> None:
        require_memory(BYTES_PER_ENTRY * count, f"Coupling the slopes of {self.layout.num_points:,} points", ADVICE)


def _lines_through(layout: AnyLayout) -> np.ndarray:
    """3 x N x (D + 1): each slope's line's first point, its own slot, and the line's length, which is 0 for a value."""
    feet, slots, lengths = result = np.zeros((3, layout.num_points, layout.num_modes + 1), np.int64)
    feet[:] = np.arange(layout.num_points)[:, None]
    lengths[:, 1:] = 1
    for mode in range(layout.num_modes):
        for table in map(torch.Tensor.numpy, line_tables(layout, mode)):
            feet[table, mode + 1] = table[:, :1]
            slots[table, mode + 1] = np.arange(table.shape[1])
            lengths[table, mode + 1] = table.shape[1]
    return result
