"""A grid's divided differences and their variances: a measure of roughness that needs no fitted kernel.

The differences are scaled so that white noise gives them all one variance. Those of a smooth function fade with their
degree, the sum of their point's slots. The differences of one cut and about one degree form a *band* of one variance.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._contractions.lines import point_slots, sweep
from ..._grid.grid import IncompleteGrid
from ..._kernels.polynomial import to_coefficients, unit_gains
from ..._threads import elementwise, in_slices
from .grid_lines import in_stable_order

#: The least degrees of freedom of a band. Cuts with too few for two bands are pooled, or else are no evidence.
_BAND = 10
#: A band's variance is at least this share of the one below. Symmetry can make a band ten copies of one number.
_STEEPEST_FALL = 1e-2
#: Differences below this share of the values' range count as rounding.
_ROUNDING = 3e-6
#: The share by which the variance is guessed to fall with each degree.
_USUAL_FALL = 0.25


class Differences:
    """Points are numbered in an order of their own, and variances come as one per *cell*: a cut and a degree."""

    def __init__(self, grid: IncompleteGrid) -> None:
        self.layout = layout = grid.layout
        #: D x width, and each point's position in the grid.
        self.nodes, self.positions = in_stable_order(layout, grid.slots)
        weights = to_coefficients(self.nodes, unit_gains(self.nodes), layout.sizes)
        #: D x width x width: row j has the weights of the divided difference of nodes 0 to j, scaled to unit length.
        self.matrices = weights / weights.norm(dim=2, keepdim=True)
        degrees = elementwise(lambda slots: sum(slots.T, np.zeros(len(slots), np.int32)), layout.plan(point_slots))
        self._shape = len(layout.family), int(degrees.max()) + 1
        firsts = np.repeat(np.arange(self._shape[0], dtype=np.int32) * self._shape[1], np.diff(layout.offsets))
        self.cells = elementwise(np.add, firsts, degrees)
        self.counts = self.of_all_by_cell(lambda points: None)

    def of(self, values: np.ndarray) -> np.ndarray:
        return self._sweep(self.matrices, values, transpose=False)

    def undone(self, differences: np.ndarray) -> np.ndarray:
        """The values that have these differences."""
        identity = torch.eye(self.layout.width, dtype=torch.float64)
        return self._sweep(torch.linalg.solve_triangular(self.matrices, identity, upper=False), differences, False)

    def on_values(self, weights: np.ndarray, power: int = 1) -> np.ndarray:
        """The transpose of `of`, with its entries raised to a power."""
        return self._sweep(self.matrices**power, weights, transpose=True)

    def by_cell(self, cells: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(cells, weights, self._shape[0] * self._shape[1]).reshape(self._shape)

    def of_all_by_cell(self, weights_of: Callable[[slice], np.ndarray | None]) -> np.ndarray:
        """The same for all points, whose weights are asked for a piece at a time."""

        def sums(points: slice) -> tuple[int, np.ndarray]:
            first = int(self.cells[points].min())
            return first, np.bincount(self.cells[points] - first, weights_of(points))

        total = np.zeros(self._shape)
        for first, own in in_slices(sums, len(self.cells)):
            total.ravel()[first : first + len(own)] += own
        return total

    def guessed_variances(self, spread: float) -> np.ndarray:
        return spread**2 * np.tile(_USUAL_FALL ** np.arange(self._shape[1]) + _ROUNDING**2, self._shape[0])

    def variances(self, squares: np.ndarray, freedom: np.ndarray, spread: float) -> np.ndarray:
        """From each cell's sum of squares and degrees of freedom, and the values' range."""
        bands = _bands(freedom)
        is_small = bands[:, :1] == bands[:, -1:]
        squares, freedom = (np.where(is_small, (part * is_small).sum(0), part) for part in (squares, freedom))
        bands = _bands(freedom)
        is_evidence = bands[:, :1] > bands[:, -1:]
        squares, freedom = (np.bincount(bands.ravel(), part.ravel())[bands] for part in (squares, freedom))
        variances = np.where(is_evidence, squares / np.maximum(freedom, 1.0), spread**2)
        # No band counts as smoother than one of a higher degree.
        variances = np.maximum.accumulate(variances[:, ::-1], axis=1)[:, ::-1]
        for degree in range(1, self._shape[1]):
            fall = np.where(bands[:, degree] == bands[:, degree - 1], 1.0, _STEEPEST_FALL)
            variances[:, degree] = np.maximum(variances[:, degree], fall * variances[:, degree - 1])
        return variances.ravel() + (_ROUNDING * spread) ** 2

    def roughness(self, variances: np.ndarray, spread: float) -> float:
        """The upper quartile of the deviations of the cuts' top bands, over the values' range."""
        tops = np.sqrt(variances.reshape(self._shape)[:, -1]) / spread
        return float(np.quantile(tops[tops < 1], 0.75)) if (tops < 1).any() else 1.0

    def _sweep(self, matrices: Tensor, vector: np.ndarray, transpose: bool) -> np.ndarray:
        return sweep(self.layout, matrices, torch.from_numpy(vector)[:, None], transpose)[:, 0].numpy()


def _bands(freedom: np.ndarray) -> np.ndarray:
    """Each cell's band. From the top degree down, a band ends once it is full and leaves enough for another."""
    num_cuts, num_degrees = freedom.shape
    below = freedom.cumsum(1) - freedom
    bands = np.empty(freedom.shape, np.int64)
    band = np.arange(num_cuts) * num_degrees
    filling = np.zeros(num_cuts)
    for degree in reversed(range(num_degrees)):
        bands[:, degree] = band
        filling += freedom[:, degree]
        is_full = (filling >= _BAND) & (below[:, degree] >= _BAND)
        band += is_full
        filling[is_full] = 0.0
    return bands
