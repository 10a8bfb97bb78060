"""Which earlier rows each block of rows is conditioned on."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..._contractions.autograd import slices
from ..._grid.grid import IncompleteGrid
from ..._operators.sum import Sites
from ..._threads import in_parallel

#: A block of neighbours has this many rows of its own, and is conditioned on this many.
_CHILDREN = 16
_PARENTS = 96
#: They are chosen among this many neighbours of each.
_SEARCHED = 64
_BLOCKS_PER_SEARCH = 64
#: A cut is conditioned on the cuts under it, unless any has more points than this with them.
_LARGEST_CUT = 1024
#: The number of distances along an input at which its correlation is measured.
_DISTANCES = 24


class Blocks(NamedTuple):
    """B x m rows. The last `num_children` of each are conditioned on those before. The rows' count is padding."""

    members: np.ndarray
    num_children: int


class Plan(NamedTuple):
    blocks: list[Blocks]
    #: The rows, in an order in which every beginning is well spread.
    spread: np.ndarray


def conditioning_plan(
    sites: Sites, positions: np.ndarray, points: Tensor, kernel: Callable[[Tensor, Tensor], Tensor]
) -> Plan:
    """For the rows at these positions. It is kept from step to step while the lengths keep their rough proportions."""
    scaled = (points / correlation_lengths(points, kernel)).numpy()
    known = sites.memory.get("plan")
    if known is None or not np.array_equal(known[0], scaled):
        sites.memory["plan"] = known = scaled, _by_cuts(sites, positions, scaled) or _by_distance(scaled, 0)
    return known[1]


