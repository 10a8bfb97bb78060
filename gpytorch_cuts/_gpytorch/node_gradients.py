"""Gradients with respect to training inputs, which a grid has only node by node."""

import numpy as np
import torch
from torch import Tensor

from .._recognition.recognition import NotAGridError
from .placement import Placement

#: Rows that share a node move together if their derivatives agree to this many units of rounding.
_ROUNDING_UNITS = 1000


def tied_nodes(placement: Placement, x: Tensor) -> Tensor:
    """The grid's coordinates by slot, each tied for autograd to one row of the (batched) inputs `x` that has it.

    That gives the right gradients if whatever `x` was computed from moves all rows with a node alike, as a warp of
    each mode does. Otherwise this raises `NotAGridError`.
    """
    slots = placement.grid.slots
    modes = np.arange(len(slots))
    on_grid = np.flatnonzero(placement.positions >= 0)
    displaced, places = placement.grid.layout.displacements(placement.positions[on_grid])
    row_slots = np.zeros((len(on_grid), len(slots)), np.int64)
    rows, axes = np.nonzero(places)
    row_slots[rows, displaced[rows, axes]] = places[rows, axes]
    owners = np.full(slots.shape, -1)
    owners[modes, row_slots] = on_grid[:, None]

    first = x[(0,) * (x.dim() - 2)]
    stand_ins = first.clone()
    stand_ins[on_grid] = first[owners[modes, row_slots], modes]
    if not _move_together(x, stand_ins):
        raise NotAGridError(
            "The inputs require gradients row by row, and a grid has them only node by node, which suits a transform "
            "of each mode alone. Detach the inputs if you do not need those gradients."
        )
    values = first[owners, modes[:, None]].double() * torch.from_numpy(owners >= 0)
    return slots + (values - values.detach())


def _move_together(x: Tensor, stand_ins: Tensor) -> bool:
    """Whether the two have the same derivatives with respect to every leaf, judged by one random projection."""
    leaves = _leaves(x)
    probe = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype).to(x.device)
    own, tied = (
        torch.autograd.grad(side.expand_as(x), leaves, probe, retain_graph=True, materialize_grads=True)
        for side in (x, stand_ins)
    )
    size = max(float(part.norm()) for part in own)
    return all(
        float((a - b).norm()) <= _ROUNDING_UNITS * max(torch.finfo(x.dtype).eps, torch.finfo(a.dtype).eps) * size
        for a, b in zip(own, tied, strict=True)
    )


def _leaves(x: Tensor) -> list[Tensor]:
    if x.grad_fn is None:
        return [x]
    seen, waiting = set(), [x.grad_fn]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions if parent is not None]
    return [node.variable for node in seen if hasattr(node, "variable")]
