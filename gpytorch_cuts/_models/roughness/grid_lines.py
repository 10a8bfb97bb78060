"""The lines and cuts of a grid as tables. A line of a mode is the points that agree in every other mode."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._contractions.lines import build_lines, over_lines
from ..._contractions.sweeps import transform_cuts
from ..._grid.family import CutFamily
from ..._grid.ordering import leja_order
from ..._grid.sparse_layout import AnyLayout
from ..._threads import elementwise, threads_for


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
    if not layout.is_cut_grid:
        return nodes.clone(), np.arange(layout.num_points)
    orders = np.tile(np.arange(layout.width), (layout.num_modes, 1))
    for mode, size in enumerate(layout.sizes):
        orders[mode, : size + 1] = leja_order(nodes[mode, : size + 1].numpy())
    numbers = torch.from_numpy(np.arange(layout.num_points, dtype=float))
    positions = transform_cuts(layout, np.eye(layout.width)[orders], numbers[:, None]).numpy()[:, 0]
    return nodes.gather(1, torch.from_numpy(orders)), elementwise(lambda piece: piece.astype(np.int64), positions)


def line_roots(layout: AnyLayout, mode: int, values: Tensor) -> list[tuple[int, Tensor]]:
    """For each length of the mode's lines, ascending: how many there are, and the `root_of` those less their first."""
    pieces = over_lines(layout, mode, lambda table: (len(table), root_of(values[table[:, 1:]] - values[table[:, :1]])))
    lengths = sorted({root.shape[1] for _, root in pieces})
    groups = (zip(*(piece for piece in pieces if piece[1].shape[1] == length), strict=True) for length in lengths)
    return [(sum(counts), root_of(torch.cat(roots))) for counts, roots in groups]


def root_of(rows: Tensor) -> Tensor:
    """A few rows whose outer products have the same sum."""
    with threads_for(rows.numel()):
        return torch.linalg.qr(rows, mode="r").R
