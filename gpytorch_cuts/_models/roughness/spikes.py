"""Finding *spikes*: the few values of a grid without which the cuts above them are far smoother.

A wrong value distorts a fitted kernel, and hides in its cut's variance. So this works on divided differences, to which
it adds at every point above its own. Suspects are treated as missing, greedily, and each is then measured against the
variances that remain.
"""

from contextlib import suppress

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._contractions.lines import cut_modes
from ..._factors.gaps import Gaps, GapSystem
from ..._grid.grid import IncompleteGrid
from ..._threads import PIECE, elementwise, in_slices
from .differences import Differences

#: Errors below this share of the other values' range are let pass.
LEAST_ERROR = 3e-4
#: So are those within a few steps of values that come in steps, such as a zero written with ten digits.
_LEAST_STEPS = 10
#: If more than this share of the points on the axes is off, that is the function's shape, such as a peak's.
_MOST_OF_AXES = 0.45
#: In standard deviations. The first is low because a wrong value swells the variances that it is measured against.
_SUSPICIOUS = 2.5
_CERTAIN = 25.0
#: {error over the range: the factor by which a spike must exceed the roughness left above it}. Steep walls and kinks
#: reach about 20, with errors of a few hundredths. Smaller or larger ones need a surface that is rough throughout.
_COLLAPSES = {1e-3: 10.0, 1e-2: 30.0, 5e-2: 30.0, 2e-1: 8.0}
#: There a narrow peak passes for a spike, so the factor is at least the whole grid's roughness over this.
_SMOOTH = 5e-5
#: A cut's corner is extrapolated along every mode, and is where real surfaces are wildest.
_CORNER_FACTOR = 2.0
#: The search ends after this many rounds without a new spike, which is about how many alike can hide in one cut.
_PATIENCE = 4
#: A round on a small grid costs next to nothing, so there the patience is up to this many points over the grid's.
_CHEAP_POINTS = 200_000
_MOST_PATIENCE = 8
_MOST_ROUNDS = 30
_MOST_NEW_SUSPECTS = 100
_REWEIGHTINGS = 2
#: Seeded columns that estimate the degrees of freedom which the absent values use up.
_PROBES = 4


