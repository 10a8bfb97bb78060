"""Feeding a design's points to a running evaluation, until the error is small enough."""

import math
import time
from contextlib import closing

import numpy as np
from tqdm import tqdm

from ..._sampling.engine import Evaluation
from ..estimating.error_estimator import ErrorEstimator
from ..estimating.probes import PROBES_TO_STOP
from ..recording.entries import PENDING
from ..recording.log import EvaluationLog
from .schedule import Schedule

# The model may be far better than the polynomial, so it is also measured whenever the design has grown this much.
_GROWTH_BETWEEN_FITS = 1.5
# For the progress bar alone it is measured only in slow runs: after this long, and in a small share of the time.
_SECONDS_BEFORE_FITS = 120.0
_FITTING_SHARE = 0.05


class Run:
    """One call of `AdaptiveDesign.run`."""

    def __init__(
        self,
        log: EvaluationLog,
        schedule: Schedule,
        estimator: ErrorEstimator,
        evaluation: Evaluation,
        tolerance: float | None,
        bar: tqdm,
    ) -> None:
        self._log = log
        self._schedule = schedule
        self._estimator = estimator
        self._evaluation = evaluation
        self._tolerance = tolerance
        self._bar = bar
        # These were asked for by hand, so someone else is evaluating them.
        self._others = log.pending()
        self._checked_plan = -1
        self._is_done = False
        self._next_fit = time.monotonic() + _SECONDS_BEFORE_FITS

    def finish(self) -> None:
        """Evaluate until the end. However that comes, no point that the run asked for stays pending."""
        log, evaluation = self._log, self._evaluation
        try:
            with closing(evaluation.results(self._take)) as results:
                for points, values in results:
                    log.tell(points, values)
                    self._bar.update(evaluation.calls - self._bar.n)
        finally:
            pending, others = log.pending(), {point.tobytes() for point in self._others}
            log.release(pending[[point.tobytes() not in others for point in pending]])
            self._schedule.drop_plan()

    def _take(self, count: int) -> np.ndarray:
        schedule = self._schedule
        if self._is_done and self._log.count(PENDING) <= len(self._others):
            self._is_done = self._is_within_tolerance()  # the last results may have raised the error
        if not self._is_done:
            schedule.refill()
        if self._checked_plan != schedule.plans and schedule.history:
            self._checked_plan = schedule.plans
            self._take_stock()
            self._estimator.check_gradients()
        if self._is_done:
            return self._others[:0]
        # Large chunks would have a fast f run far ahead of what the design knows.
        return schedule.take(min(count, max(schedule.size // self._evaluation.num_workers, 1)))

    def _take_stock(self) -> None:
        """A fit is dear, so between fits the polynomial's error stands in, scaled by the latest ratio."""
        estimator = self._estimator
        polynomial = next(reversed(self._schedule.history.values()))
        has_grown = self._log.tellings >= _GROWTH_BETWEEN_FITS * estimator.measured_at
        if self._tolerance is not None:
            is_near = polynomial * estimator.ratio <= self._tolerance
            if is_near:
                self._schedule.least_probes = PROBES_TO_STOP
            has_probes = len(self._schedule.planner.probes.observed) >= PROBES_TO_STOP
            self._is_done = has_probes and (is_near or has_grown) and self._is_within_tolerance()
        elif has_grown and not self._bar.disable and (began := time.monotonic()) > self._next_fit:
            estimator.error()
            self._next_fit = began + (time.monotonic() - began) / _FITTING_SHARE
        self._bar.set_postfix(error=f"{polynomial * estimator.ratio:.3g}", refresh=False)

    def _is_within_tolerance(self) -> bool:
        return self._estimator.error() <= (-math.inf if self._tolerance is None else self._tolerance)
