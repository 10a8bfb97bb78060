"""The random points that measure a design's error.

The error of a good model sits in a few corners and tails, which a hundred plain samples mostly miss: their RMSE was
under half the true one in a quarter of trials. So some are aimed at where the error is expected, and weigh less.
"""

import numpy as np

from ..recording.entries import FREE, QUEUED, TOLD
from ..recording.log import MOST_PROBES, PROBE_CANDIDATES, EvaluationLog
from .interpolant import Interpolant

#: The probes of the first plan. With fewer than half of them, an error estimate is a guess.
LEAST_PROBES = 8
#: A run stops for its tolerance only on this many probes, since a few can all be lucky.
PROBES_TO_STOP = 32
# The model treats the probes' values and gradients by dense algebra.
_MOST_NUMBERS = 3000
# CutsGP sets its error bars by the probes, so most of them stay plain samples of the measure.
_AIMED_SHARE = 0.4
# Every point keeps a little chance of being aimed at, even where no error is expected.
_EVEN_SHARE = 0.01
# Plain probes are the first candidates, in order.
_PLAIN = MOST_PROBES
# The root of a mean of heavy-tailed squares is typically this much too small.
_BIAS = 1.1


def probes_for(size: int) -> int:
    """The probes that go with `size` points of the grid: 4% of 2,000, and under 1% from 30,000."""
    return int(np.clip(min(size / 4, 20 + 1.5 * np.sqrt(size)), LEAST_PROBES, MOST_PROBES))


class Probes:
    """Picks probes from the log's candidates, and weighs their errors by how likely each was to be picked."""

    def __init__(self, log: EvaluationLog) -> None:
        self._log = log
        #: How many times each candidate could expect to have been aimed at.
        self._exposure = np.zeros(PROBE_CANDIDATES)

    @property
    def observed(self) -> np.ndarray:
        """The loose rows of the probes that have a value."""
        return np.flatnonzero(self._log.loose.observed[:PROBE_CANDIDATES])

    @property
    def values(self) -> np.ndarray:
        return self._log.lead_values(self._log.loose.results[self.observed])

    def queue(self, count: int, interpolant: Interpolant) -> None:
        """Queue as many as bring the design to `count` probes, not counting any that failed."""
        loose, count = (
            self._log.loose,
            min(count, max(_MOST_NUMBERS // self._log.outputs.numbers_per_point, PROBES_TO_STOP)),
        )
        is_free = loose.status[:PROBE_CANDIDATES] == FREE
        counts = ~is_free & ~loose.failed[:PROBE_CANDIDATES]
        aimed = int(_AIMED_SHARE * count) if count > LEAST_PROBES else 0
        lacking = count - aimed - np.count_nonzero(counts[:_PLAIN])
        loose.status[np.flatnonzero(is_free[:_PLAIN])[: max(lacking, 0)]] = QUEUED
        # Failed ones count here: where f has no value, it has no error to measure.
        lacking = aimed - np.count_nonzero(~is_free[_PLAIN:])
        if lacking > 0 and np.count_nonzero(interpolant.is_observed) > len(self._log.axes):
            chances = self._chances(interpolant)
            self._exposure += max(aimed - self._exposure.sum(), 0) * chances
            rows = _PLAIN + np.flatnonzero(is_free[_PLAIN:])
            generator = np.random.default_rng(count)
            loose.status[generator.choice(rows, lacking, replace=False, p=chances[rows] / chances[rows].sum())] = QUEUED

    def residuals(self, interpolant: Interpolant) -> np.ndarray:
        """The observed probes' values less the polynomial's."""
        return self.values - interpolant.at(self._log.loose_x[self.observed])

    def error(self, interpolant: Interpolant, residuals: np.ndarray) -> float:
        """The RMSE under the measure, from residuals at the observed probes. Infinite while there are too few."""
        if 2 * len(residuals) < LEAST_PROBES:
            return np.inf
        return _BIAS * float(np.sqrt(np.average(residuals**2, weights=self._weights(interpolant))))

    def worst_outputs(self) -> list[int]:
        """The steering outputs, by the falling error of their polynomials over their scales."""
        log, scales = self._log, self._log.outputs.scales
        if len(scales) == 1 or not len(self.observed):
            return list(scales)
        errors = Interpolant(log).errors(log, list(scales), self.observed) / list(scales.values())
        return [list(scales)[place] for place in np.argsort(-errors, kind="stable")]

    def relative(self, error: float) -> float:
        """An error over the spread of the probes' values. It is 0 while either is unknown."""
        return error / (self.values.std() or np.inf) if error < np.inf else 0.0

    def _weights(self, interpolant: Interpolant) -> np.ndarray:
        """One over each observed probe's chance of being among those told."""
        is_told = self._log.loose.status[:PROBE_CANDIDATES] == TOLD
        aimed = np.count_nonzero(is_told[_PLAIN:])
        exposure = self._exposure
        if aimed > exposure.sum() + 0.5:  # an earlier design picked these, presumably much as this one would
            exposure = exposure + (aimed - exposure.sum()) * self._chances(interpolant)
        chances = np.count_nonzero(is_told[:_PLAIN]) / PROBE_CANDIDATES + aimed * exposure / (exposure.sum() or 1.0)
        return 1 / np.minimum(chances[self.observed], 1.0)

    def _chances(self, interpolant: Interpolant) -> np.ndarray:
        shape = interpolant.error_shape(self._log.loose_x[:PROBE_CANDIDATES]) + _EVEN_SHARE
        return shape / shape.sum()
