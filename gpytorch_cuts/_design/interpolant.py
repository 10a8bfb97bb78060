"""The polynomial through a design's values, whose coefficients are each point's share of the function."""

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg

from .._contractions.lines import sweep
from .._contractions.series import Series
from .ledger import LEAST_PROBES, MAX_PROBES, Ledger

# Reweighted least squares needs only to bring a missing value down to the size of the coefficients above it.
_REWEIGHTINGS = 6
_STEPS = 15


class Interpolant:
    """A snapshot of the ledger's grid in the Newton basis.

    Attributes:
        rows: the lattice's row for each point of the grid.
        is_observed, coefficients: one for each of `rows`.
        amplification: the standard deviation that unit noise in the values gives each coefficient.
        rounding: the noise that float64 leaves in the values.
        probes, residuals: the observed probes, as loose rows, and their values less the polynomial's.
    """

    def __init__(self, ledger: Ledger) -> None:
        grid, self.rows = ledger.grid()
        self._layout = grid.layout
        self._axes = ledger.axes
        width = self._layout.width
        self._matrices = torch.from_numpy(np.stack([axis.to_coefficients[:width, :width] for axis in self._axes]))
        values = ledger.gridded.values[self.rows]
        self.is_observed = ~np.isnan(values)
        known = values[self.is_observed] if self.is_observed.any() else np.zeros(1)
        self.rounding = float(np.finfo(float).eps * np.abs(known).max())
        # Without the offset, a large constant would leave its rounding errors in every coefficient.
        self._offset = np.median(known)
        self.coefficients = self._sweep(self._matrices, np.where(self.is_observed, values - self._offset, 0.0))
        if not self.is_observed.all():
            self._fill_gaps()
        self.amplification = np.sqrt(self._sweep(self._matrices**2, np.ones(len(values))))
        self._series = Series(self._layout, torch.from_numpy(self.coefficients))
        self.probes = np.flatnonzero(ledger.loose.observed[:MAX_PROBES])
        self.residuals = ledger.loose.values[self.probes] - self.at(ledger.loose_x[self.probes])

    @property
    def probe_error(self) -> float:
        """The RMSE at the probes; infinite while there are too few."""
        return float(np.sqrt(np.mean(self.residuals**2))) if 2 * len(self.residuals) >= LEAST_PROBES else np.inf

    def at(self, x: np.ndarray) -> np.ndarray:
        columns = [axis.basis(column, self._layout.width) for axis, column in zip(self._axes, x.T, strict=True)]
        return self._offset + self._series.at(torch.from_numpy(np.stack(columns, 1))).numpy()

    def _sweep(self, matrices: torch.Tensor, vector: np.ndarray, transpose: bool = False) -> np.ndarray:
        return sweep(self._layout, matrices, torch.from_numpy(vector)[:, None], transpose)[:, 0].numpy()

    def _fill_gaps(self) -> None:
        """Give missing points the values that make the sum of the coefficients' sizes least.

        A wrong value shows in every coefficient above it, and most of those are small, so they fix it well.
        """
        gaps = np.flatnonzero(~self.is_observed)
        weights = np.ones(len(self.rows))

        def effect(changes: np.ndarray) -> np.ndarray:
            values = np.zeros(len(self.rows))
            values[gaps] = changes
            return self._sweep(self._matrices, values)

        def slope(coefficients: np.ndarray) -> np.ndarray:
            return self._sweep(self._matrices, weights * coefficients, transpose=True)[gaps]

        normal = LinearOperator((len(gaps), len(gaps)), lambda changes: slope(effect(changes)), dtype=float)
        for _ in range(_REWEIGHTINGS):
            diagonal = self._sweep(self._matrices**2, weights, transpose=True)[gaps]
            jacobi = LinearOperator(normal.shape, lambda vector, diagonal=diagonal: vector / diagonal, dtype=float)
            self.coefficients += effect(cg(normal, -slope(self.coefficients), rtol=1e-10, maxiter=_STEPS, M=jacobi)[0])
            sizes = np.abs(self.coefficients)
            least = max(np.median(sizes[self.is_observed]) if self.is_observed.any() else 0.0, self.rounding) or 1.0
            weights[:] = least / (sizes + least)
