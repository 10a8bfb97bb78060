"""Missing values of noise-free data, as unknowns that the Newton coefficients depend on.

A missing value enters only the coefficients of the points above it. So the columns G of B^-1 at the missing points are
sparse, and so is their posterior precision H = G' W^-1 G. A missing point with no observed one above it needs no
filling: the grid without it is still downward closed.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from linear_operator.utils.errors import NotPSDError

from .._compilation import lean_loop
from .._contractions.lines import cut_modes, point_slots, sweep
from .._grid.sparse_layout import AnyLayout

#: Beyond this many pairs of a missing point and a cut, or entries of G, a solver with noise is the quicker one.
_MOST_PAIRS = 5e9
_MOST_ENTRIES = 30_000_000
#: A pivot of H, scaled to a unit diagonal, below which rounding decides the values filled in.
_LEAST_PIVOT = 1e-13
_REFINEMENTS = 3


class _Pattern(NamedTuple):
    """G's entries, row by row: for each, its point's modes and slots, and the missing point's slots in those modes."""

    modes: np.ndarray
    slots: np.ndarray
    below: np.ndarray


class Gaps:
    """The missing points of a grid, and which coefficients each one enters. Those `wanted` are always filled in."""

    def __init__(self, layout: AnyLayout, missing: np.ndarray, wanted: np.ndarray | None = None) -> None:
        self.missing = missing
        is_dropped = _have_none_above(layout, missing if wanted is None else np.setdiff1d(missing, wanted))
        #: The missing points that are left out of the grid, and those that are filled in.
        self.dropped = np.flatnonzero(is_dropped)
        self.positions = positions = missing[~is_dropped[missing]]
        #: D x width: how many of the dropped points have each slot.
        self.dropped_slots = np.zeros((layout.num_modes, layout.width))
        np.add.at(self.dropped_slots, layout.displacements(self.dropped), 1.0)
        modes, slots = layout.plan(cut_modes), layout.plan(point_slots)
        too_many = NotPSDError(f"{len(positions):,} missing points are too many to fill in without noise.")
        if len(positions) * len(modes) > _MOST_PAIRS:
            raise too_many
        tables = layout.cut_of(positions), positions, layout.offsets, layout.family.orders, modes, slots
        count = _list_entries(
            *tables, np.zeros(layout.num_modes, np.int64), np.empty((0, 2 + slots.shape[1]), np.int64)
        )
        if count > _MOST_ENTRIES:
            raise too_many
        entries = np.empty((count, 2 + slots.shape[1]), np.int64)
        _list_entries(*tables, np.zeros(layout.num_modes, np.int64), entries)
        entries = entries[~is_dropped[entries[:, 0]]]
        entries = entries[np.argsort(entries[:, 0], kind="stable")]
        points = entries[:, 0]
        #: The points whose coefficients depend on a missing value.
        self.affected, firsts = np.unique(points, return_index=True)
        self._structure = entries[:, 1].astype(np.int32), np.append(firsts, len(entries)).astype(np.int32)
        self._pattern = _Pattern(modes[layout.cut_of(points)], slots[points], entries[:, 2:].astype(np.uint16))

    def columns(self, from_values: np.ndarray) -> scipy.sparse.csr_array:
        """G's rows at the affected points."""
        values = np.ones(len(self._pattern.modes))
        _multiply_entries(self._pattern, from_values, values)
        return scipy.sparse.csr_array((values, *self._structure), (len(self.affected), len(self.positions)))


def _have_none_above(layout: AnyLayout, missing: np.ndarray) -> np.ndarray:
    """N booleans: the missing points above which all are missing too."""
    if not len(missing):
        return np.zeros(layout.num_points, bool)
    observed = torch.ones(layout.num_points, 1, dtype=torch.float64).index_fill_(0, torch.from_numpy(missing), 0.0)
    sums = torch.ones(layout.num_modes, layout.width, layout.width, dtype=torch.float64).tril()
    return (sweep(layout, sums, observed, transpose=True)[:, 0] == 0).numpy()


