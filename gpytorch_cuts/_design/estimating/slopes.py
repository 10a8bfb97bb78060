"""What a point's gradient will tell: the coefficients one node above it, in every mode.

Each derivative is interpolated as a function of its own. Its coefficient at a point is then about a known multiple of
the function's coefficient one node further along that mode.
"""

import numpy as np

from ..recording.log import EvaluationLog
from .interpolant import Interpolant


class SlopeInterpolant(Interpolant):
    """Its `coefficients` are the sizes of the derivatives' together, with each mode in units of its measure."""

    def __init__(self, log: EvaluationLog) -> None:
        super().__init__(log)
        gradients = log.lead_gradients(log.gridded.results[self.rows])
        indices, modes = log.lattice.indices(self.rows), np.arange(len(log.axes))
        stretches = np.stack([axis.marginal.slope_at(nodes) for axis, nodes in zip(log.axes, log.nodes, strict=True)])
        slopes = gradients / stretches[modes, indices]
        # A derivative that no row has is left out.
        slopes[:, np.isnan(slopes).all(0)] = 0.0
        self.is_observed = np.isfinite(slopes).all(1) & self.is_observed
        self.rounding = float(np.finfo(float).eps * np.abs(slopes[self.is_observed]).max(initial=0.0))
        self._columns = coefficients = self.coefficients_of(np.where(self.is_observed[:, None], slopes, 0.0))
        self.coefficients = np.linalg.norm(coefficients, axis=1)
        gains = np.stack([axis.gains for axis in log.axes])[modes, indices] * (indices + 1.0)
        #: Points x D. A mode that has no further node has nothing above.
        self.above = coefficients / np.where(gains > 0, gains, np.inf)

    def relative_error(self, log: EvaluationLog, loose_rows: np.ndarray) -> float:
        """Of the gradients at those rows, over their size. It is 0 while that is unknown."""
        x = log.loose_x[loose_rows]
        stretches = np.stack([axis.marginal.slope_at(column) for axis, column in zip(log.axes, x.T, strict=True)], 1)
        truth = log.lead_gradients(log.loose.results[loose_rows]) / stretches
        return float(
            np.sqrt(np.nansum((self.columns_at(self._columns, x) - truth) ** 2) / (np.nansum(truth**2) or np.inf))
        )

    def sizes_above(self, net: np.ndarray) -> np.ndarray:
        """For each observed point, given what is left of its `coefficients` net of noise."""
        return net * (np.linalg.norm(self.above, axis=1) / self.coefficients.clip(1e-300))[self.is_observed]

    def glimpses(self, net: np.ndarray) -> np.ndarray:
        """For each row of the lattice, the size of its own coefficient as the gradients below it show it; or NaN."""
        lattice = self._lattice
        squares = np.full((len(self.rows) + 1, lattice.num_modes + 1), np.nan)
        shares = net / self.coefficients[self.is_observed].clip(1e-300)
        squares[np.flatnonzero(self.is_observed), :-1] = (self.above[self.is_observed] * shares[:, None]) ** 2
        places = np.full(len(lattice) + 1, -1)
        places[self.rows] = np.arange(len(self.rows))
        seen = squares[places[lattice.below], lattice.modes]
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.nansum(seen, 0) / np.isfinite(seen).sum(0))
