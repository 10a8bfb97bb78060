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
from .smolyak import MAX_LEVEL, clenshaw_curtis, smolyak_points
from .sparse_layout import AnyLayout, layout_of_points, points_of_indices

#: Coordinates of one mode that differ by less than this share of its range count as one node.
NODE_TOLERANCE = 1e-5
#: Both nodes of a mirror pair, and the reference, may each have been rounded.
_MIRROR_TOLERANCE = 10 * NODE_TOLERANCE
#: Given nodes may be closer than NODE_TOLERANCE, as on a logarithmic scale, but not as close as rounding errors.
_REPEAT_TOLERANCE = 1e-12
_CHUNK = 1 << 18


class IncompleteGrid:
    """A reference point plus the points that displace only the modes of a cut.

    Points are ordered by cut (lowest order first, then lexicographically) and in C order within a cut, with each
    mode's non-reference nodes in the order given. A mode whose only node is the reference is in no cut.
    This constructor makes a cut grid, where each cut holds every combination of its modes' nodes. `from_indices`
    and `sparse` make any downward-closed grid.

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
        self._nodes = tuple(checked_nodes(values, f"nodes[{mode}]") for mode, values in enumerate(nodes))
        num_modes = len(self._nodes)
        if not num_modes:
            raise ValueError("nodes is empty; expected one sequence of coordinates per mode.")
        centres = checked_reference(reference, num_modes)
        if add_reference:
            self._nodes = tuple(map(with_reference, self._nodes, centres))
        sizes = tuple(len(values) - 1 for values in self._nodes)
        self.layout: AnyLayout = Layout.of(_family(np.array(sizes) > 0, cut_level, cuts), sizes)
        #: D x width: each mode's coordinates by slot (reference first), padded with the reference.
        self.slots = torch.empty(num_modes, self.layout.width, dtype=torch.float64)
        for mode, (values, wanted) in enumerate(zip(self._nodes, centres, strict=True)):
            place = _reference_place(values, wanted, mode)
            self.slots[mode] = values[place]
            self.slots[mode, 1 : len(values)] = torch.cat([values[:place], values[place + 1 :]])

    @classmethod
    def from_indices(cls, nodes: Iterable[Any], indices: Any) -> "IncompleteGrid":
        """The grid of any downward-closed set of points: one that lowering a node number never leaves.

        The grid puts the points into its own order, which `indices()` and `points()` show. For values in the order
        of `indices`, use `IncompleteGridData.from_points(x, y, grid=grid)`.

        Args:
            nodes: one sequence of coordinates per mode, in order of use, the reference first. Nodes that no point
                uses are dropped.
            indices: N x D whole numbers, in any order. Row i is the point with coordinates `nodes[d][indices[i, d]]`.

        Raises:
            ValueError: naming a missing point, if the indices are not downward closed.
        """
        coordinates = [checked_nodes(values, f"nodes[{mode}]") for mode, values in enumerate(nodes)]
        if not coordinates:
            raise ValueError("nodes is empty; expected one sequence of coordinates per mode.")
        table = _checked_indices(indices, np.array([len(values) for values in coordinates]))
        return cls.from_used_nodes(coordinates, layout_of_points(len(coordinates), points_of_indices(table)))

    @classmethod
    def sparse(cls, bounds: Any, level: int) -> "IncompleteGrid":
        """Smolyak's sparse grid on nested Clenshaw-Curtis nodes, with the centre of the box as its reference.

        A mode has 1 node at level 0 and 2^l + 1 at level l. The grid holds the points whose modes' levels add up to
        at most `level`: in 8 dimensions, level 5 has 15,713 points, with 33 on each line.

        Args:
            bounds: 2 x D, the lower and the upper corner of the box. A mode whose bounds are equal is constant.
            level: the level, from 0 to 15.
        """
        lower, upper = _checked_bounds(bounds)
        if not isinstance(level, numbers.Integral) or not 0 <= level <= MAX_LEVEL:
            raise ValueError(f"level must be a whole number from 0 to {MAX_LEVEL}; got {level!r}.")
        layout = layout_of_points(len(lower), smolyak_points(np.flatnonzero((lower < upper).numpy()), int(level)))
        standard = torch.from_numpy(clenshaw_curtis(int(level)))
        # This form gives the bounds themselves at the ends, so that no point leaves the box by a rounding error.
        nodes = lower[:, None] * ((1 - standard) / 2) + upper[:, None] * ((1 + standard) / 2)
        used = (values[: size + 1] for values, size in zip(nodes, layout.sizes, strict=True))
        return cls.from_used_nodes(
            [checked_nodes(values, f"nodes[{mode}]") for mode, values in enumerate(used)], layout
        )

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

    def __getstate__(self) -> dict[str, Any]:
        # Not the live dictionary, in which another thread may cache a property while the grid is being copied.
        return self.__dict__.copy()

    def __len__(self) -> int:
        return self.layout.num_points

    def __repr__(self) -> str:
        kind = "cut level" if self.layout.is_cut_grid else "sparse, orders up to"
        return f"IncompleteGrid({self.num_modes} modes, {kind} {self.cut_level}, {self.layout.num_points:,} points)"

    def points(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The coordinates of the points `start` to `stop` - 1 (default: all N), one per row."""
        return self.points_at(self._range(start, stop, "points"))

    def indices(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The node numbers of the points `start` to `stop` - 1 (default: all N), one point per row.

        Along each mode the reference is number 0, and the other nodes count from 1 in the order given.
        """
        numbers = np.tile(np.arange(self.layout.width), (self.num_modes, 1))
        return self._look_up(numbers, self._range(start, stop, "indices"))

    def points_at(self, positions: np.ndarray) -> Tensor:
        return self._look_up(self.slots.numpy(), positions)

    def _range(self, start: int, stop: int | None, method: str) -> np.ndarray:
        start, stop, _ = slice(start, stop).indices(self.layout.num_points)
        count = max(stop - start, 0)
        require_memory(
            8.0 * count * self.num_modes,
            f"A matrix of {count:,} points in {self.num_modes} dimensions",
            f"Ask for a range, grid.{method}(start, stop), or lower the cut level.",
        )
        return np.arange(start, start + count)

    def _look_up(self, by_slot: np.ndarray, positions: np.ndarray) -> Tensor:
        """len(positions) x D: the entries of a D x width table at each point's slots."""
        result = torch.from_numpy(by_slot[:, 0]).repeat(len(positions), 1)
        for start in range(0, len(positions), _CHUNK):
            modes, slots = self.layout.displacements(positions[start : start + _CHUNK])
            rows, axes = np.nonzero(slots)
            modes, slots = modes[rows, axes], slots[rows, axes]
            result.numpy()[rows + start, modes] = by_slot[modes, slots]
        return result

    @classmethod
    def from_slots(cls, slots: Tensor, layout: AnyLayout, nodes: Iterable[Tensor] | None = None) -> "IncompleteGrid":
        """The grid with this layout whose coordinates by slot are `slots`, which are taken on trust.

        `nodes` holds the same coordinates as the grid is to show them. By default a cut grid shows them sorted, and
        any other grid in order of use.
        """
        grid = cls.__new__(cls)
        grid.slots = slots.detach().clone()
        grid.layout = layout
        if nodes is None:
            used = (row[: size + 1] for row, size in zip(grid.slots, layout.sizes, strict=True))
            nodes = (values.sort().values if layout.is_cut_grid else values for values in used)
        grid._nodes = tuple(values.clone() for values in nodes)
        return grid

    @classmethod
    def from_used_nodes(cls, nodes: Iterable[Tensor], layout: AnyLayout) -> "IncompleteGrid":
        """The grid with this layout on the first of each mode's nodes, which are in order of use and on trust."""
        used = [values[: size + 1] for values, size in zip(nodes, layout.sizes, strict=True)]
        slots = torch.stack([torch.cat([values, values[:1].expand(layout.width - len(values))]) for values in used])
        return cls.from_slots(slots, layout, used)

    @cached_property
    def reflection(self) -> np.ndarray:
        """D x width: the slot of each node's image in a mirror that maps the grid to itself, or else its own slot.

        A cut grid's mirror is at the reference, and a full grid's anywhere. No other grid is sure to hold the images.
        """
        images = np.tile(np.arange(self.layout.width), (self.num_modes, 1))
        if not self.layout.is_cut_grid:
            return images
        for mode, size in enumerate(self.layout.sizes):
            nodes = self.slots.numpy()[mode, : size + 1]
            order = np.argsort(nodes)
            shifts = nodes[order] - nodes[order[[size // 2, (size + 1) // 2]]].mean()
            is_usable = self.layout.is_full or (size % 2 == 0 and order[size // 2] == 0)
            if is_usable and np.abs(shifts + shifts[::-1]).max() <= _MIRROR_TOLERANCE * np.ptp(shifts):
                images[mode, order] = order[::-1]
        return images

    @cached_property
    def mirror(self) -> np.ndarray:
        """The `reflection` of the modes whose mirror is at the reference."""
        return np.where(self.reflection[:, :1] == 0, self.reflection, np.arange(self.layout.width))


def checked_nodes(values: Any, name: str) -> Tensor:
    """A copy of one mode's coordinates, which must be finite and distinct."""
    nodes = as_float64(values, name).detach() + 0.0
    if nodes.dim() != 1 or not len(nodes):
        raise ValueError(
            f"{name} must be a non-empty sequence of coordinates; got shape {tuple(nodes.shape)}. "
            "Pass one sequence per mode, such as [[-1, 0, 1]] * D."
        )
    if not torch.isfinite(nodes).all():
        raise ValueError(f"{name} must be finite; got {nodes.tolist()}.")
    ordered = nodes.sort().values
    repeated = ordered[1:][ordered.diff() <= _REPEAT_TOLERANCE * (ordered[-1] - ordered[0])]
    if len(repeated):
        raise ValueError(f"{name} must be distinct; got {repeated[0]:g} repeated. List each node once.")
    return nodes


def checked_reference(reference: Any, num_modes: int) -> list[float]:
    """The reference coordinate of each mode."""
    references = as_float64(reference, "reference").detach()
    if references.shape not in ((), (num_modes,)):
        raise ValueError(
            f"reference must be a number or one per mode ({num_modes}); got shape {tuple(references.shape)}."
        )
    if not torch.isfinite(references).all():
        raise ValueError(f"reference must be finite; got {references.tolist()}.")
    return references.expand(num_modes).tolist()


def _checked_indices(indices: Any, counts: np.ndarray) -> np.ndarray:
    """`indices` as an N x D array of integers, each below its mode's count of nodes."""
    table = indices.detach().cpu().numpy() if isinstance(indices, Tensor) else indices
    if not (isinstance(table, np.ndarray) and table.dtype.kind in "iu"):
        table = as_float64(table, "indices").numpy()
    if table.ndim != 2 or table.shape[1] != len(counts) or not len(table):
        raise ValueError(
            f"indices must have one point per row and one column per mode, shape (N, {len(counts)}) with N at least "
            f"1; got shape {table.shape}."
        )
    is_whole = table.dtype.kind != "f" or (table == np.rint(table)).all()
    if not is_whole or table.min() < 0 or (table.max(0) >= counts).any():
        row, mode = np.argwhere((table != np.rint(table)) | (table < 0) | (table >= counts))[0]
        raise ValueError(
            f"indices[{row}, {mode}] must be the number of one of nodes[{mode}], a whole number from 0 to "
            f"{counts[mode] - 1}; got {table[row, mode]:g}."
        )
    return table


def _checked_bounds(bounds: Any) -> Tensor:
    box = as_float64(bounds, "bounds").detach()
    if box.dim() != 2 or len(box) != 2 or not box.numel():
        raise ValueError(
            f"bounds must be 2 x D, the lower bounds and then the upper ones; got shape {tuple(box.shape)}. "
            "Transpose a list of (lower, upper) pairs."
        )
    bad = (~(box.isfinite().all(0) & (box[0] <= box[1]))).nonzero()
    if len(bad):
        mode = int(bad[0])
        raise ValueError(
            f"bounds must be finite, with the lower ones in the first row; got {box[:, mode].tolist()} for mode {mode}."
        )
    return box


def _is_node(nodes: Tensor, reference: float) -> bool:
    scale = nodes.max() - nodes.min() if len(nodes) > 1 else abs(reference)
    return bool((nodes - reference).abs().min() <= NODE_TOLERANCE * scale)


def with_reference(nodes: Tensor, reference: float) -> Tensor:
    """The nodes and, unless it is one of them, the reference: where it keeps sorted nodes sorted."""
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
