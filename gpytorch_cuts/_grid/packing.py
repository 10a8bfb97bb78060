"""A grid as three plain tensors, for state dictionaries and saved models."""

import numpy as np
import torch
from torch import Tensor

from .family import CutFamily
from .grid import IncompleteGrid
from .layout import Layout


def pack_grid(grid: IncompleteGrid) -> tuple[Tensor, Tensor, Tensor]:
    """Coordinates by slot, non-reference nodes per mode, and the maximal cuts padded with -1.

    A complete family has no rows of cuts; its level is the number of columns.
    """
    family = grid.layout.family
    tables = [np.zeros((0, family.level), np.int64)]
    for order in range(1, 0 if family.is_complete else family.level + 1):
        tops = family.modes(order)[family.is_top[family.span(order)]]
        tables.append(np.pad(tops, ((0, 0), (0, family.level - order)), constant_values=-1))
    if family.is_complete and len(family.active) < np.count_nonzero(grid.layout.sizes):
        tables.append(family.modes(family.level))
    return grid.slots.clone(), torch.tensor(grid.layout.sizes), torch.from_numpy(np.concatenate(tables))


def unpack_grid(slots: Tensor, sizes: Tensor, cuts: Tensor) -> IncompleteGrid:
    table = cuts.numpy()
    if len(table):
        orders = (table >= 0).sum(1)
        family = CutFamily.closure(len(sizes), [table[orders == order, :order] for order in np.unique(orders)])
    else:
        family = CutFamily.up_to(len(sizes), table.shape[1], np.flatnonzero(sizes.numpy()))
    return IncompleteGrid.from_slots(slots.double(), Layout.of(family, tuple(sizes.tolist())))
