"""The arguments that the compiled loops pass around.

With cuts in the lanes, each column is a *layer* of the batch. With columns in the lanes there is one layer.
A cut's subsets are numbered by the bit mask of the positions that they drop; 0 is the cut itself.
"""

from typing import NamedTuple

import numpy as np


class Columns(NamedTuple):
    """How the columns map onto lanes and layers."""

    number: int
    in_lanes: bool
    layers: int


class Operand(NamedTuple):
    """N x k values at any strides, with the contiguous interface that stands in for their non-maximal cuts."""

    values: np.ndarray
    row_step: int
    column_step: int
    interface: np.ndarray


class PartialSums(NamedTuple):
    """One thread's additions to the interface. A cut gets its room when it is first touched."""

    values: np.ndarray
    starts: np.ndarray  # by cut, or 0 if it has no room


class Scratch(NamedTuple):
    """One thread's working memory."""

    grids: np.ndarray  # packs, one row per copy of the batch
    matrices: np.ndarray  # packs, one row per axis and a last one for a gradient
    spill: np.ndarray  # packs
    weights: np.ndarray  # one pack
    places: np.ndarray  # the place in `grids` of each stored number, subset after subset
    fibres: np.ndarray  # by axis: the places of the points at slot 0
    lines: np.ndarray  # by axis: the fibres that are off the reference along all earlier axes
    counting: np.ndarray  # 0, 1, 2, ...
    blocks: np.ndarray  # by subset: its start in `places`, its number of points
    axes: np.ndarray  # by axis: slots, step, number of fibres, number of lines
    subsets: np.ndarray  # subsets x LANES: cut numbers
    loaded: np.ndarray  # axes x LANES: the offsets of the matrices now held
    starts: np.ndarray  # by lane
    ahead: np.ndarray  # two addresses to prefetch from, the bytes done, the bytes wanted, the bytes per call


class Batch(NamedTuple):
    order: int
    size: int  # of one little grid
    top: bool
    cuts: int


class Span(NamedTuple):
    """The subsets that a sweep loads or stores."""

    start: int
    stop: int
    own_in_vector: bool  # whether subset 0 is in the vector itself or, like the rest, in the interface