def correlation_lengths(points: Tensor, kernel: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """For each input, the distance over which the kernel falls by one and the same amount, up to a common factor.

    They are rounded to half an octave. The kernel is asked only about coordinates that occur, as an index needs.
    """
    sample = points[:: len(points) // 20_000 + 1]
    centre, curves = sample.median(0).values, {}
    for mode, column in enumerate(sample.T):
        others = column.unique()
        distances, order = (others - centre[mode]).abs().sort()
        ranks = np.unique(np.geomspace(1, max(len(others) - 1, 1), _DISTANCES).astype(int))[: len(others) - 1]
        line = centre.repeat(1 + len(ranks), 1)
        line[1:, mode] = others[order[ranks]]
        among = kernel(line, line)
        correlations = among[0, 1:] / (among[0, 0] * among.diagonal()[1:]).sqrt().clamp_min(1e-300)
        growth = (-correlations.clamp(1e-12, 1).log()).clamp_min(1e-14).cummax(0).values
        if len(ranks):
            curves[mode] = growth.log().numpy(), distances[ranks].log().numpy()
    level = min(max((falls[0] for falls, _ in curves.values()), default=0.0), 0.0)
    logs = np.zeros(len(centre))
    for mode, (falls, gaps) in curves.items():
        # Outside what was measured, the fall is taken to go with the distance squared.
        logs[mode] = np.interp(level, falls, gaps) + (level - np.clip(level, falls[0], falls[-1])) / 2
    half_octaves = np.rint(2 * (logs - logs[min(curves, default=0)]) / np.log(2))
    return torch.from_numpy(2 ** (half_octaves / 2))


def _by_cuts(sites: Sites, positions: np.ndarray, points: np.ndarray) -> Plan | None:
    """In many inputs all rows are far apart, and those that tell most of a point are in the cuts under its own."""
    grid, count = sites.grid, len(positions)
    if not isinstance(grid, IncompleteGrid):
        return None
    family, on_grid = grid.layout.family, int(np.searchsorted(positions, len(grid)))
    starts = np.searchsorted(positions, grid.layout.offsets)
    blocks = []
    for order in range(family.level + 1):
        modes = family.modes(order)
        faces = [
            family.find(modes[:, list(kept)])
            for size in range(order + 1)
            for kept in itertools.combinations(range(order), size)
        ]
        sizes = np.diff(starts)[np.column_stack(faces)]
        if sizes.sum(1).max() > _LARGEST_CUT:
            return None
        # Cuts of about one size share a batch, so that little of it is padding.
        kinds = np.ceil(2 * np.log2(sizes.sum(1) + 1)) * (sizes[:, -1] > 0)
        for kind in np.unique(kinds[kinds > 0]):
            rows = [_ranges(starts, face[kinds == kind], count) for face in faces]
            blocks.append(Blocks(np.hstack(rows), rows[-1].shape[1]))
    spread = np.random.default_rng(0).permutation(count)
    return Plan(blocks + (_by_distance(points, on_grid).blocks if on_grid < count else []), spread)


def _ranges(starts: np.ndarray, cuts: np.ndarray, padding: int) -> np.ndarray:
    """Each cut's rows."""
    rows = starts[cuts, None] + np.arange(np.diff(starts)[cuts].max())
    return np.where(rows < starts[cuts + 1, None], rows, padding)


def _by_distance(points: np.ndarray, first: int) -> Plan:
    """The rows from `first` on, from coarse to fine. Each level has as many as all before it, and fills their gaps."""
    count, in_space = len(points), first + _spatial_order(points[first:])
    stride = 1 << max(len(in_space) // _CHILDREN, 1).bit_length()
    levels = [in_space[::stride]]
    while stride > 1:
        levels.append(in_space[stride // 2 :: stride])
        stride //= 2
    order, members = np.arange(first), []
    for level in filter(len, levels):
        children = np.pad(level, (0, -len(level) % _CHILDREN), constant_values=count).reshape(-1, _CHILDREN)
        starts = len(order) + _CHILDREN * np.arange(len(children))
        order = np.append(order, level)
        parents = _parents(points[order], points[np.where(children < count, children, children[:, :1])], starts)
        members.append(np.hstack([np.append(order, count)[parents], children]))
    return Plan([Blocks(np.vstack(members), _CHILDREN)], order)


def _parents(points: np.ndarray, children: np.ndarray, starts: np.ndarray) -> np.ndarray:
    tree, pieces = KDTree(points), slices(len(children), _BLOCKS_PER_SEARCH)
    work = children.size * _SEARCHED
    return np.vstack(in_parallel(lambda own: _nearest_earlier(tree, children[own], starts[own]), pieces, work))


def _nearest_earlier(tree: KDTree, children: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each block of children, its parents among the points before its start, or -1.

    Every child has its nearest before any has its second, so that none at the block's edge goes without.
    """
    nearest = tree.query(children, _SEARCHED)[1]
    is_earlier = nearest < starts[:, None, None]
    ranks = np.where(is_earlier, is_earlier.cumsum(2), _SEARCHED + 1).reshape(len(children), -1)
    # Sorted by row and then by rank, a row's first entry is its best.
    rows, ranks = np.divmod(np.sort(nearest.reshape(ranks.shape) * (_SEARCHED + 2) + ranks), _SEARCHED + 2)
    ranks[:, 1:][rows[:, 1:] == rows[:, :-1]] = _SEARCHED + 1
    chosen = np.argsort(ranks, axis=1, kind="stable")[:, :_PARENTS]
    return np.take_along_axis(np.where(ranks <= _SEARCHED, rows, -1), chosen, 1)


def _spatial_order(points: np.ndarray) -> np.ndarray:
    """The leaves of a k-d tree, so that each aligned run whose length is a power of two is one cell."""
    # In a random order, rows that tie in one coordinate do not line up with the levels.
    order = np.random.default_rng(0).permutation(len(points))
    size = 1 << (len(points) - 1).bit_length()
    while size > 1:
        cells, firsts = np.arange(len(points)) // size, np.arange(0, len(points), size)
        own = points[order]
        widest = (np.maximum.reduceat(own, firsts) - np.minimum.reduceat(own, firsts)).argmax(1)
        keys = np.pad(own[np.arange(len(own)), widest[cells]], (0, -len(own) % size), constant_values=np.inf)
        within = np.argsort(keys.reshape(-1, size), axis=1, kind="stable")
        order = order[(within + firsts[:, None]).ravel()[: len(own)]]
        size //= 2
    return order
