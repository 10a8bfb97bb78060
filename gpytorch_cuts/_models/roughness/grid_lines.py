"""The lines and cuts of a grid as tables. A line of a mode is the points that agree in every other mode."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._contractions.lines import build_lines, line_tables
from ..._grid.family import CutFamily
from ..._grid.ordering import leja_order
from ..._grid.sparse_layout import AnyLayout


def outermost_points(layout: AnyLayout) -> Tensor:
    """N booleans: the points that no other lies above. Their Newton coefficients are residuals from all the rest."""
    lines = layout.plan(build_lines)
    is_outermost = np.ones(layout.num_points, bool)
    is_outermost[np.delete(lines.members, lines.starts[1:] - 1)] = False
    return torch.from_numpy(is_outermost)


def membership(family: CutFamily) -> scipy.sparse.csr_array:
    """Cuts x D: 1 where a cut has the mode."""
    modes = np.concatenate([family.modes(order).ravel() for order in range(family.level + 1)])
    starts = np.append(0, family.orders.cumsum())
    return scipy.sparse.csr_array((np.ones(len(modes)), modes, starts), (len(family), family.num_modes))


def in_stable_order(layout: AnyLayout, nodes: Tensor) -> tuple[Tensor, np.ndarray]:
    """D x width nodes in an order in which Newton's form is stable, and the former position of each point.

    A cut grid's nodes may come in any order, and are put in Leja's. Any other grid depends on the order that it has.
    """
    nodes, positions = nodes.clone(), np.arange(layout.num_points)
    for mode in range(layout.num_modes) if layout.is_cut_grid else ():
        for table in line_tables(layout, mode):
            order = leja_order(nodes[mode, : table.shape[1]].numpy())
            nodes[mode, : len(order)] = nodes[mode, order]
            positions[table.numpy()] = positions[table.numpy()[:, order]]
    return nodes, positions
