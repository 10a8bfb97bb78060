"""Recognising a complete factorial grid, which needs no search."""

import math

import numpy as np
import torch

from .._grid.family import CutFamily
from .._grid.grid import IncompleteGrid
from .._grid.layout import Layout
from .._grid.ordering import middle_node
from .clustering import column_tolerances, could_be_rounding

#: About this many rows show that most other inputs have too many distinct coordinates.
_SAMPLE_ROWS = 128


def full_grid(x: np.ndarray) -> tuple[IncompleteGrid, np.ndarray] | None:
    """The grid and each row's position, if the rows hold every combination of coordinates that are clearly apart."""
    sample = np.sort(x[np.random.default_rng(0).integers(len(x), size=_SAMPLE_ROWS)], axis=0)
    if math.prod((1 + np.count_nonzero(np.diff(sample, axis=0), axis=0)).tolist()) > len(x):
        return None
    columns = np.add(x.T, 0.0, order="C")
    nodes = [np.unique(column) for column in columns]
    shape = [len(values) for values in nodes if len(values) > 1]
    if len(shape) < 2 or math.prod(shape) > len(x) or not are_apart(nodes):
        return None
    references = list(map(middle_node, nodes))
    slots = np.empty((len(nodes), max(shape)))
    places = np.zeros(len(x), np.int64)
    for column, values, reference, row in zip(columns, nodes, references, slots, strict=True):
        row[:] = reference
        row[1 : len(values)] = values[values != reference]
        slot_of = np.where(values == reference, 0, np.arange(len(values)) + (values < reference))
        places *= len(values)
        places += slot_of[np.searchsorted(values, column)]
    if not np.bincount(places, minlength=math.prod(shape)).all():
        return None
    sizes = tuple(len(values) - 1 for values in nodes)
    layout = Layout.of(CutFamily.up_to(len(nodes), len(shape), np.flatnonzero(sizes)), sizes)
    grid = IncompleteGrid.from_slots(torch.from_numpy(slots), layout, map(torch.from_numpy, nodes))
    return grid, layout.tensor_positions.ravel()[places]


def are_apart(nodes: list[np.ndarray]) -> bool:
    """Whether no two coordinates could be one node."""
    ends = np.column_stack([values[[0, -1]] for values in nodes])
    pairs = zip(nodes, column_tolerances(ends), strict=True)
    return not any(((np.diff(values) <= tolerance) | could_be_rounding(values)).any() for values, tolerance in pairs)