class GapSystem:
    """The factorisation of H. Coefficients are those of the affected points alone.

    Args:
        columns: G, which is overwritten.
        ridge: the share of H's diagonal that is added to it, for a caller that needs an answer more than the exact one.
    """

    def __init__(self, columns: scipy.sparse.csr_array, variances: np.ndarray, ridge: float = 0.0) -> None:
        self.deviations = np.sqrt(variances)[:, None]
        whitened = columns
        whitened.data /= np.repeat(self.deviations[:, 0], np.diff(whitened.indptr))
        self._scale = np.bincount(whitened.indices, whitened.data**2, whitened.shape[1]) ** -0.5
        whitened.data *= self._scale[whitened.indices]
        #: W^-1/2 G, with its columns scaled to unit length.
        self.whitened = whitened
        singular = NotPSDError("So many neighbouring points are missing that they cannot be filled in without noise.")
        # The last points have the highest order and share the fewest coefficients, so they are eliminated first.
        precision = (whitened.T @ whitened + ridge * scipy.sparse.eye_array(len(self._scale)))[::-1, ::-1].tocsc()
        try:
            self._factors = scipy.sparse.linalg.splu(precision, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise singular from error
        pivots = self._factors.U.diagonal()
        if not pivots.min() > _LEAST_PIVOT:
            raise singular
        self.logdet = float(np.log(pivots).sum() - 2 * np.log(self._scale).sum())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """For the precision of `whitened`."""
        return self._factors.solve(np.asfortranarray(rhs[::-1]))[::-1]

    def fill(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest coefficients that differ from these by a change in the missing values, and that change."""
        whitened, change = coefficients / self.deviations, 0.0
        for _ in range(_REFINEMENTS):
            step = self.solve(self.whitened.T @ whitened)
            whitened = whitened - self.whitened @ step
            change = change - step
        return whitened * self.deviations, change * self._scale[:, None]

    def uncertain_parts(self, noise: np.ndarray) -> np.ndarray:
        """Standard normal columns turned into draws of the coefficients' error: their covariance is G H^-1 G'."""
        return self.whitened @ self.solve(self.whitened.T @ noise) * self.deviations

    def root(self, columns: slice) -> np.ndarray:
        """Some of the dense columns whose outer products sum to G H^-1 G'."""
        lower, pivots = self._factors.L.tocsr(), self._factors.U.diagonal()
        units = np.eye(len(pivots), columns.stop - columns.start, -columns.start) / np.sqrt(pivots[columns])
        mixed = scipy.sparse.linalg.spsolve_triangular(lower.T, units, lower=False, unit_diagonal=True)
        return self.whitened @ mixed[self._factors.perm_c][::-1] * self.deviations


@lean_loop
def _list_entries(
    own_cuts: np.ndarray,
    positions: np.ndarray,
    offsets: np.ndarray,
    orders: np.ndarray,
    modes: np.ndarray,
    slots: np.ndarray,
    own: np.ndarray,
    entries: np.ndarray,
) -> int:
    """Count the points at or above each position. Given room, list them: point, column, and the column's slots.

    `own` is a zero for each mode.
    """
    count = 0
    for column in range(len(positions)):
        own_cut = own_cuts[column]
        for axis in range(orders[own_cut]):
            own[modes[own_cut, axis]] = slots[positions[column], axis]
        for cut in range(own_cut, len(orders)):
            shared = 0
            for axis in range(orders[cut]):
                shared += own[modes[cut, axis]] > 0
            for point in range(offsets[cut], offsets[cut + 1] if shared == orders[own_cut] else 0):
                is_above = True
                for axis in range(orders[cut]):
                    is_above &= slots[point, axis] >= own[modes[cut, axis]]
                if is_above and len(entries):
                    entries[count, 0] = point
                    entries[count, 1] = column
                    for axis in range(slots.shape[1]):
                        entries[count, 2 + axis] = own[modes[cut, axis]] if axis < orders[cut] else 0
                count += is_above
        for axis in range(orders[own_cut]):
            own[modes[own_cut, axis]] = 0
    return count


@lean_loop
def _multiply_entries(pattern: _Pattern, from_values: np.ndarray, values: np.ndarray) -> None:
    for entry in range(len(values)):
        for axis in range(pattern.modes.shape[1]):
            mode, slot, below = pattern.modes[entry, axis], pattern.slots[entry, axis], pattern.below[entry, axis]
            values[entry] *= from_values[mode, slot, below]
