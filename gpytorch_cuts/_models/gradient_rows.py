"""One output's rows with gradients, as the solver takes them, and the noise of those gradients."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._arrays import as_float64
from .._data.data import IncompleteGridData
from .._grid.grid import IncompleteGrid
from .._operators.hermite.structure import Structure
from .._posterior.numbers import Numbers
from .recipes import NOISE_FLOOR, STARTING_NOISE
from .roughness.grid_lines import in_stable_order


class SlopeNoise(nn.Module):
    """The variance of the errors in each mode's derivatives, in the user's units.

    Args:
        unit: D: the variances that count as 1, in the data's `coordinates`. A learned noise is one multiple of them.
        known: the user's variances, or None. Values that are said to be exact are taken to have exact gradients.
    """

    variances: Tensor
    is_known: Tensor

    def __init__(self, data: IncompleteGridData, unit: Tensor, known: Tensor | None) -> None:
        super().__init__()
        if known is None and data.train_noise is not None and not data.train_noise.any():
            known = torch.zeros_like(unit)
        self._factors = torch.ones_like(unit)[None]
        if data.coordinates:
            self._factors = data.coordinates.slopes_at(data.train_x) ** -2
        self.unit = unit / self._factors.mean(0)
        self.register_buffer("variances", STARTING_NOISE * self.unit if known is None else known.clone())
        self.register_buffer("is_known", torch.tensor(known is not None))

    def of_rows(self, variances: Tensor) -> Tensor:
        """For each of the data's rows or for all, in its `coordinates`. None is below the floor."""
        return variances.maximum(NOISE_FLOOR * self.unit) * self._factors


def checked_slope_noise(noise: Any, data: IncompleteGridData) -> Tensor:
    """The user's `gradient_noise`, as one variance per mode."""
    variances, num_modes = as_float64(noise, "gradient_noise").detach(), data.grid.num_modes
    if not data.has_gradients:
        raise ValueError("Got a gradient_noise, but the data has no gradients. Pass those to IncompleteGridData.")
    if variances.shape not in ((), (num_modes,)) or not (variances.isfinite() & (variances >= 0)).all():
        raise ValueError(
            f"gradient_noise must be one variance, or one per input ({num_modes}), finite and not negative; got "
            f"{noise!r}."
        )
    return variances.expand(num_modes)


class GradientRows:
    """Tables have one row per point of the grid and then one per extra row, and columns for a value and its slopes.

    Repeated rows are averaged: values by their precision, and slopes evenly.
    """

    def __init__(self, data: IncompleteGridData) -> None:
        self._data = data
        gradients, sites = data.train_gradients, data.positions
        assert gradients is not None
        sites[sites < 0] = len(data.grid) + np.arange(data.num_extra)
        self._sites = torch.from_numpy(sites)
        self._has_slope = ~gradients.isnan()
        self._counts = self._summed(self._has_slope.double())
        values = torch.cat([data.y, data.train_y[len(data) - data.num_extra :]])
        self.table = torch.column_stack([values, self._summed(gradients.nan_to_num()) / self._counts])
        self.whole = Part.of(data.grid, self.table, np.arange(len(data.grid)))

    def noise(self, of_values: Tensor, of_slopes: Tensor, rows: np.ndarray) -> Tensor:
        """The variances of the table's rows from those of the data's. A missing number has the average."""
        places = torch.full((len(self.table),), -1).index_copy_(0, torch.from_numpy(rows), torch.arange(len(rows)))
        used = (places[self._sites] >= 0).nonzero()[:, 0]
        precisions = 1 / of_values.expand(len(self._sites))[used, None]
        own = torch.cat([precisions, of_slopes.expand_as(self._has_slope)[used] * self._has_slope[used]], 1)
        sums = own.new_zeros(len(rows), own.shape[1]).index_add_(0, places[self._sites[used]], own)
        variances = torch.cat([1 / sums[:, :1], sums[:, 1:] / self._counts[rows].clamp_min(1).square()], 1)
        return torch.where(self.table[rows].isnan(), torch.cat([of_values.mean()[None], of_slopes.mean(0)]), variances)

    def _summed(self, rows: Tensor) -> Tensor:
        count = len(self._data.grid) + self._data.num_extra
        return rows.new_zeros(count, rows.shape[1]).index_add_(0, self._sites, rows)


class Part(NamedTuple):
    """A grid whose points are some rows of a table, with its nodes in a stable order."""

    structure: Structure
    nodes: Tensor
    rows: np.ndarray

    @classmethod
    def of(cls, grid: IncompleteGrid, table: Tensor, rows: np.ndarray) -> "Part":
        nodes, positions = in_stable_order(grid.layout, grid.slots)
        return cls(Structure(grid.layout, ~table[rows[positions], 1:].isnan().numpy()), nodes, rows[positions])

    def numbers(self, table: Tensor) -> Numbers:
        return Numbers(self.structure, self.nodes, table[self.rows], self.nodes.T[:0])
