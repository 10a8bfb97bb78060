"""The polynomial through a design's values, whose coefficients are each point's share of the function."""

from collections.abc import Iterator

import numpy as np
import torch

from ..._contractions.lines import sweep
from ..._contractions.series import Series
from ..recording.axis import Axis
from ..recording.log import EvaluationLog
from .gaps import least_coefficients

# How deep the grid's outer part reaches: usually to about half its points.
_OUTER_LAYERS = 3
_CHUNK = 1 << 22


class Interpolant:
    """A snapshot of the log's grid in the Newton basis.

    Attributes:
        rows: the lattice's row for each point of the grid.
        is_observed, coefficients: one for each of `rows`.
        amplification: the standard deviation that unit noise in the values gives each coefficient.
        rounding: the noise that float64 leaves in the values.
    """

    def __init__(self, log: EvaluationLog) -> None:
        grid, self.rows = log.grid()
        self._layout = grid.layout
        self._lattice = log.lattice
        self._axes = list(log.axes)
        width = self._layout.width
        self._matrices = matrices = np.stack([axis.to_coefficients[:width, :width] for axis in self._axes])
        values = log.lead_values(log.gridded.results)[self.rows]
        self.is_observed = log.gridded.observed[self.rows]
        known = values[self.is_observed] if self.is_observed.any() else np.zeros(1)
        self.rounding = float(np.finfo(float).eps * np.abs(known).max())
        # Without the offset, a large constant would leave its rounding errors in every coefficient.
        self._offset = np.median(known)
        self._values = np.where(self.is_observed, values - self._offset, 0.0)
        self.coefficients = self.coefficients_of(self._values[:, None])[:, 0]
        if self.is_observed.any() and not self.is_observed.all():
            bases = np.stack([axis.basis(np.resize(axis.nodes, width), width) for axis in self._axes])
            self._values[~self.is_observed] = self._sweep(np.tril(bases), self.coefficients)[~self.is_observed]
        self.amplification = np.sqrt(self._sweep(matrices**2, np.ones(len(values))))
        self._series = Series(self._layout, torch.from_numpy(self.coefficients))

    def at(self, x: np.ndarray) -> np.ndarray:
        return self._offset + np.concatenate([self._series.at(basis).numpy() for basis in self._bases(x)])

    def errors(self, log: EvaluationLog, outputs: list[int], loose_rows: np.ndarray) -> np.ndarray:
        """For each output, the norm of its own polynomial's errors at those rows."""
        truth = log.loose.results[loose_rows][:, outputs]
        values = np.where(self.is_observed[:, None], log.gridded.results[self.rows][:, outputs] - truth[0], 0.0)
        predicted = self.columns_at(self.coefficients_of(values), log.loose_x[loose_rows])
        return np.linalg.norm(predicted + truth[0] - truth, axis=0)

    def columns_at(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The polynomials with these columns of coefficients, at a few points."""
        bases = torch.cat(list(self._bases(x)))
        return torch.stack([Series(self._layout, one).at(bases) for one in torch.from_numpy(coefficients).T], 1).numpy()

    def coefficients_of(self, columns: np.ndarray) -> np.ndarray:
        """For points x k values that are 0 unless `is_observed`."""
        coefficients = sweep(self._layout, torch.from_numpy(self._matrices), torch.from_numpy(columns)).numpy()
        if self.is_observed.all() or not self.is_observed.any():
            return coefficients
        return least_coefficients(self._layout, ~self.is_observed, self._matrices, coefficients)

    def coefficients_on(self, mode: int, axis: Axis) -> np.ndarray:
        """`coefficients`, if the mode had the polynomials of this axis on the same nodes."""
        matrices, width = self._matrices.copy(), self._layout.width
        matrices[mode] = axis.to_coefficients[:width, :width]
        return self._sweep(matrices, self._values)

    def error_shape(self, x: np.ndarray) -> np.ndarray:
        """A guess at the squared error at each point, up to a factor: its mean is at most 1.

        The terms that are lacking resemble the outermost that are there, both one by one and in how they add up.
        """
        is_inner, layers = np.ones(len(self.rows), bool), []
        for _ in range(_OUTER_LAYERS):
            is_inner &= np.isin(self.rows, self._lattice.below[:, self.rows[is_inner]], kind="table")
            layers.append(torch.from_numpy(self.coefficients * ~is_inner))
        outermost, outer, squares = (Series(self._layout, terms) for terms in (layers[0], layers[-1], layers[0] ** 2))
        parts = [[outermost.at(basis) ** 2, outer.at(basis) ** 2, squares.at(basis**2)] for basis in self._bases(x)]
        shapes = torch.cat(list(map(torch.stack, parts)), 1)
        return (shapes / shapes.mean(1, keepdim=True)).nan_to_num().mean(0).numpy()

    def _bases(self, x: np.ndarray) -> Iterator[torch.Tensor]:
        width = self._layout.width
        for part in np.array_split(x, x.size * width // _CHUNK + 1):
            columns = [axis.basis(column, width) for axis, column in zip(self._axes, part.T, strict=True)]
            yield torch.from_numpy(np.stack(columns, 1))

    def _sweep(self, matrices: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return sweep(self._layout, torch.from_numpy(matrices), torch.from_numpy(vector)[:, None])[:, 0].numpy()
