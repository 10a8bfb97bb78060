"""A full grid whose axes may each be several inputs, as a list of weather stations is."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .grid import IncompleteGrid

#: Coordinates that differ by this share of the largest differ by rounding alone.
SAME_COORDINATE = 1e-14
#: Nodes count as even if each is this near its place, relative to the largest. It allows for a float32's rounding.
_EVEN_TOLERANCE = 2 * float(np.finfo(np.float32).eps)
#: But never further than this share of a step.
_MOST_OF_A_STEP = 1e-2
#: Even nodes may lack some places, as long as they fill this share of them.
_LEAST_FILL = 0.5


class Axis:
    """Some `columns` of the inputs, and the n x len(columns) combinations of values that they take."""

    #: How near a coordinate must be to a node to stand for it, relative to the largest.
    tolerance = SAME_COORDINATE

    def __init__(self, columns: tuple[int, ...], nodes: Tensor) -> None:
        self.columns = columns
        self.nodes = nodes

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def even(self) -> tuple[float, np.ndarray] | None:
        """If the nodes are one input's and evenly spaced: their step, and each one's number of steps from the least."""
        if len(self.columns) > 1 or len(self) < 2:
            return None
        nodes = self.nodes.numpy()[:, 0]
        gaps = np.diff(np.sort(nodes))
        count = np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
        if len(self) < _LEAST_FILL * count:
            return None
        step = float(np.ptp(nodes) / count)
        steps = (nodes - nodes.min()) / step
        tolerance = min(_EVEN_TOLERANCE * np.abs(nodes).max() / step, _MOST_OF_A_STEP)
        return (step, np.rint(steps).astype(np.int64)) if np.abs(steps - np.rint(steps)).max() <= tolerance else None

    @cached_property
    def evened(self) -> "Axis":
        """With its even nodes exactly in their places."""
        assert self.even is not None
        step, places = self.even
        axis = Axis(self.columns, self.nodes.min() + step * torch.from_numpy(places).double()[:, None])
        axis.tolerance = _EVEN_TOLERANCE
        return axis

    def locate(self, x: Tensor) -> np.ndarray:
        """The number of the node that each point has, or -1."""
        reach = self.tolerance * float(self.nodes.abs().max()) + 1e-300
        distances, places = KDTree(self.nodes.numpy()).query(x[:, self.columns].numpy())
        return np.where(distances <= reach, places, -1)


class TensorGrid:
    """Every combination of one node from each axis, in C order. Each input is in exactly one axis."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = list(axes)
        self.shape = tuple(map(len, axes))
        self.num_points = math.prod(self.shape)
        self.num_modes = sum(len(axis.columns) for axis in axes)

    @classmethod
    def of(cls, grid: IncompleteGrid) -> tuple["TensorGrid", np.ndarray]:
        """A full grid in this form, and the place here of each of its points."""
        sizes = grid.layout.sizes
        axes = [Axis((mode,), grid.slots[mode, : size + 1, None]) for mode, size in enumerate(sizes)]
        return cls(axes), np.argsort(grid.layout.tensor_positions.ravel())  # type: ignore[union-attr]

    def __len__(self) -> int:
        return self.num_points

    def __repr__(self) -> str:
        return f"a full {' x '.join(str(length) for length in self.shape if length > 1)} grid"

    def evened(self, numbers: set[int]) -> "TensorGrid":
        return TensorGrid([axis.evened if number in numbers else axis for number, axis in enumerate(self.axes)])

    def locate(self, x: Tensor) -> np.ndarray:
        """The position of each of m x D points, or -1 if it is none of the grid's."""
        places = np.array([axis.locate(x) for axis in self.axes])
        return np.where((places < 0).any(0), -1, np.ravel_multi_index(places.clip(0), self.shape))

    def axes_of(self, columns: Sequence[int]) -> tuple[int, ...]:
        """The numbers of the axes that hold any of these inputs."""
        return tuple(number for number, axis in enumerate(self.axes) if set(axis.columns) & set(columns))

    def points_at(self, positions: np.ndarray) -> Tensor:
        points = torch.empty(len(positions), self.num_modes, dtype=torch.float64)
        for axis, places in zip(self.axes, np.unravel_index(positions, self.shape), strict=True):
            points[:, axis.columns] = axis.nodes[places]
        return points

    def points_of_axes(self, numbers: Sequence[int]) -> Tensor:
        """Every combination of those axes' nodes, with the others at their first."""
        shape = [length if number in numbers else 1 for number, length in enumerate(self.shape)]
        return self.points_at(np.ravel_multi_index(tuple(np.indices(shape)), self.shape).ravel())
