"""The lines and cuts of a grid as tables. A line of a mode is the points that agree in every other mode."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._contractions.lines import build_lines, cut_modes
from ..._grid.ordering import leja_order
from ..._grid.sparse_layout import AnyLayout


def line_tables(layout: AnyLayout, mode: int) -> list[Tensor]:
    """For each length, ascending, count x length: the positions of the lines' points, by slot."""
    lines = layout.plan(build_lines)
    starts = lines.starts[lines.firsts[mode] : lines.firsts[mode + 1] + 1]
    lengths = np.diff(starts)
    if len(lengths) and lengths.min() == lengths.max():
        return [torch.from_numpy(lines.members[starts[0] : starts[-1]].astype(np.int64)).view(len(lengths), -1)]
    places = (starts[:-1][lengths == length, None] + np.arange(length) for length in np.unique(lengths))
    return [torch.from_numpy(lines.members[table].astype(np.int64)) for table in places]


def outermost_points(layout: AnyLayout) -> Tensor:
    """N booleans: the points that no other lies above. Their Newton coefficients are residuals from all the rest."""
    lines = layout.plan(build_lines)
    is_outermost = np.ones(layout.num_points, bool)
    is_outermost[np.delete(lines.members, lines.starts[1:] - 1)] = False
    return torch.from_numpy(is_outermost)


def membership(layout: AnyLayout) -> scipy.sparse.csr_array:
    """Cuts x D: 1 where a cut has the mode."""
    modes = layout.plan(cut_modes)
    cuts, axes = np.nonzero(np.arange(modes.shape[1]) < layout.family.orders[:, None])
    return scipy.sparse.csr_array((np.ones(len(cuts)), (cuts, modes[cuts, axes])), (len(modes), layout.num_modes))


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
