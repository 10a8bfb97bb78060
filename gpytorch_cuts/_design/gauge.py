"""The error of the model that a user gets from a design, measured at the probes."""

import math
import warnings

import numpy as np

from .._errors import FallbackWarning
from .._models.model import CutsGP
from .interpolant import Interpolant
from .ledger import TOLD, Ledger
from .noise import estimate_noise
from .probes import BIAS, Probes

# Past this many rows the probes add too little to the model to matter, and leaving rows out can take a dense matrix.
_MOST_LEFT_OUT = 3_000
# The model takes a kink's misfit for noise too. Noise is believed up to this multiple of the design's own estimate,
# which is low by about half.
_NOISE_MARGIN = 4.0
# An error shows above the noise if its square is this many standard errors of the noise's.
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
        is_small = len(interpolant.rows) <= _MOST_LEFT_OUT
        data = ledger.data(with_probes=is_small)
        model = CutsGP(data)
        is_noisy = model.fit(progress=False).model == "noisy"
        fitted_noise = float(model.likelihood.noise.detach().mean()) if is_noisy else 0.0
        if is_small:
            # The probes are the first of the extra rows.
            own = len(data) - data.num_extra + np.arange(len(rows))
            residuals, deviations = (part.numpy()[own] for part in model.leave_one_out())
            variances = (deviations**2 - fitted_noise).clip(0)
        else:
            means, variances = (part.numpy() for part in model.predict(ledger.loose_x[rows], return_variance=True))
            residuals = ledger.loose.values[rows] - means
        square = self._probes.error(interpolant, residuals) ** 2
        noise = min(fitted_noise, (_NOISE_MARGIN * estimate_noise(ledger.lattice, interpolant)) ** 2)
        # Where the probes' own noise hides the error, only the model's variance can tell it.
        hidden = _STANDARD_ERRORS * noise * math.sqrt(2 / len(rows))
        expected = self._probes.error(interpolant, np.sqrt(variances)) ** 2
        return math.sqrt(
            np.clip(expected, square - BIAS**2 * (noise + hidden), max(square - BIAS**2 * (noise - hidden), hidden))
        )
