"""Deciding which points come next."""

import numpy as np

from ..estimating.noise import QUIET_LINE, line_tails
from ..estimating.probes import LEAST_PROBES, Probes, probes_for
from ..estimating.scaling import choose_coordinates, choose_routes
from ..recording.entries import FREE, PENDING, QUEUED
from ..recording.log import MOST_PROBES, PROBE_CANDIDATES, EvaluationLog
from .assessment import Assessment, Assessor
from .failing_nodes import postpone_failing_nodes
from .filling import filling_points
from .ranking import ranked
from .search import search

#: A plan adds this share to the design. Planning takes time in proportion to the design, so its cost per point is flat.
GROWTH = 0.12
_SMALLEST_PLAN = 6
# Probes that err this many times more than the forecast allows start a search, which may take this share of the
# design, and in any case a few rounds.
_SURPRISE = 10.0
_SEARCH_SHARE = 0.1
_LEAST_SEARCH = 128
# A plan costs as much time however short it is.
_MOST_SHORT_PLANS = 30
# Lines that are drawn out to measure the noise take under a tenth of the points.
_POINTS_PER_QUIET_LINE = 10 * QUIET_LINE
_MOST_QUIET_LINES = 3


class Planner:
    """Puts together a plan: the start, the best candidates, a search or filling points, a line for noise, probes."""

    def __init__(self, log: EvaluationLog) -> None:
        self._log = log
        self.probes = Probes(log)
        self._assessor = Assessor(log, self.probes)
        self._lines_drawn = 0
        self._short_plans = 0

    def unasked_start(self) -> int:
        """How many points are still needed before there is an error estimate."""
        start = self._start()
        start = np.unique(self._log.images(start).min(0))
        statuses = self._log.gridded.status[start], self._log.loose.status[:LEAST_PROBES]
        return sum(int(np.count_nonzero(status < PENDING)) for status in statuses)

    def assess(self) -> Assessment:
        if postpone_failing_nodes(self._log):
            self._assessor = Assessor(self._log, self.probes)
        self._start()
        self._log.settle()
        self._log.lead = self.probes.worst_outputs()[0]
        choose_coordinates(self._log)
        choose_routes(self._log)
        return self._assessor.assess()

    def plan(self, assessment: Assessment, least_probes: int) -> np.ndarray:
        """The free rows of the lattice to ask for next, in order. Loose points to go with them are queued."""
        log, lattice = self._log, self._log.lattice
        asked, start = np.flatnonzero(log.gridded.status != FREE), self._start()
        rows = start[log.gridded.status[start] == FREE]
        if not len(rows):
            best = ranked(lattice, log.gridded, assessment.sizes, max(int(GROWTH * len(asked)), _SMALLEST_PLAN))
            found = self._search(assessment)
            if not (len(found) or QUEUED in log.loose.status[PROBE_CANDIDATES:]):
                # While the first lines are still running, any function looks as if the grid did not pay.
                is_judged = PENDING not in log.gridded.status[start]
                log.queue(filling_points(log, len(best), assessment.relative_error * is_judged))
            elif self._short_plans < _MOST_SHORT_PLANS:
                # While a search is on, the forecast is known to be blind, so little is spent on its advice.
                best = best[:_SMALLEST_PLAN]
                self._short_plans += 1
            # Free points under one that was asked for were released, or the user's data lacks them.
            urgent = lattice.closure(np.concatenate([asked, found, self._quiet_line(assessment, len(asked))]))
            urgent = urgent[log.gridded.status[urgent] == FREE]
            rows = np.append(urgent, best[~np.isin(best, urgent)])
        log.absorb_twins()
        probes = probes_for((len(asked) + len(rows)) // len(log.group)) if len(rows) else MOST_PROBES
        self.probes.queue(max(probes, least_probes), assessment.interpolant)
        return rows

    def _start(self) -> np.ndarray:
        """The rows of the reference and of enough points on each line for two more numbers."""
        log = self._log
        ends = np.eye(len(log.axes), dtype=np.int8) * (2 // log.outputs.numbers_per_node)
        return log.lattice.closure(log.add_gridded(ends))

    def _quiet_line(self, assessment: Assessment, size: int) -> np.ndarray:
        """The end of a line to draw out until it would meet any noise: the first, or one more to confirm noise."""
        lengths, tails = line_tails(self._log.lattice, assessment.guide)
        is_short = lengths < QUIET_LINE
        is_needed = is_short.all() or assessment.noise > assessment.guide.rounding
        is_short &= self._log.lattice.last_slots[:-1] >= QUIET_LINE
        is_affordable = self._lines_drawn < min(size // _POINTS_PER_QUIET_LINE, _MOST_QUIET_LINES)
        if not (is_needed and is_affordable and is_short.any()):
            return np.zeros(0, int)
        self._lines_drawn += 1
        index = np.zeros((1, len(lengths)), int)
        index[0, np.where(is_short, tails, np.inf).argmin()] = QUIET_LINE
        return self._log.add_gridded(index)

    def _search(self, assessment: Assessment) -> np.ndarray:
        """The row that a search for a hidden cut has found. The points that it still needs are queued."""
        log, interpolant = self._log, assessment.interpolant
        expected = np.hypot(assessment.frontier_error, assessment.noise * np.linalg.norm(interpolant.amplification))
        if not _SURPRISE * expected < assessment.probe_error < np.inf:
            return np.zeros(0, int)
        residuals = self.probes.residuals(interpolant)
        worst = np.abs(residuals).argmax()
        trials, found = search(log, interpolant, log.loose_x[self.probes.observed[worst]], residuals[worst])
        # Only a search puts some of a loose point's coordinates at the reference.
        spent = np.count_nonzero((log.loose_x[PROBE_CANDIDATES:] == log.nodes[:, 0]).any(1))
        if spent + len(trials) <= min(_LEAST_SEARCH + _SEARCH_SHARE * len(interpolant.rows), MOST_PROBES):
            return np.append(log.queue(trials), log.add_gridded(found))
        return log.add_gridded(found)
