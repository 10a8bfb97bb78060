"""Deciding which points come next."""

from dataclasses import dataclass

import numpy as np

from .axis import WIDTH
from .forecast import forecast
from .interpolant import Interpolant
from .lattice import Lattice
from .ledger import FREE, MOST_PROBES, PENDING, POOL, QUEUED, Ledger
from .noise import QUIET_LINE, estimate_noise, line_tails
from .parity import Parities
from .probes import LEAST_PROBES, Probes, probes_for
from .search import search

#: A plan adds this share to the design. Planning takes time in proportion to the design, so its cost per point is flat.
GROWTH = 0.12
_SMALLEST_PLAN = 6
# The share of a plan that goes to the lowest degrees, whatever the forecast says, so that the forecast can be wrong.
_EXPLORATION = 0.25
# The share of the points, by size, whose children are considered even where other predecessors are unknown.
_LARGE = 0.15
# A predecessor vanishes if it is this much smaller. Then the next two nodes are expected to have these shares.
_VANISHING = 1e-3
_INHERITED = (0.1, 0.03)
# A coefficient below this part of an even share of the error is as good as zero, and each degree lowers that floor.
_NEGLIGIBLE = 1e-3
_FLOOR_DECAY = 0.8
# A coefficient counts from this many standard deviations of its noise.
_SIGNIFICANT = 3.0
# Probes that err this many times more than the forecast allows start a search, which may take this share of the
# design, and in any case a few rounds.
_SURPRISE = 10.0
_SEARCH_SHARE = 0.1
_LEAST_SEARCH = 128
# A plan costs as much time however short it is.
_MOST_SHORT_PLANS = 30
# A node that has failed this often and never worked is stepped over.
_HOPELESS = 6
# Lines that are drawn out to measure the noise take under a tenth of the points.
_POINTS_PER_QUIET_LINE = 10 * QUIET_LINE
_MOST_QUIET_LINES = 3


@dataclass
class Assessment:
    """What a design's values say about the function.

    Attributes:
        sizes: for each row of the lattice, its coefficient net of noise, or the forecast of it.
        frontier_error: the RMSE that the forecast accounts for.
        probe_error: the polynomial's RMSE, as the probes measure it.
    """

    interpolant: Interpolant
    noise: float
    sizes: np.ndarray
    frontier_error: float
    probe_error: float


