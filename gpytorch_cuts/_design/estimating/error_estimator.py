"""The error of the model that a user gets from a design, measured at the probes."""

import math
import warnings

import numpy as np

from ..._errors import FallbackWarning, held_complaints
from ..._models.checks.contradictions import contradictions_in
from ..._models.model import CutsGP, extra_residuals
from ..recording.entries import TOLD
from ..recording.log import EvaluationLog
from .interpolant import Interpolant
from .probes import Probes
from .scaling import choose_coordinates

# Of many steering outputs, only those whose polynomials err most are fitted.
_MOST_FITS = 3


class ErrorEstimator:
    """Fits `CutsGP` to the log's data, at most once for the same data.

    Attributes:
        history: the model's error by the number of points told.
        ratio: the latest such error over the polynomial's.
    """

    def __init__(self, log: EvaluationLog, probes: Probes) -> None:
        self._log = log
        self._probes = probes
        self._error = math.inf
        #: The log's `tellings` at the latest measurement.
        self.measured_at = 0
        self.history: dict[int, float] = {}
        self.ratio = 1.0
        self._next_check = 2 * len(log.axes) if log.outputs.has_gradients else math.inf

    def error(self) -> float:
        if self.measured_at != self._log.tellings:
            self._error = self._measure()
            self.measured_at = self._log.tellings
        return self._error

    def check_gradients(self) -> None:
        """Warn once of gradients that contradict the values. It is checked whenever the grid has doubled."""
        log, count = self._log, int(self._log.gridded.observed.sum())
        if count >= self._next_check:
            findings = contradictions_in(log.data().output(log.lead).mapped())
            for finding in findings:
                warnings.warn(finding.message, RuntimeWarning, stacklevel=2)
            self._next_check = math.inf if findings else 2 * count

    def _measure(self) -> float:
        self._log.settle()
        errors = np.array([self._errors_of(output) for output in self._probes.worst_outputs()[:_MOST_FITS][::-1]])
        polynomial, error = errors.max(0).tolist()
        if math.isfinite(error):
            self.history[self._log.count(TOLD)] = error
            self.ratio = error / polynomial if polynomial else 1.0
        return error

    def _errors_of(self, output: int) -> np.ndarray:
        """The polynomial's and the model's, in the output's scale. The output is left leading."""
        self._log.lead = output
        choose_coordinates(self._log)
        interpolant = Interpolant(self._log)
        polynomial = self._probes.error(interpolant, self._probes.residuals(interpolant))
        # The model needs a grid, if only of two points.
        if math.isinf(polynomial) or np.count_nonzero(interpolant.is_observed) < 2:
            return np.full(2, math.inf)
        try:
            # Whatever ails the fit shows in the error, and the user's own fit will name it.
            with held_complaints():
                error = self._model_error(interpolant)
        except (MemoryError, RuntimeError) as failure:
            # A run of dear evaluations must not end for want of an estimate.
            message = f"CutsGP could not be fitted ({failure}), so the error is that of the interpolating polynomial."
            warnings.warn(message, FallbackWarning, stacklevel=4)
            error = polynomial
        return np.array([polynomial, error]) / self._log.outputs.scales[output]

    def _model_error(self, interpolant: Interpolant) -> float:
        model, count = CutsGP(self._log.data().output(self._log.lead)), len(self._probes.observed)
        model.fit(progress=False)
        # The probes come first among the extra rows.
        residuals = extra_residuals(model)
        # Noise hides the probes' errors. The model's variances have been scaled by as much of them as it lets show.
        errors = residuals.variances.sqrt() if residuals.noise.any() else residuals.errors
        return self._probes.error(interpolant, errors[:count].numpy())
