"""The map L from increments to values: at each point, a sum over the points that reset some of its modes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._grid.sparse_layout import SparseLayout
from ..._threads import run_split, thread_count
from ..lines import build_lines
from .loops import add_rows

#: A thread gets at least a cache line of each row.
_COLUMNS_PER_THREAD = 8


class Resets(NamedTuple):
    """Every pair of a point and its *foot*, the point that resets one of its modes, mode after mode."""

    points: np.ndarray
    feet: np.ndarray
    nodes: np.ndarray  # the mode times the width, plus the point's slot


def build_resets(layout: SparseLayout) -> Resets:
    firsts, starts, members = layout.plan(build_lines)
    lines = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    slots = np.arange(len(members)) - starts[lines]
    lines, points, slots = lines[slots > 0], members[slots > 0], slots[slots > 0]
    modes = np.searchsorted(firsts, lines, "right") - 1
    return Resets(points.astype(np.int64), members[starts[lines]].astype(np.int64), modes * layout.width + slots)


def writable_copy(vectors: Tensor) -> Tensor:
    """A copy of N x k vectors in the form that the compiled loops change."""
    return vectors.detach().to("cpu", torch.float64, copy=True, memory_format=torch.contiguous_format).contiguous()


def over_columns(loop: Callable[[np.ndarray, int, int, int], None], vectors: Tensor) -> Tensor:
    """Run a loop of `loops` on contiguous N x k vectors in place, with the columns shared among threads."""
    flat = vectors.view(-1).numpy()
    width = vectors.shape[1]
    parts = max(1, min(thread_count(vectors.numel()), width // _COLUMNS_PER_THREAD))
    run_split(lambda _, low, high: loop(flat, width, low, high), 0, width, parts)
    return vectors


class IncrementMap:
    """L, where resetting a mode brings a factor of `background` (D x width)."""

    def __init__(self, layout: SparseLayout, background: Tensor) -> None:
        self._points, self._feet, nodes = layout.plan(build_resets)
        self._length = layout.num_points
        self._factors = background.numpy().ravel()[nodes]

    def apply_(self, vectors: Tensor, transpose: bool = False, inverse: bool = False) -> Tensor:
        """In place, on the result of `writable_copy`."""
        # The modes' own maps commute, so every form takes them in the same order.
        pairs = (self._feet, self._points) if transpose else (self._points, self._feet)
        factors = -self._factors if inverse else self._factors
        return over_columns(partial(add_rows, *pairs, factors, vectors.view(-1).numpy()), vectors)

    def apply(self, vectors: Tensor, transpose: bool = False, inverse: bool = False) -> Tensor:
        # The compiled loops do not check bounds.
        if vectors.dim() != 2 or len(vectors) != self._length:
            raise ValueError(f"Expected one row per grid point, {self._length:,}; got shape {tuple(vectors.shape)}.")
        return self.apply_(writable_copy(vectors), transpose, inverse).to(vectors)