class Planner:
    """Grows the ledger's lattice by candidates, and ranks them."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.probes = Probes(ledger)
        self._parities = Parities(len(ledger.axes))
        self._expanded = np.zeros(0, int)
        self._lines_drawn = 0
        self._short_plans = 0
        self._start = ledger.lattice.closure(ledger.add_gridded(2 * np.eye(len(ledger.axes), dtype=int)))

    def unasked_start(self) -> int:
        """How many points are still needed before there is an error estimate."""
        statuses = self._ledger.gridded.status[self._start], self._ledger.loose.status[:LEAST_PROBES]
        return sum(int(np.count_nonzero(status < PENDING)) for status in statuses)

    def assess(self) -> Assessment:
        ledger, lattice = self._ledger, self._ledger.lattice
        ledger.settle()
        interpolant = Interpolant(ledger)
        probe_error = self.probes.error(interpolant, self.probes.residuals(interpolant))
        noise = max(estimate_noise(lattice, interpolant), interpolant.rounding)
        rows = interpolant.rows[interpolant.is_observed]
        net = _net_sizes(lattice, interpolant, noise)
        error = probe_error if np.isfinite(probe_error) else net.max(initial=0.0)
        floor = max(_NEGLIGIBLE * error / np.sqrt(len(interpolant.rows)), noise) or 1.0
        large = rows[np.argsort(-net)[: min(int(_LARGE * len(rows)), np.count_nonzero(net > floor))]]
        sizes = np.full(len(lattice), np.nan)
        sizes[rows] = net + floor * _FLOOR_DECAY ** lattice.slots[:, rows].sum(0)
        heirs, hopes = _heirs_of_isolated(lattice, sizes, rows[net > floor])
        self._add_candidates(large)
        sizes = np.append(sizes, np.full(len(lattice) - len(sizes), np.nan))
        sizes = forecast(lattice, sizes, self._parities)
        np.maximum.at(sizes, heirs, hopes * ~ledger.gridded.observed[heirs])
        frontier_error = float(
            np.linalg.norm(np.delete(sizes, interpolant.rows)[~np.delete(ledger.gridded.failed, interpolant.rows)])
        )
        return Assessment(interpolant, noise, sizes, frontier_error, probe_error)

    def plan(self, assessment: Assessment, least_probes: int) -> np.ndarray:
        """The free rows of the lattice to ask for next, in order. Loose points to go with them are queued."""
        ledger, lattice = self._ledger, self._ledger.lattice
        asked = np.flatnonzero(ledger.gridded.status != FREE)
        found = self._search(assessment)
        # While a search is on, the forecast is known to be blind, so little is spent on its advice.
        is_searching = len(found) > 0 or bool((ledger.loose.status[POOL:] == QUEUED).any())
        self._short_plans += is_searching
        is_short = is_searching and self._short_plans <= _MOST_SHORT_PLANS
        ranked = self._ranked(assessment.sizes, max(0 if is_short else int(GROWTH * len(asked)), _SMALLEST_PLAN))
        # Points under one that was asked for come first: they were released, or the user's data lacks them.
        wanted = np.concatenate([self._start, asked, found, self._quiet_line(assessment, len(asked))])
        urgent = lattice.closure(wanted)
        urgent = urgent[(ledger.gridded.status[urgent] == FREE) & ~self._hopeless(urgent)]
        rows = urgent if np.isin(urgent, self._start).any() else np.append(urgent, ranked[~np.isin(ranked, urgent)])
        probes = probes_for(len(asked) + len(rows)) if len(rows) else MOST_PROBES
        self.probes.queue(max(probes, least_probes), assessment.interpolant)
        return rows

    def _add_candidates(self, large: np.ndarray) -> None:
        ledger, lattice = self._ledger, self._ledger.lattice
        ledger.gridded.grow_to(len(lattice))
        settled = (ledger.gridded.status != FREE) | self._hopeless(np.arange(len(lattice)))
        lattice.add_children(np.setdiff1d(np.flatnonzero(settled), self._expanded, assume_unique=True), settled)
        self._expanded = np.flatnonzero(settled)
        # Symmetry can make a point vanish while the one above it is large.
        lattice.add_children(large, np.ones(len(lattice), bool))
        lattice.add_refinements(large)
        ledger.settle()

    def _ranked(self, sizes: np.ndarray, count: int) -> np.ndarray:
        lattice = self._ledger.lattice
        is_free = self._ledger.gridded.status == FREE
        sizes = np.append(sizes, np.zeros(len(lattice) - len(sizes)))
        costs = is_free & ~self._hopeless(np.arange(len(lattice)))
        gains = (sizes / sizes.max()) ** 2 * self._chance_of_success() * costs
        priorities = _priorities(lattice, np.flatnonzero(is_free), gains, costs)
        # Among equals a stable sort keeps the lattice's order, in which predecessors come first.
        order = np.flatnonzero(costs)[np.argsort(-priorities[costs], kind="stable")]
        best, rest = np.split(order, [count - int(_EXPLORATION * count)])
        return np.append(best, rest[np.argsort(lattice.slots[:, rest].sum(0), kind="stable")])[:count]

    def _tallies(self, rows: np.ndarray) -> np.ndarray:
        """(D + 1) x WIDTH: how many of these points use each node. The last row is for unused places, and zero."""
        lattice = self._ledger.lattice
        nodes = lattice.modes[:, rows] * WIDTH + lattice.slots[:, rows]
        tallies = np.bincount(nodes.ravel(), minlength=(lattice.num_modes + 1) * WIDTH).reshape(-1, WIDTH)
        tallies[-1] = 0
        return tallies

    def _hopeless(self, rows: np.ndarray) -> np.ndarray:
        lattice, gridded = self._ledger.lattice, self._ledger.gridded
        is_hopeless = self._tallies(np.flatnonzero(gridded.failed)) >= _HOPELESS
        if not is_hopeless.any():
            return np.zeros(len(rows), bool)
        is_hopeless &= self._tallies(np.flatnonzero(gridded.observed)) == 0
        return is_hopeless[lattice.modes[:, rows], lattice.slots[:, rows]].any(0)

    def _chance_of_success(self) -> np.ndarray:
        """Failures cluster, so each failed predecessor counts against a point."""
        failed = np.append(self._ledger.gridded.failed, False)
        return 0.25 ** failed[self._ledger.lattice.below].sum(0)

    def _quiet_line(self, assessment: Assessment, size: int) -> np.ndarray:
        """The end of a line to draw out until it would meet any noise: the first, or one more to confirm noise."""
        lengths, tails = line_tails(self._ledger.lattice, assessment.interpolant)
        is_short = lengths < QUIET_LINE
        is_needed = is_short.all() or assessment.noise > assessment.interpolant.rounding
        is_affordable = self._lines_drawn < min(size // _POINTS_PER_QUIET_LINE, _MOST_QUIET_LINES)
        if not (is_needed and is_affordable and is_short.any()):
            return np.zeros(0, int)
        self._lines_drawn += 1
        index = np.zeros((1, len(lengths)), int)
        index[0, np.where(is_short, tails, np.inf).argmin()] = QUIET_LINE
        return self._ledger.add_gridded(index)

    def _search(self, assessment: Assessment) -> np.ndarray:
        """The row that a search for a hidden cut has found. The points that it still needs are queued."""
        ledger, interpolant = self._ledger, assessment.interpolant
        expected = np.hypot(assessment.frontier_error, assessment.noise * np.linalg.norm(interpolant.amplification))
        has_started = (ledger.gridded.status[self._start] != FREE).all()
        if not has_started or not _SURPRISE * expected < assessment.probe_error < np.inf:
            return np.zeros(0, int)
        residuals = self.probes.residuals(interpolant)
        worst = np.abs(residuals).argmax()
        trials, found = search(ledger, interpolant, ledger.loose_x[self.probes.observed[worst]], residuals[worst])
        # Only a search puts some of a loose point's coordinates at the reference.
        spent = np.count_nonzero((ledger.loose_x[POOL:] == ledger.nodes[:, 0]).any(1))
        if spent + len(trials) <= min(_LEAST_SEARCH + _SEARCH_SHARE * len(interpolant.rows), MOST_PROBES):
            rows = ledger.add_loose(trials)
            ledger.loose.status[rows] = QUEUED
        return ledger.add_gridded(found)


def _net_sizes(lattice: Lattice, interpolant: Interpolant, noise: float) -> np.ndarray:
    """The observed points' coefficients, in size, less what noise explains."""
    net = np.sqrt((interpolant.coefficients**2 - (_SIGNIFICANT * noise * interpolant.amplification) ** 2).clip(0))
    # A missing value may have been filled in so as to cancel the very coefficient above it.
    gap_sizes = np.zeros(len(lattice) + 1)
    gap_sizes[interpolant.rows] = np.where(interpolant.is_observed, 0.0, net)
    gap_sizes[0] = 0.0
    borrowed = _INHERITED[0] * gap_sizes[lattice.below[:, interpolant.rows]].max(0)
    return np.maximum(net, borrowed)[interpolant.is_observed]


