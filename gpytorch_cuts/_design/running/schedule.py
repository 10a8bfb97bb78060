"""Handing out a plan's points, and making a new plan when it is used up or out of date."""

import math

import numpy as np

from ..choosing.planner import GROWTH, Planner
from ..recording.entries import FREE, PENDING, QUEUED, TOLD
from ..recording.log import EvaluationLog


class Schedule:
    """The queue of one design.

    Attributes:
        least_probes: how many probes the next plan is to reach, whatever the size of the design.
        size: the points in the latest plan.
        plans: how many plans have been made.
        history: the polynomial's error at the probes, by the number of points told.
    """

    def __init__(self, log: EvaluationLog) -> None:
        self._log = log
        self.planner = Planner(log)
        self._rows = np.zeros(0, int)
        self.least_probes = 0
        self._planned_at = 0
        self.size = 0
        self.plans = 0
        self.history: dict[int, float] = {}

    def refill(self) -> None:
        """Plan, unless the latest plan still has points and few values have come in since."""
        log = self._log
        while len(self._rows) and log.gridded.status[self._rows[0]] != FREE:
            self._rows = self._rows[1:]
        is_stale = log.tellings > (1 + GROWTH) * self._planned_at + self.size
        if is_stale or not (len(self._rows) or len(self._loose_rows())):
            assessment = self.planner.assess()
            self._rows = self.planner.plan(assessment, self.least_probes)
            self._planned_at = log.tellings
            self.size = len(self._rows) + len(self._loose_rows())
            self.plans += 1
            if math.isfinite(assessment.probe_error):
                self.history[log.count(TOLD)] = assessment.probe_error / log.outputs.scales[log.lead]

    def take(self, count: int) -> np.ndarray:
        """Up to `count` points of the plan, now pending. After `refill`, none means that the nodes are used up."""
        log = self._log
        # Loose points go first, since the plan after this one needs them most; but not before the reference.
        loose = self._loose_rows()[: count - (0 in self._rows[:1])]
        rows, self._rows = np.split(self._rows, [count - len(loose)])
        rows = rows[log.gridded.status[rows] == FREE]
        images = log.images(rows)
        log.gridded.status[images[log.gridded.status[images] == FREE]] = PENDING
        rows = rows[np.sort(np.unique(images.min(0), return_index=True)[1])]
        log.loose.status[loose] = PENDING
        return np.concatenate([log.points(rows), log.loose_x[loose]])

    def drop_plan(self) -> None:
        self._rows = self._rows[:0]

    def _loose_rows(self) -> np.ndarray:
        return np.flatnonzero(self._log.loose.status == QUEUED)
