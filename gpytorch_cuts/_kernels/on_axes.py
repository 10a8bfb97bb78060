"""A term on a tensor grid: which axes its parts tie together, and the quickest map for each group."""

import math
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from .._factors.choice import MOST_DENSE_POINTS
from .._grid.tensor_grid import TensorGrid
from .._memory import require_memory
from .._operators.tensor import AxisMap, Convolution, MatrixMap, TensorOperator
from .parts import Part, SumFunction, Term, UnsupportedKernelError, unit_term
from .summand import Summand

#: The most combinations of nodes among which a part is held as a dense matrix.
MOST_COMBINATIONS = 10_000
#: Nanoseconds per point of a product: for each dense matrix, for each of its rows, and for a transform's padded grid.
_PER_MATRIX, _PER_ROW, _PER_PADDED_POINT = 1.0, 0.05, 8.0


def tensor_summand(term: Term, grid: TensorGrid) -> Summand:
    groups = groups_of(term.parts, grid)
    maps = [quickest_map(grid, axes, parts)(grid, axes) for axes, parts in groups]
    tables = [_table(one, SumFunction([unit_term(*parts)]), grid) for one, (_, parts) in zip(maps, groups, strict=True)]
    tails = [1 if isinstance(one, Convolution) else 2 for one in maps]
    return Summand(partial(TensorOperator, grid.shape, maps), (term.weight, *tables), (0, *tails))


def quickest_map(grid: TensorGrid, axes: tuple[int, ...], parts: list[Part]) -> type[AxisMap]:
    if costs := map_costs(grid, axes, parts):
        return min(costs, key=costs.__getitem__)
    count = math.prod(grid.shape[axis] for axis in axes)
    raise UnsupportedKernelError(
        f"{parts[0].name} of the inputs {list(parts[0].columns)} meets {count:,} nodes, which is too many for a dense "
        "matrix. So many must be evenly spaced, under an RBF, Matern, RQ or periodic kernel."
    )


def groups_of(parts: Iterable[Part], grid: TensorGrid) -> list[tuple[tuple[int, ...], list[Part]]]:
    """The sets of axes that the parts tie together, each with its parts."""
    groups: list[tuple[tuple[int, ...], list[Part]]] = []
    for part in parts:
        axes = set(grid.axes_of(part.columns))
        met = [group for group in groups if axes & set(group[0])]
        joined = tuple(sorted(axes.union(*(own for own, _ in met)))), [*(one for _, own in met for one in own), part]
        groups = [group for group in groups if not axes & set(group[0])] + [joined]
    return sorted(groups, key=lambda group: group[0])


def map_costs(grid: TensorGrid, axes: tuple[int, ...], parts: list[Part]) -> dict[type[AxisMap], float]:
    """Those of the maps that can hold the product of these parts."""
    costs: dict[type[AxisMap], float] = {}
    count = math.prod(grid.shape[axis] for axis in axes)
    if count <= (MOST_COMBINATIONS if count < len(grid) else MOST_DENSE_POINTS):
        costs[MatrixMap] = _PER_MATRIX + _PER_ROW * count
    if all(part.is_stationary for part in parts) and all(grid.axes[axis].even for axis in axes):
        costs[Convolution] = _PER_PADDED_POINT * 2 ** len(axes)
    return costs


def _table(axis_map: AxisMap, function: SumFunction, grid: TensorGrid) -> Tensor:
    if isinstance(axis_map, Convolution):
        lags = axis_map.lags()
        points = lags.new_zeros(len(lags), grid.num_modes)
        points[:, [grid.axes[axis].columns[0] for axis in axis_map.axes]] = lags
        return function.dense(points, torch.zeros_like(points[:1]))[..., 0]
    points = grid.points_of_axes(axis_map.axes)
    # The matrix, its gradient, and the copies that a solve and autograd keep.
    size = 48.0 * len(points) ** 2
    require_memory(size, f"A kernel among {len(points):,} nodes", "Use fewer, or space them evenly.")
    return function.dense(points, points)


def cost_by_axis(grid: TensorGrid, axes: tuple[int, ...]) -> float:
    """That of a dense matrix for each of these axes."""
    return sum(_PER_MATRIX + _PER_ROW * grid.shape[axis] for axis in axes)