def _heirs_of_isolated(lattice: Lattice, sizes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points one and two nodes above those of `rows` that are isolated, and the least size to expect of each.

    A point is isolated if it is on a line, or if a face of its cut vanishes under it. The forecast has too few
    such points to learn from, and would believe the faces; and an odd function makes every other node vanish.
    """
    slots, below = lattice.slots[:, rows], lattice.below[:, rows]
    is_on_line = np.count_nonzero(slots, axis=0) == 1
    rows = rows[is_on_line | ((slots > 0) & (sizes[below] < _VANISHING * sizes[rows])).any(0)]
    places, columns = np.nonzero(lattice.slots[:, rows])
    modes, hopes = lattice.modes[places, rows[columns]], sizes[rows[columns]]
    heirs = [lattice.add_raised(rows[columns], modes)]
    heirs.append(lattice.add_raised(heirs[0], modes))
    return np.concatenate(heirs), np.concatenate([share * hopes for share in _INHERITED])


def _priorities(lattice: Lattice, free: np.ndarray, gains: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Each free point's gain per evaluation, counting the free points below it; or that of a point it leads to."""
    totals = np.pad(np.array([gains, costs], float), ((0, 0), (0, 1)))
    levels = lattice.by_degree(free)
    for level in levels:
        totals[:, level] += totals[:, lattice.below[:, level]].sum(1)
    priorities = np.minimum(np.append(gains, 0.0), totals[0] / totals[1].clip(1))
    for level in reversed(levels):
        for below in lattice.below:
            np.maximum.at(priorities, below[level], priorities[level])
    return priorities[:-1]
