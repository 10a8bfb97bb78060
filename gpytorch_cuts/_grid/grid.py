"""The incomplete grid: a reference point and its cuts."""

import numbers
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64
from .._memory import require_memory
from .family import CutFamily
from .layout import Layout

#: Coordinates of one mode that differ by less than this share of its range count as one node.
NODE_TOLERANCE = 1e-5
_CHUNK = 1 << 18


class IncompleteGrid:
    """A reference point plus the points that displace only the modes of a cut.

    Points are ordered by cut (lowest order first, then lexicographically) and in C order within a cut, with each
    mode's non-reference nodes in the order given. A mode whose only node is the reference is in no cut.

    Args:
        nodes: one sequence of coordinates per mode, in any order and number, the reference among them.
        reference: the reference coordinate, for all modes or one per mode.
        cut_level: take every cut of at most this many modes. Defaults to 3 unless `cuts` is given.
        cuts: take these tuples of modes and all their subsets.
        add_reference: add the reference to any mode whose nodes lack it, as an even number of Gauss-Hermite
            nodes does. It goes where it keeps sorted nodes sorted.
    """

    def __init__(
        self,
        nodes: Iterable[Any],
        reference: Any = 0.0,
        cut_level: int | None = None,
        cuts: Iterable[Iterable[int]] | None = None,
        *,
        add_reference: bool = False,
    ) -> None:
        self._nodes = tuple(_checked_nodes(values, mode) for mode, values in enumerate(nodes))
        num_modes = len(self._nodes)
        if not num_modes:
            raise ValueError("nodes is empty; expected one sequence of coordinates per mode.")
        references = as_float64(reference, "reference").detach()
        if references.shape not in ((), (num_modes,)):
            raise ValueError(
                f"reference must be a number or one per mode ({num_modes}); got shape {tuple(references.shape)}."
            )
        if not torch.isfinite(references).all():
            raise ValueError(f"reference must be finite; got {references.tolist()}.")
        centres = references.expand(num_modes).tolist()
        if add_reference:
            self._nodes = tuple(map(_with_reference, self._nodes, centres))
        sizes = tuple(len(values) - 1 for values in self._nodes)
        self.layout = Layout.of(_family(np.array(sizes) > 0, cut_level, cuts), sizes)
        #: D x width: each mode's coordinates by slot (reference first), padded with the reference.
        self.slots = torch.empty(num_modes, self.layout.width, dtype=torch.float64)
        for mode, (values, wanted) in enumerate(zip(self._nodes, centres, strict=True)):
            place = _reference_place(values, wanted, mode)
            self.slots[mode] = values[place]
            self.slots[mode, 1 : len(values)] = torch.cat([values[:place], values[place + 1 :]])

    @property
    def nodes(self) -> tuple[Tensor, ...]:
        """Each mode's coordinates, in the order given."""
        return tuple(values.clone() for values in self._nodes)

    @property
    def reference(self) -> Tensor:
        """The reference point."""
        return self.slots[:, 0].clone()

    @property
    def num_modes(self) -> int:
        """The dimension D."""
        return self.layout.num_modes

    @property
    def cut_level(self) -> int:
        """The order of the largest cut."""
        return self.layout.family.level

    @property
    def cuts(self) -> list[tuple[int, ...]]:
        """Every cut in the grid's order, starting with the empty one. The list is made on request."""
        count = self.layout.family.starts[-1]
        require_memory(100.0 * count, f"A list of {count:,} cuts", "Lower the cut level.")
        return list(self.layout.family)

    def __len__(self) -> int:
        return self.layout.num_points

    def __repr__(self) -> str:
        return f"IncompleteGrid({self.num_modes} modes, cut level {self.cut_level}, {self.layout.num_points:,} points)"

    def points(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The coordinates of the points `start` to `stop` - 1 (default: all N), one per row."""
        start, stop, _ = slice(start, stop).indices(self.layout.num_points)
        count = max(stop - start, 0)
        require_memory(
            8.0 * count * self.num_modes,
            f"A matrix of {count:,} points in {self.num_modes} dimensions",
            "Ask for a range, grid.points(start, stop), or lower the cut level.",
        )
        return self.points_at(np.arange(start, start + count))

    def points_at(self, positions: np.ndarray) -> Tensor:
        points = self.slots[:, 0].repeat(len(positions), 1)
        for start in range(0, len(positions), _CHUNK):
            modes, slots = self.layout.displacements(positions[start : start + _CHUNK])
            rows, axes = np.nonzero(slots)
            modes, slots = modes[rows, axes], slots[rows, axes]
            points.numpy()[rows + start, modes] = self.slots.numpy()[modes, slots]
        return points

    @classmethod
    def from_slots(cls, slots: Tensor, layout: Layout) -> "IncompleteGrid":
        """The grid with this layout whose coordinates by slot are `slots`, which are taken on trust."""
        grid = cls.__new__(cls)
        grid.slots, grid.layout = slots.detach().clone(), layout
        grid._nodes = tuple(row[: size + 1].sort().values for row, size in zip(grid.slots, layout.sizes, strict=True))
        return grid

    @cached_property
    def mirror(self) -> np.ndarray:
        """D x width: the slot of each node's mirror image, or its own slot throughout an asymmetric mode."""
        mirror = np.tile(np.arange(self.layout.width), (self.num_modes, 1))
        for mode, size in enumerate(self.layout.sizes):
            shifts = (self.slots[mode, : size + 1] - self.slots[mode, 0]).numpy()
            order = np.argsort(shifts)
            if np.abs(shifts[order] + shifts[order[::-1]]).max() <= 10 * NODE_TOLERANCE * np.ptp(shifts):
                mirror[mode, order] = order[::-1]
            if mirror[mode, 0]:
                mirror[mode] = np.arange(self.layout.width)
        return mirror


def _checked_nodes(values: Any, mode: int) -> Tensor:
    nodes = as_float64(values, f"nodes[{mode}]").detach() + 0.0
    if nodes.dim() != 1 or not len(nodes):
        raise ValueError(
            f"nodes[{mode}] must be a non-empty sequence of coordinates; got shape {tuple(nodes.shape)}. "
            "Pass one sequence per mode, such as [[-1, 0, 1]] * D."
        )
    if not torch.isfinite(nodes).all():
        raise ValueError(f"nodes[{mode}] must be finite; got {nodes.tolist()}.")
    ordered = nodes.sort().values
    repeated = ordered[1:][ordered.diff() <= 1e-12 * (ordered[-1] - ordered[0])]
    if len(repeated):
        raise ValueError(f"nodes[{mode}] must be distinct; got {repeated[0]:g} repeated. List each node once.")
    return nodes


def _is_node(nodes: Tensor, reference: float) -> bool:
    scale = nodes.max() - nodes.min() if len(nodes) > 1 else abs(reference)
    return bool((nodes - reference).abs().min() <= NODE_TOLERANCE * scale)


def _with_reference(nodes: Tensor, reference: float) -> Tensor:
    if _is_node(nodes, reference):
        return nodes
    place = int((nodes > reference if nodes[0] > nodes[-1] else nodes < reference).sum())
    return torch.cat([nodes[:place], nodes.new_tensor([reference + 0.0]), nodes[place:]])


def _reference_place(nodes: Tensor, reference: float, mode: int) -> int:
    place = int((nodes - reference).abs().argmin())
    if not _is_node(nodes, reference):
        raise ValueError(
            f"The reference of mode {mode}, {reference:g}, is not one of its nodes (the nearest is {nodes[place]:g}). "
            "Pass the right reference, or add_reference=True to add it to the nodes."
        )
    return place


def _family(varies: np.ndarray, cut_level: int | None, cuts: Iterable[Iterable[int]] | None) -> CutFamily:
    if cuts is not None:
        if cut_level is not None:
            raise ValueError("Got both cut_level and cuts; pass one of them.")
        family = cuts if isinstance(cuts, CutFamily) else CutFamily.parse(len(varies), cuts)
        return family if varies.all() else family.restricted(allowed=varies)
    cut_level = 3 if cut_level is None else cut_level
    if not isinstance(cut_level, numbers.Integral) or cut_level < 0:
        raise ValueError(f"cut_level must be a whole number, 0 or more; got {cut_level!r}.")
    return CutFamily.up_to(len(varies), int(cut_level), np.flatnonzero(varies))
