"""Each point's *box*: the points that are nowhere above it. Only their Newton basis functions are non-zero there."""

from typing import NamedTuple

import numpy as np

from ..._contractions.lines import build_lines, cut_modes, point_slots
from ..._grid.sparse_layout import SparseLayout
from ..._memory import require_memory
from .loops import fill_boxes

#: Per member of a box: its position, three values, and the lists that are made of them.
_BYTES_PER_MEMBER = 80.0


class Boxes(NamedTuple):
    """Point s has the box members[starts[s] : starts[s + 1]], in descending C order of its slots: s comes first."""

    starts: np.ndarray
    members: np.ndarray
    owners: np.ndarray  # for each member, whose box it is in
    modes: np.ndarray  # N x level: each point's displaced modes, padded with 0
    slots: np.ndarray  # and its slots in them


def build_boxes(layout: SparseLayout) -> Boxes:
    count = layout.num_points
    slots = layout.plan(point_slots).astype(np.int64)
    modes = layout.plan(cut_modes)[layout.cut_of(np.arange(count))]
    sizes = (slots + 1).prod(1)
    require_memory(
        _BYTES_PER_MEMBER * sizes.sum(),
        f"Solving with noise on a general grid of {count:,} points",
        "Use fewer points.",
    )
    starts = np.concatenate([[0], np.cumsum(sizes)])
    members = np.empty(starts[-1], np.int64)
    fill_boxes(starts, slots, _predecessors(layout, modes), members)
    return Boxes(starts, members, np.repeat(np.arange(count), sizes), modes, slots)


def _predecessors(layout: SparseLayout, modes: np.ndarray) -> np.ndarray:
    """N x level: the point that is one slot lower along each displaced mode."""
    firsts, starts, members = layout.plan(build_lines)
    places = np.delete(np.arange(len(members)), starts[:-1])
    points = members[places]
    along = np.searchsorted(starts[firsts], places, "right") - 1
    predecessors = np.zeros(modes.shape, np.int64)
    predecessors[points, (modes[points] == along[:, None]).argmax(1)] = members[places - 1]
    return predecessors
