"""A sum of the equations' functions as one series, on the grid of all the coefficients that they hold."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._grid.sparse_layout import AnyLayout, layout_of_points
from ..._memory import require_memory
from .blocks import counting
from .equations import Equations

_BYTES_PER_COEFFICIENT = 200.0


def as_series(equations: Equations, weights: scipy.sparse.csr_array) -> tuple[AnyLayout, Tensor]:
    """The layout and the coefficients, in `HermiteBasis.functions`, of the sum that `Equations.on_lines` gave."""
    structure, lines = equations.structure, equations.basis.lines.numpy()
    grid = structure.layout
    starts = np.flatnonzero((structure.functions > 1) & (structure.slots == 0))
    feet, kinds = structure.feet[starts], (structure.functions[starts] - 2) // grid.width
    modes, lengths = structure.kinds[:, kinds]
    count = grid.num_points + (grid.sizes[modes] + 1).sum()
    require_memory(_BYTES_PER_COEFFICIENT * count, f"A series of {count:,} coefficients", "Use a smaller grid.")
    # A line of L points holds the coefficients from slot L on: those of the nodes that it lacks, and L more.
    owners, steps = counting(grid.sizes[modes] + 1)
    feet, modes, slots = feet[owners], modes[owners], lengths[owners] + steps
    to_slots = scipy.sparse.csr_array(_by_mode(lines, structure.kinds[0], grid.num_modes))
    values = (weights[:, 2:] @ to_slots)[feet, modes * lines.shape[2] + slots] if len(feet) else np.zeros(0)
    own = np.arange(grid.num_points)
    feet, modes, slots = np.append(own, feet), np.append(0 * own, modes), np.append(0 * own, slots)
    values = np.append(weights[:, [1]].toarray(), values)
    orders, modes, slots = _displaced(grid, feet, modes, slots)
    groups = {order: np.flatnonzero(orders == order) for order in np.unique(orders)}
    points = [(modes[rows, :order], slots[rows, :order]) for order, rows in groups.items()]
    layout = layout_of_points(grid.num_modes, points)
    positions = np.concatenate([layout.position(*table) for table in points])
    return layout, torch.from_numpy(np.bincount(positions, values[np.concatenate([*groups.values()])]))


def _by_mode(lines: np.ndarray, modes: np.ndarray, num_modes: int) -> scipy.sparse.coo_array:
    """Each function along a line, in terms of all the modes' basis functions."""
    kinds, rows, slots = np.nonzero(lines)
    entries = kinds * lines.shape[1] + rows, modes[kinds] * lines.shape[2] + slots
    shape = len(lines) * lines.shape[1], num_modes * lines.shape[2]
    return scipy.sparse.coo_array((lines[kinds, rows, slots], entries), shape)


def _displaced(grid: AnyLayout, feet: np.ndarray, modes: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, ...]:
    """The orders, the modes and the slots of the grid's points `feet`, each moved to a slot of one more mode."""
    own_modes, own_slots = grid.displacements(np.arange(grid.num_points))
    modes, slots = np.column_stack([own_modes[feet], modes]), np.column_stack([own_slots[feet], slots])
    rising = np.argsort(np.where(slots > 0, modes, grid.num_modes), axis=1)
    return np.count_nonzero(slots, axis=1), *(np.take_along_axis(table, rising, 1) for table in (modes, slots))
