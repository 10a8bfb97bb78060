"""The error of the model that a user gets from a design, measured at the probes."""

import math
import warnings

import numpy as np
import torch

from .._errors import FallbackWarning, held_complaints
from .._models.model import CutsGP
from .interpolant import Interpolant
from .ledger import TOLD, Ledger
from .noise import estimate_noise
from .probes import BIAS, Probes

# The probes are left out of the fitted model in this many turns; or all at once, if they are too small a share of the
# rows to add much.
_FOLDS = 4
_SMALL_SHARE = 0.02
# The model takes a kink's misfit for noise too. Noise is believed up to this multiple of the design's own estimate,
# which is low by about half.
_NOISE_MARGIN = 4.0
# How far the model's variance may overrule noisy probes, in their standard errors.
_STANDARD_ERRORS = 2.0


class Gauge:
    """Fits `CutsGP` to the ledger's data, at most once for the same data.

    Attributes:
        history: the model's error by the number of points told.
        ratio: the latest such error over the polynomial's.
    """

    def __init__(self, ledger: Ledger, probes: Probes) -> None:
        self._ledger = ledger
        self._probes = probes
        self._error = math.inf
        #: The ledger's `tellings` at the latest measurement.
        self.measured_at = 0
        self.history: dict[int, float] = {}
        self.ratio = 1.0

    def error(self) -> float:
        if self.measured_at != self._ledger.tellings:
            self._error = self._measure()
            self.measured_at = self._ledger.tellings
        return self._error

    def _measure(self) -> float:
        self._ledger.settle()
        interpolant = Interpolant(self._ledger)
        polynomial = self._probes.error(interpolant, self._probes.residuals(interpolant))
        # The model needs a grid, if only of two points.
        if math.isinf(polynomial) or np.count_nonzero(interpolant.is_observed) < 2:
            return math.inf
        try:
            # Whatever ails the fit shows in the error, and the user's own fit will name it.
            with held_complaints():
                error = self._model_error(interpolant)
        except (MemoryError, RuntimeError) as failure:
            # A run of dear evaluations must not end for want of an estimate.
            message = f"CutsGP could not be fitted ({failure}), so the error is that of the interpolating polynomial."
            warnings.warn(message, FallbackWarning, stacklevel=4)
            error = polynomial
        self.history[self._ledger.count(TOLD)] = error
        self.ratio = error / polynomial if polynomial else 1.0
        return error

    def _model_error(self, interpolant: Interpolant) -> float:
        ledger, rows = self._ledger, self._probes.observed
        model = CutsGP(ledger.data())
        noise = 0.0
        if model.fit(progress=False).model == "noisy":
            own_estimate = estimate_noise(ledger.lattice, interpolant)
            noise = min(float(model.likelihood.noise.detach().mean()), (_NOISE_MARGIN * own_estimate) ** 2)
        means, variances = np.zeros((2, len(rows)))
        folds = _FOLDS if len(rows) > _SMALL_SHARE * len(model.data) else 1
        for fold in (slice(first, None, folds) for first in range(folds)):
            rest = CutsGP(ledger.data(without=rows[fold]))
            rest.load_state_dict(model.state_dict())
            with torch.no_grad():
                prediction = rest.eval().predict(ledger.loose_x[rows[fold]], return_variance=noise > 0)
            means[fold], variances[fold] = prediction if noise else (prediction, 0.0)
        square = self._probes.error(interpolant, ledger.loose.values[rows] - means) ** 2
        if not noise:
            return math.sqrt(square)
        expected = self._probes.error(interpolant, np.sqrt(variances)) ** 2
        return math.sqrt(_under_noise(square - BIAS**2 * noise, noise * math.sqrt(2 / len(rows)), expected))


def _under_noise(measured: float, standard_error: float, expected: float) -> float:
    """A squared error: the model's own variance, as far as the probes' noisy measurement allows."""
    # The model tends to be too sure, and below their standard error the probes cannot check it. So meet them halfway.
    guess = max(expected, math.sqrt(expected * standard_error))
    reach = _STANDARD_ERRORS * standard_error
    return float(np.clip(guess, measured - reach, max(measured, 0.0) + reach))
