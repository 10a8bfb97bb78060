"""Point-by-point tables of a grid, which let one compiled loop serve any shape."""

from typing import NamedTuple

import numpy as np

from .._grid.layout import Layout


class Points(NamedTuple):
    """Grid points, each described by its displaced modes in ascending order."""

    position: np.ndarray  # in the grid's order
    order: np.ndarray  # how many modes are displaced
    pairs: np.ndarray  # count x level: mode * width + slot
    faces: np.ndarray  # count x level: the interface point that is left when that mode is reset

    def select(self, chosen: np.ndarray) -> "Points":
        return Points(*(table[chosen] for table in self))


class Tree(NamedTuple):
    """The points of maximal cuts (`top`) and the rest (`interface`), both in the grid's order."""

    interface: Points
    top: Points


def build_tree(layout: Layout) -> Tree:
    count = layout.num_points
    level = max(layout.family.level, 1)
    order = np.zeros(count, np.int8)
    pairs = np.zeros((count, level), np.int32)
    faces = np.zeros((count, level), np.int32)
    is_top = np.repeat(layout.family.is_top, np.diff(layout.offsets))
    interface_number = np.cumsum(~is_top) - 1
    for whole in layout.groups[1:]:
        for group in whole.chunks(1 << 20):
            axes = range(len(group.shape))
            own = layout.point_index(group)
            order[own] = len(axes)
            for axis in axes:
                others = tuple(other for other in axes if other != axis)
                face = layout.point_index(layout.subgroup(group, others))
                faces[own, axis] = np.expand_dims(interface_number[face], axis + 1)
                pair = group.modes[:, axis, None] * layout.width + np.arange(1, group.shape[axis] + 1)
                pairs[own, axis] = np.expand_dims(pair, tuple(other + 1 for other in others))
    points = Points(np.arange(count), order, pairs, faces)
    return Tree(points.select(~is_top), points.select(is_top))
