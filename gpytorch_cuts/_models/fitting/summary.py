"""What the values say of their noise before any kernel is fitted.

White noise gives every divided difference at least its own variance. So however rough the function, the noise cannot
be much larger than the smallest differences are.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._data.data import IncompleteGridData
from ..regression import Regression
from ..roughness.spikes import Repair

#: The chance that a true noise exceeds the bound from one rank of the differences, and the number of ranks tried.
_RISK = 1e-3
_RANKS = 30
_MOST_NODES = 65
_MOST_GAPS = 250


@dataclass(frozen=True)
class DataSummary:
    """Of one output, less its mean. Variances are in the units of the values squared."""

    #: One per grid point, with estimates where `is_missing`.
    values: Tensor
    is_missing: Tensor
    #: The largest noise variance that the grid allows. Infinite if there is no telling.
    noise_bound: float
    #: The squared differences of repeated rows from their means, in all, and their degrees of freedom.
    scatter: float
    repeats: int

    @classmethod
    @torch.no_grad()
    def of(cls, regression: Regression) -> "DataSummary":
        values = regression.grid_residuals()
        is_missing = values.isnan()
        try:
            values, differences = Repair(regression.data.grid, values.numpy()).completed()
            # Filling in a value makes one difference as small as it can.
            noise_bound = _largest_noise(np.sort(np.abs(differences))[int(is_missing.sum()) :]) ** 2
        except NotPSDError:
            values, noise_bound = regression.completed_residuals(), math.inf
        noise_bound = noise_bound if regression.kernel.has_all_terms else math.inf
        return cls(values, is_missing, noise_bound, *_scatter(regression))


def is_quick_to_summarise(data: IncompleteGridData) -> bool:
    """Differences reach along whole lines, and all the gaps are filled in by one dense solve."""
    return data.grid.layout.width <= _MOST_NODES and data.num_missing <= _MOST_GAPS


def _largest_noise(sizes: np.ndarray) -> float:
    """The largest deviation of normal numbers whose sizes could be as small as these, which ascend."""
    ranks = np.unique(np.geomspace(1, len(sizes), _RANKS).round().astype(int))
    least_shares = scipy.special.betaincinv(ranks, len(sizes) + 1 - ranks, _RISK)
    return float((sizes[ranks - 1] / scipy.special.ndtri((1 + least_shares) / 2)).min())


def _scatter(regression: Regression) -> tuple[float, int]:
    data = regression.data
    if data.is_plain:
        return 0.0, 0
    places, y = data.positions, data.train_y.numpy()
    places[places < 0] = len(data.grid) + np.unique(data.extra_x.numpy(), axis=0, return_inverse=True)[1].ravel()
    _, firsts, places, counts = np.unique(places, return_index=True, return_inverse=True, return_counts=True)
    shifts = y - y[firsts][places]
    squares = np.bincount(places, np.square(shifts - (np.bincount(places, shifts) / counts)[places]))
    # Rows that agree exactly are copies of one evaluation.
    return float(squares.sum()), int((counts - 1)[squares > 0].sum())
