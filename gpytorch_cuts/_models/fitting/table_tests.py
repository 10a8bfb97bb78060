"""The held-out tests for a table: each row is left out, and then each inner node with all the rows that have it.

A row is predicted from its neighbours in every direction, as a gap is. A point between the nodes has no such help.
With P the inverse covariance, rows S that are left out together have the residuals inv(P[S, S]) (P y)[S].
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import plain_tensors
from ..._factors.cholesky import Cholesky
from ..table import Table
from .held_out import GRID_WEIGHT, Residuals, Score, error_size

#: A larger table is tested in boxes of neighbouring rows.
_BOX_ROWS = 1000
_MOST_BOXES = 4


class LeftOut(NamedTuple):
    """The results of a table's tests."""

    at_nodes: Residuals
    between_nodes: Residuals
    #: By mode, for those that have inner nodes and are no categories.
    whole_nodes: dict[int, Residuals]


class TableTests:
    """For values `y` less the prior mean, in the order of the table's rows."""

    def __init__(self, table: Table, y: Tensor) -> None:
        self._table = table
        self._y = y
        self._spread = float(y.std(correction=0)) or 1.0
        self._modes = [mode for mode, spacing in enumerate(table.spacings()) if not spacing.is_category]
        self._boxes = table.boxes(np.arange(len(y)), _BOX_ROWS, _MOST_BOXES)

    @torch.no_grad()
    @plain_tensors()
    def left_out(self, function: Any, noise: Tensor) -> LeftOut:
        """Under a kernel function, and the variance of each row's noise or of all."""
        noise, table = noise.expand(len(self._y)), self._table
        at_nodes, between_nodes = [], []
        whole_nodes: dict[int, list[Tensor]] = defaultdict(list)
        for rows in self._boxes:
            x, slots, is_between = table.x[rows], table.slots[rows.numpy()], table.is_between[rows.numpy()]
            box = _Box(function.dense(x, x), noise[rows], self._y[rows])
            # Repeats go together, or they would test only the noise.
            points = np.unique(x.numpy(), axis=0, return_inverse=True)[1].ravel()
            at_nodes += box.left_out(points, np.unique(points[~is_between]))
            between_nodes += box.left_out(points, np.unique(points[is_between]))
            for mode in self._modes:
                whole_nodes[mode] += box.left_out(slots[:, mode], np.unique(slots[:, mode])[1:-1])
        by_mode = {mode: self._of_nodes(mode, parts) for mode, parts in whole_nodes.items() if parts}
        between = _joined(between_nodes)
        return LeftOut(_joined(at_nodes), between._replace(weight=len(between.errors)), by_mode)

    def _of_nodes(self, mode: int, parts: list[Tensor]) -> Residuals:
        return _joined(parts)._replace(weight=len(self._table.nodes[mode]) - 2)

    def of_rows(self, errors: Tensor, whole_nodes: dict[int, Residuals]) -> LeftOut:
        """From every row's residual, for a kernel whose variances are not tested here."""
        is_between, none = torch.from_numpy(self._table.is_between), errors[:0]
        between = Residuals(errors[is_between], none, none, int(is_between.sum()))
        return LeftOut(Residuals(errors[~is_between], none, none, GRID_WEIGHT), between, whole_nodes)

    def score(self, left_out: LeftOut) -> Score:
        """Each mode counts by its number of inner nodes."""
        at_nodes, between, by_mode = left_out.at_nodes, left_out.between_nodes, left_out.whole_nodes.values()
        counts = [own.weight for own in by_mode]
        nodes = np.average([self._size(own) for own in by_mode], weights=counts) if counts else self._size(at_nodes)
        # Gaps are wanted too, where a table has any.
        weights = GRID_WEIGHT, GRID_WEIGHT * (2 if self._table.has_gaps else 1), between.weight
        # Errors beyond a kernel's own expectation show that it is the wrong kind, and will be larger still elsewhere.
        surprise = max(1.0, _rms_score(at_nodes))
        return Score(float(nodes), surprise * self._size(at_nodes), self._size(between), weights)

    def _size(self, residuals: Residuals) -> float:
        """Between the RMS and the mean size, since one or two rows would decide the RMS of a rough table."""
        errors = residuals.errors
        return math.sqrt(error_size(errors, self._spread) * error_size(errors.abs().sqrt(), self._spread**0.5) ** 2)


class _Box:
    def __init__(self, matrix: Tensor, noise: Tensor, y: Tensor) -> None:
        factor = Cholesky(matrix + noise.diag(), None)
        self._precision = factor.inverse()
        self._weights = factor.solve(y[:, None])
        self._noise = noise

    def left_out(self, groups: np.ndarray, wanted: np.ndarray) -> list[Tensor]:
        """3 x rows each: the residuals of the wanted groups' rows, the variances from the kernel, and the noise."""
        order = np.argsort(groups, kind="stable")
        starts, stops = (np.searchsorted(groups[order], wanted, side) for side in ("left", "right"))
        parts = []
        for size in np.unique(stops - starts):
            rows = torch.from_numpy(order[starts[stops - starts == size, None] + np.arange(size)])
            covariances = torch.linalg.inv(self._precision[rows[..., None], rows[:, None]])
            errors = (covariances @ self._weights[rows])[..., 0]
            variances = (covariances.diagonal(dim1=1, dim2=2) - self._noise[rows]).clamp_min(0)
            parts.append(torch.stack([errors, variances, self._noise[rows]]).flatten(1))
        return parts


def _rms_score(residuals: Residuals) -> float:
    """The RMS of the errors in standard deviations; 0 if those are unknown."""
    if not len(residuals.variances):
        return 0.0
    return float((residuals.errors.square() / (residuals.variances + residuals.noise)).mean().sqrt())


def _joined(parts: Iterable[Tensor]) -> Residuals:
    errors, variances, noise = torch.cat([torch.zeros(3, 0, dtype=torch.float64), *parts], 1)
    return Residuals(errors, variances, noise, GRID_WEIGHT)