def find_spikes(grid: IncompleteGrid, values: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The spikes' positions, and the values that the rest would give them. `values` has NaN where one is missing."""
    given = values.numpy()
    # Where the absent values are too many to fill in, there is no telling.
    with suppress(NotPSDError):
        if np.fmin.reduce(given) < np.fmax.reduce(given):
            repair = Repair(grid, given)
            spikes = _confirmed(repair, _search(repair))
            return repair.differences.positions[spikes], repair.values[spikes] + repair.centre
    return np.zeros(0, np.int64), np.zeros(0)


def _search(repair: "Repair") -> np.ndarray:
    """The points whose values are certainly not those that the rest would give them."""
    patience = np.clip(_CHEAP_POINTS // len(repair.values), _PATIENCE, _MOST_PATIENCE)
    kept = certain = repair.suspects
    most_spikes = idle_rounds = 0
    with suppress(NotPSDError):
        for _ in range(_MOST_ROUNDS):
            new = repair.new_suspects()
            if not len(new):
                break
            repair.leave_out(np.union1d(kept, new))
            scores, is_spike = repair.verdicts()
            kept = repair.suspects[scores > _SUSPICIOUS]
            certain = repair.suspects[scores > _CERTAIN] if is_spike.any() else kept[:0]
            idle_rounds = 0 if is_spike.sum() > most_spikes else idle_rounds + 1
            most_spikes = max(most_spikes, is_spike.sum())
            if idle_rounds == patience:
                break
    return certain


def _confirmed(repair: "Repair", suspects: np.ndarray) -> np.ndarray:
    """The spikes. Leaving out lesser suspects flatters the variances, so these must stand without that."""
    while len(suspects):
        repair.leave_out(suspects)
        scores, is_spike = repair.verdicts()
        if (scores > _CERTAIN).all():
            return suspects[is_spike & ~_are_artefacts(repair)]
        suspects = suspects[scores > _CERTAIN]
    return suspects


def _are_artefacts(repair: "Repair") -> np.ndarray:
    layout, suspects = repair.differences.layout, repair.suspects
    on_axes = np.count_nonzero(layout.family.orders[layout.cut_of(suspects)] == 1)
    step = np.diff(np.unique(repair.given[~np.isnan(repair.given)])).min()
    return (repair.errors() < _LEAST_STEPS * step) | (on_axes > _MOST_OF_AXES * layout.sizes.sum())


class Repair:
    """The values with the missing ones and the suspects at their likeliest, and the variances that go with them."""

    def __init__(self, grid: IncompleteGrid, values: np.ndarray) -> None:
        self.differences = Differences(grid)
        self.given = elementwise(values.take, self.differences.positions)
        self._missing = np.flatnonzero(elementwise(np.isnan, self.given))
        known = np.delete(self.given, self._missing) if len(self._missing) else self.given
        self.centre = np.median(known[:: 1 + len(known) // PIECE])
        self.given = elementwise(lambda given: given - self.centre, self.given)
        self.values = elementwise(np.nan_to_num, self.given)
        self._spread = self._range_without(self._missing[:0]) or 1.0
        # The rest may be constant.
        self._least_spread = np.finfo(float).eps * self._spread
        self._variances = self.differences.guessed_variances(self._spread)
        self.suspects = self._missing[:0]
        self.leave_out(self.suspects)

    def completed(self) -> tuple[Tensor, np.ndarray]:
        """A value for every point, in the grid's order, and the differences."""
        positions, values = self.differences.positions, np.empty_like(self.values)
        in_slices(lambda piece: values.put(positions[piece], self.values[piece] + self.centre), len(values))
        if len(dropped := self._gaps.dropped):
            values[positions[dropped]] = self.differences.undone(self._coefficients)[dropped] + self.centre
        return torch.from_numpy(values), self._coefficients

    def leave_out(self, suspects: np.ndarray) -> None:
        """In place of the former suspects. They must be in ascending order."""
        absent = np.union1d(self._missing, suspects)
        self._gaps = Gaps(self.differences.layout, absent, wanted=suspects)
        cleared = np.setdiff1d(self.suspects, suspects)
        self.values[cleared] = self.given[cleared]
        self.suspects = suspects
        self._spread = max(self._range_without(absent), self._least_spread)
        self._coefficients = self.differences.of(self.values)
        self._coefficients[self._gaps.dropped] = 0.0
        self._fill_and_reweigh()

    def _range_without(self, points: np.ndarray) -> float:
        held, self.values[points] = self.values[points], np.nan
        ends = in_slices(lambda piece: [end.reduce(self.values[piece]) for end in (np.fmin, np.fmax)], len(self.values))
        self.values[points] = held
        return float(np.nanmax(ends) - np.nanmin(ends))

    def _fill_and_reweigh(self) -> None:
        differences, gaps = self.differences, self._gaps
        affected, cells = self._coefficients[gaps.affected, None], differences.cells[gaps.affected]
        self._coefficients[gaps.affected] = 0.0
        fixed_squares = differences.of_all_by_cell(lambda points: np.square(self._coefficients[points]))
        fixed_freedom = differences.counts - differences.by_cell(np.append(cells, differences.cells[gaps.dropped]))
        if not len(gaps.positions):
            self._variances = differences.variances(fixed_squares, fixed_freedom, self._spread)
            return
        signs = np.random.default_rng(0).integers(2, size=(len(cells), _PROBES)) * 2.0 - 1
        for remaining in reversed(range(_REWEIGHTINGS + 1)):
            self._system = system = GapSystem(gaps.columns(differences.matrices.numpy()), self._variances[cells])
            affected, change = system.fill(affected)
            self.values[gaps.positions] += change[:, 0]
            if remaining:
                unexplained = np.square(signs - system.uncertain_parts(signs) / system.deviations).mean(1)
                squares = fixed_squares + differences.by_cell(cells, np.square(affected[:, 0]))
                freedom = fixed_freedom + differences.by_cell(cells, unexplained)
                self._variances = differences.variances(squares, freedom, self._spread)
        self._coefficients[gaps.affected] = affected[:, 0]

    def new_suspects(self) -> np.ndarray:
        """The points whose absence would gain most. One that is above or below a better one waits for a later round."""
        differences, layout = self.differences, self.differences.layout
        weights = elementwise((1 / self._variances).take, differences.cells)
        weights[self._gaps.dropped] = 0.0
        # A point's residual from all the others is its pull over its precision.
        pulls = differences.on_values(elementwise(np.multiply, self._coefficients, weights))
        precisions = differences.on_values(weights, power=2)
        pulls[self._gaps.missing] = 0.0
        least = LEAST_ERROR * self._spread
        points = np.flatnonzero(elementwise(lambda pull, precision: abs(pull) > least * precision, pulls, precisions))
        scores = np.abs(pulls[points]) / np.sqrt(precisions[points])
        points = points[np.argsort(-scores)[: np.count_nonzero(scores > _SUSPICIOUS)]]
        best_of_cuts = points[np.sort(np.unique(layout.cut_of(points), return_index=True)[1])][:_MOST_NEW_SUSPECTS]
        chosen: dict[int, set[int]] = {}
        for point, cut in zip(best_of_cuts, layout.cut_of(best_of_cuts), strict=True):
            modes = set(layout.plan(cut_modes)[cut, : layout.family.orders[cut]].tolist())
            if not any(modes <= other or other <= modes for other in chosen.values()):
                chosen[point] = modes
        return np.array(list(chosen), np.int64)

    def errors(self) -> np.ndarray:
        return np.abs(self.given[self.suspects] - self.values[self.suspects])

    def verdicts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each suspect: its error in standard deviations, or 0 if that is let pass; and whether it is a spike."""
        gaps, system = self._gaps, self._system
        columns = np.searchsorted(gaps.positions, self.suspects)
        units = (np.arange(len(gaps.positions))[:, None] == columns).astype(float)
        shares = gaps.columns(self.differences.matrices.numpy())[:, columns].power(2) / system.deviations**2
        precisions = shares.sum(0)
        errors = self.errors()
        scores = errors * np.sqrt(precisions / (system.solve(units) * units).sum(0))
        # A score grows with the root of the number of differences that speak for it, so take it per difference.
        collapses = scores * np.sqrt(shares.power(2).sum(0)) / precisions
        sizes = errors / self._spread
        needed = np.exp(np.interp(np.log(sizes + 1e-300), *np.log(list(_COLLAPSES.items())).T))
        needed = np.maximum(needed, self.differences.roughness(self._variances, self._spread) / _SMOOTH)
        needed[self._are_corners(self.suspects)] *= _CORNER_FACTOR
        scores[sizes <= LEAST_ERROR] = 0.0
        return scores, (scores > _CERTAIN) & (collapses > needed)

    def _are_corners(self, points: np.ndarray) -> np.ndarray:
        layout, nodes = self.differences.layout, self.differences.nodes.numpy()
        is_node = np.arange(layout.width) <= layout.sizes[:, None]
        nodes = np.where(is_node, nodes, nodes[:, :1])
        is_end = (nodes == nodes.min(1, keepdims=True)) | (nodes == nodes.max(1, keepdims=True))
        modes, slots = layout.displacements(points)
        return (is_end[modes, slots] | (slots == 0)).all(1) & ((slots > 0).sum(1) > 1)
