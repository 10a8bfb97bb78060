"""Sums over a downward-closed grid of products of one basis function per mode, at arbitrary points.

Each point hangs from the one that is left when its last displaced mode is reset. Horner's rule on that tree takes one
multiplication and addition per coefficient.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compilation import compiled_loop, lean_loop
from .._grid.family import CutFamily
from .._grid.layout import Layout
from .._grid.sparse_layout import AnyLayout
from .._threads import run_split, thread_count
from .autograd import slices
from .compiled import simd
from .compiled.simd import LANES
from .cut_sums import term_sum
from .lines import cut_modes, point_slots

#: Four packs of points are summed at once, which hides the latency of the additions.
_TILE = 4 * LANES
#: Fewer points than this are quicker one by one.
_LEAST_TILE = 4
_TORCH_ENTRIES = 1 << 22
#: Below this many terms in all, torch is done before a compiled series is set up.
LEAST_COMPILED = 100_000
#: Reached only far outside the grid, where the basis has vanished too.
_LEAST_BACKGROUND = 1e-30


class Branches(NamedTuple):
    """The points that have children, depth first. A *pair* is mode * (width - 1) + slot - 1.

    Branch b has the runs bounds[b] to bounds[b + 1] - 1. A run is children with consecutive pairs.
    """

    depth: np.ndarray
    pair: np.ndarray
    bounds: np.ndarray
    run_pairs: np.ndarray
    run_lengths: np.ndarray


class Series:
    """sum over points s of coefficients[s] * prod(basis[d, s_d] for the modes d that s displaces)."""

    def __init__(self, layout: AnyLayout, coefficients: Tensor) -> None:
        self.layout = layout
        self.coefficients = coefficients.detach()
        self._branches, children = layout.plan(_build_branches)
        self._children = self.coefficients.numpy()[children]
        self._constant = float(self.coefficients[0])

    def at(self, basis: Tensor) -> Tensor:
        """m values, differentiable to any order in the m x D x width `basis`, whose slot 0 is not read."""
        if basis.shape[1:] != (self.layout.num_modes, self.layout.width) or basis.dtype != torch.float64:
            raise ValueError(f"Expected a float64 basis of shape m x D x width; got {tuple(basis.shape)}.")
        if basis.requires_grad and torch.is_grad_enabled():
            return _Evaluate.apply(self, basis)
        return self.values(basis, with_gradient=False)[0]

    def values(self, basis: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
        """The values and, if asked for, each one's gradient with respect to its own row of `basis`."""
        table, count = basis.detach().contiguous().numpy(), len(basis)
        values = np.full(count, self._constant)
        gradient = np.zeros(table.shape if with_gradient else (0, 0, 0))
        tables, (num_modes, width) = (self._branches, self._children, table, values), table.shape[1:]

        def evaluate(_: int, low: int, high: int) -> None:
            if with_gradient or count < _LEAST_TILE:
                reals, pairs = np.ones((4, num_modes * width + 1)), np.zeros(num_modes + 1, np.int64)
                _one_by_one(*tables, gradient, reals, pairs, low, high)
            else:
                # Torch aligns to cache lines, so that no load straddles two.
                tiles = torch.zeros((num_modes * width + 2) * _TILE, dtype=torch.float64)
                _in_tiles(*tables, tiles.numpy(), low, high)

        parts = max(1, min(count // _LEAST_TILE, thread_count(count * self.layout.num_points / LANES)))
        run_split(evaluate, 0, count, parts)
        return torch.from_numpy(values), torch.from_numpy(gradient)


def transposed_series(layout: AnyLayout, basis: Tensor, weights: Tensor) -> Tensor:
    """N: for each grid point, the weighted sum of its basis function over the m points of `basis`."""
    branches, children = layout.plan(_build_branches)
    sums = np.zeros(len(children))
    _accumulate(branches, sums, basis.detach().contiguous().numpy(), weights.detach().contiguous().numpy())
    result = torch.full((layout.num_points,), float(weights.sum()), dtype=torch.float64)
    result.numpy()[children] = sums
    return result


def are_compiled(variances: Tensor) -> bool:
    """Whether a large `sum_of_terms` with these variances is compiled, and so holds no number per cut and point."""
    return variances.is_cpu and variances[0].numel() == 1 and not (variances.requires_grad and torch.is_grad_enabled())


def sum_of_terms(family: CutFamily, variances: Tensor, factors: Tensor) -> Tensor:
    """`term_sum`, compiled where many points share fixed variances."""
    if not (are_compiled(variances) and len(family) * factors[0].numel() > LEAST_COMPILED):
        return term_sum(family, variances, factors)
    basis = factors.flatten(1).T[..., None].expand(-1, -1, 2)
    return Series(_one_point_per_cut(family), variances.flatten()).at(basis).view(factors.shape[1:])


def branches_of_cuts(family: CutFamily) -> tuple[Branches, np.ndarray]:
    """The tree in which a pair is a mode, and the cuts in the order in which its runs list them."""
    return _one_point_per_cut(family).plan(_build_branches)


@lru_cache(maxsize=4)
def _one_point_per_cut(family: CutFamily) -> Layout:
    return Layout.of(family, (1,) * family.num_modes)


def over_backgrounds(basis: Tensor, has_background: bool) -> tuple[Tensor, Tensor]:
    """An m x D x width basis as a `Series` takes it, and the m factors that the series then lacks.

    A product kernel's basis has a *background* in slot 0: the factor of a mode that a point does not displace.
    """
    if not has_background:
        return basis, basis.new_ones(len(basis))
    backgrounds = basis[..., :1]
    backgrounds = torch.where(backgrounds.abs() > _LEAST_BACKGROUND, backgrounds, _LEAST_BACKGROUND)
    return basis / backgrounds, backgrounds[..., 0].prod(1)


def basis_products(layout: AnyLayout, basis: Tensor, positions: np.ndarray) -> Tensor:
    """m x len(positions): the basis functions of some grid points, in torch operations."""
    modes = layout.plan(cut_modes)[layout.cut_of(positions)].astype(np.int64)
    index = torch.from_numpy(modes * layout.width + layout.plan(point_slots)[positions])
    table = torch.cat([torch.ones_like(basis[..., :1]), basis[..., 1:]], -1).flatten(1).T.contiguous()
    products = table[index[:, 0]]
    for column in index.T[1:]:
        products = products * table[column]
    return products.T


def series_in_torch(layout: AnyLayout, coefficients: Tensor, basis: Tensor) -> Tensor:
    """`Series.at` in torch operations: the reference, and the route of higher derivatives."""
    total = basis.new_zeros(len(basis))
    for chunk in slices(layout.num_points, _TORCH_ENTRIES // max(len(basis), 1)):
        total = total + basis_products(layout, basis, np.arange(chunk.start, chunk.stop)) @ coefficients[chunk]
    return total


class _Evaluate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, series: Series, basis: Tensor) -> Tensor:
        ctx.series = series
        ctx.save_for_backward(basis)
        values, ctx.gradient = series.values(basis, with_gradient=True)
        return values

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[None, Tensor]:
        gradient = ctx.gradient
        if torch.is_grad_enabled():
            (basis,) = ctx.saved_tensors
            values = series_in_torch(ctx.series.layout, ctx.series.coefficients.clone(), basis)
            gradient = torch.autograd.grad(values.sum(), basis, create_graph=True)[0]
        return None, adjoints[0][:, None, None] * gradient


def _build_branches(layout: AnyLayout) -> tuple[Branches, np.ndarray]:
    """The tree, and the points in the order in which its runs list them."""
    family, slots = layout.family, layout.plan(point_slots)
    orders = np.repeat(family.orders.astype(np.int16), np.diff(layout.offsets))
    # Within a cut, the children of one point follow each other, starting at slot 1.
    firsts = np.flatnonzero(np.take_along_axis(slots, np.maximum(orders - 1, 0)[:, None], 1)[:, 0] == 1)
    lengths = np.diff(firsts, append=layout.num_points)
    modes, orders = layout.plan(cut_modes)[layout.cut_of(firsts)], orders[firsts, None]
    pairs = modes * (layout.width - 1) + slots[firsts].astype(np.int32) - 1
    own = np.take_along_axis(pairs, orders - 1, 1)[:, 0]
    parents = np.where(np.arange(slots.shape[1]) < orders - 1, pairs, -1)
    by_parent = np.lexsort((own, *parents.T[::-1]))
    firsts, lengths, own, parents = firsts[by_parent], lengths[by_parent], own[by_parent], parents[by_parent]
    ends = np.cumsum(lengths)
    children = np.repeat(firsts - (ends - lengths), lengths)
    children += np.arange(len(children))

    is_branch, is_run = np.ones((2, len(firsts)), bool)
    is_branch[1:] = (parents[1:] != parents[:-1]).any(1)
    is_run[1:] = is_branch[1:] | (own[1:] != own[:-1] + lengths[:-1])
    run_lengths = np.diff((ends - lengths)[is_run], append=len(children))
    bounds = np.append(np.flatnonzero(is_branch[is_run]), len(run_lengths))
    parents = parents[is_branch]
    tables = (parents >= 0).sum(1), parents.max(1, initial=0), bounds, own[is_run], run_lengths
    return Branches(*(table.astype(np.int64) for table in tables)), children.astype(np.uint32)


@lean_loop
def _in_tiles(
    tree: Branches, children: np.ndarray, basis: np.ndarray, values: np.ndarray, table: np.ndarray, low: int, high: int
) -> None:
    steps = basis.shape[2] - 1
    # The products along the current path, one row a depth, follow the basis in the table. Then come the totals.
    path = basis.shape[1] * steps
    totals = path + basis.shape[1] + 1
    for start in range(low, high, _TILE):
        count = min(_TILE, high - start)
        for lane in range(count):
            for mode in range(basis.shape[1]):
                for step in range(steps):
                    table[(mode * steps + step) * _TILE + lane] = basis[start + lane, mode, step + 1]
        for pack in range(4):
            simd.put(table, 4 * path + pack, simd.ones())
            simd.put(table, 4 * totals + pack, simd.zeros())
        child = np.uint64(0)
        for branch in range(len(tree.depth)):
            here = 4 * (path + tree.depth[branch])
            if tree.depth[branch]:
                for pack in range(4):
                    factor = simd.get(table, 4 * tree.pair[branch] + pack)
                    simd.put(table, here + pack, simd.times(simd.get(table, here - 4 + pack), factor))
            a = b = c = d = simd.zeros()
            for run in range(tree.bounds[branch], tree.bounds[branch + 1]):
                at = 4 * tree.run_pairs[run]
                for _ in range(tree.run_lengths[run]):
                    weight = children[child]
                    a = simd.plus(a, simd.scaled(weight, simd.get(table, at)))
                    b = simd.plus(b, simd.scaled(weight, simd.get(table, at + 1)))
                    c = simd.plus(c, simd.scaled(weight, simd.get(table, at + 2)))
                    d = simd.plus(d, simd.scaled(weight, simd.get(table, at + 3)))
                    child += np.uint64(1)
                    at += 4
            for pack, total in enumerate((a, b, c, d)):
                term = simd.times(total, simd.get(table, here + pack))
                simd.put(table, 4 * totals + pack, simd.plus(simd.get(table, 4 * totals + pack), term))
        for lane in range(count):
            values[start + lane] += table[totals * _TILE + lane]


@lean_loop
def _one_by_one(
    tree: Branches,
    children: np.ndarray,
    basis: np.ndarray,
    values: np.ndarray,
    gradient: np.ndarray,
    reals: np.ndarray,
    pairs: np.ndarray,
    low: int,
    high: int,
) -> None:
    steps = basis.shape[2] - 1
    table, slopes = reals[0, : basis.shape[1] * steps], reals[1]
    # Along the current path, beside its `pairs`: their running products, and the sums of what hangs below.
    products, below = reals[2], reals[3]
    for point in range(low, high):
        for pair in range(len(table)):
            table[pair] = basis[point, pair // steps, pair % steps + 1]
            slopes[pair] = 0.0
        child, depth = np.uint64(0), 0
        below[0] = 0.0
        for branch in range(len(tree.depth) + 1):
            is_end = branch == len(tree.depth)
            while depth >= (1 if is_end else max(tree.depth[branch], 1)):
                below[depth - 1] += table[pairs[depth]] * below[depth]
                slopes[pairs[depth]] += products[depth - 1] * below[depth]
                depth -= 1
            if is_end:
                break
            depth = tree.depth[branch]
            if depth:
                pairs[depth] = tree.pair[branch]
                products[depth] = products[depth - 1] * table[pairs[depth]]
            total, product = 0.0, products[depth]
            for run in range(tree.bounds[branch], tree.bounds[branch + 1]):
                at, length = np.uint64(tree.run_pairs[run]), np.uint64(tree.run_lengths[run])
                for step in range(length):
                    total += children[child + step] * table[at + step]
                    slopes[at + step] += children[child + step] * product
                child += length
            below[depth] = total
        values[point] += below[0]
        if len(gradient):
            for pair in range(len(table)):
                gradient[point, pair // steps, pair % steps + 1] = slopes[pair]


@compiled_loop
def _accumulate(tree: Branches, children: np.ndarray, basis: np.ndarray, weights: np.ndarray) -> None:
    num_modes, steps = basis.shape[1], basis.shape[2] - 1
    table, products = np.empty(num_modes * steps), np.ones(num_modes + 1)
    for point in range(len(basis)):
        for pair in range(len(table)):
            table[pair] = basis[point, pair // steps, pair % steps + 1]
        products[0] = weights[point]
        child = np.uint64(0)
        for branch in range(len(tree.depth)):
            depth = tree.depth[branch]
            if depth:
                products[depth] = products[depth - 1] * table[tree.pair[branch]]
            product = products[depth]
            for run in range(tree.bounds[branch], tree.bounds[branch + 1]):
                at, length = np.uint64(tree.run_pairs[run]), np.uint64(tree.run_lengths[run])
                for step in range(length):
                    children[child + step] += product * table[at + step]
                child += length
