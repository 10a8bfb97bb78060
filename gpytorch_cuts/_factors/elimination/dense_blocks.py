"""Exact factorisation of the interface blocks that are small enough to hold densely."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._compilation import compiled_loop
from ..._contractions.tree import Points, Tree
from .. import panels
from .saddle import Blocks, Saddle, list_subsets


class Inverse(NamedTuple):
    """The inverse of the interface system. Entry (t, t') of a part is at rows[t] + columns[t']."""

    block: np.ndarray  # per interface point, or -1 where its block is not held densely
    rows: np.ndarray
    columns: np.ndarray
    parts: np.ndarray  # the upper left, upper right and lower right parts, block after block


class _Batch(NamedTuple):
    """Blocks of one size: A = first first', S = Sigma + T A^-1 T' = second second', coupling = first^-1 T'."""

    members: Tensor
    entries: slice
    first: Tensor
    coupling: Tensor
    second: Tensor


class DenseBlocks:
    """Cholesky factors of the `count` smallest blocks."""

    def __init__(self, tree: Tree, saddle: Saddle, blocks: Blocks, count: int) -> None:
        sizes = blocks.sizes[:count]
        by_block = np.argsort(blocks.interface, kind="stable")[: sizes.sum()]
        firsts = np.cumsum(sizes) - sizes
        starts = np.cumsum(sizes**2) - sizes**2
        self._block = np.where(blocks.interface < count, blocks.interface, -1)
        self._rows, self._columns = np.zeros((2, len(self._block)), np.int64)
        self._columns[by_block] = np.arange(len(by_block)) - np.repeat(firsts, sizes)
        self._rows[by_block] = np.repeat(starts, sizes) + self._columns[by_block] * np.repeat(sizes, sizes)
        self._entries = int((sizes**2).sum())

        matrices = np.zeros((3, self._entries))
        layout = Inverse(self._block, self._rows, self._columns, matrices)
        _assemble(tree.interface, False, tree.interface, saddle, layout)
        _assemble(tree.top, True, tree.interface, saddle, layout)
        self._batches = []
        self.logdet = 0.0
        for size, low, number in zip(*np.unique(sizes, return_index=True, return_counts=True), strict=True):
            entries = slice(starts[low], starts[low] + number * size**2)
            a, t, sigma = (torch.from_numpy(part[entries]).view(number, size, size) for part in matrices)
            first = _cholesky(a)
            coupling = panels.solve(first, t.mT)
            second = _cholesky(panels.add_lower_product(sigma, coupling.mT, coupling, 1.0))
            members = torch.from_numpy(by_block[firsts[low] : firsts[low] + number * size]).view(number, size)
            self._batches.append(_Batch(members, entries, first, coupling, second))
            self.logdet += 2 * sum(float(factor.diagonal(dim1=1, dim2=2).log().sum()) for factor in (first, second))

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve for 2 x interface x k right-hand sides. Rows of other blocks come back as zero."""
        solution = torch.zeros_like(rhs)
        for batch in self._batches:
            upper, lower = _half_solve(batch, rhs)
            lower = torch.linalg.solve_triangular(batch.second.mT, lower, upper=True)
            upper = torch.linalg.solve_triangular(batch.first.mT, upper - batch.coupling @ lower, upper=True)
            solution[0, batch.members], solution[1, batch.members] = upper, lower
        return solution

    def quadratic(self, rhs: Tensor) -> Tensor:
        """rhs' solve(rhs) for each column, at half the cost."""
        total = rhs.new_zeros(rhs.shape[-1])
        for batch in self._batches:
            upper, lower = _half_solve(batch, rhs)
            total += upper.square().sum((0, 1)) - lower.square().sum((0, 1))
        return total

    @cached_property
    def inverse(self) -> Inverse:
        parts = np.empty((3, self._entries))
        for batch in self._batches:
            left, mixed, right = (torch.from_numpy(part[batch.entries]).view(batch.first.shape) for part in parts)
            torch.neg(panels.inverse(batch.second), out=right)
            response = panels.solve(batch.first.mT, batch.coupling, upper=True)
            panels.set_product(mixed, response, right, -1.0)
            left.copy_(panels.inverse(batch.first))
            panels.mirrored(panels.add_lower_product(left, mixed, response.mT, -1.0))
        return Inverse(self._block, self._rows, self._columns, parts)


def _half_solve(batch: _Batch, rhs: Tensor) -> tuple[Tensor, Tensor]:
    upper = panels.solve(batch.first, rhs[0, batch.members])
    lower = batch.coupling.mT @ upper - rhs[1, batch.members]
    return upper, panels.solve(batch.second, lower)


def _cholesky(matrices: Tensor) -> Tensor:
    factor, failed = panels.cholesky(matrices)
    if failed:
        raise NotPSDError(
            "The interface system is singular in float64: the noise is too small beside the kernel's variances. "
            "Raise the noise or its lower bound."
        )
    return factor


@compiled_loop
def _assemble(points: Points, is_top: bool, interface: Points, saddle: Saddle, out: Inverse) -> None:
    room = 1 << points.pairs.shape[1]
    numbers, dropped = np.empty(room, np.int64), np.empty(room, np.int64)
    ones, slopes = np.empty(room), np.empty(room)
    first = 1 if is_top else 0
    for point in range(len(points.order)):
        count = list_subsets(points, point, interface, saddle, numbers, dropped, ones, slopes)
        if count == first or out.block[numbers[first]] < 0:
            continue
        if is_top:
            precision = saddle.precision[point]
            gain = saddle.gain[point]
            leftover = saddle.leftover[point]
        else:
            precision = 1.0 / saddle.noise
            gain = 0.0
            leftover = saddle.interface_signal[point]
            out.parts[1, out.rows[point] + out.columns[point]] += 1.0
        for row in range(first, count):
            for column in range(first, count):
                entry = out.rows[numbers[row]] + out.columns[numbers[column]]
                out.parts[0, entry] += precision * ones[row] * ones[column]
                out.parts[1, entry] += gain * slopes[row] * ones[column]
                out.parts[2, entry] += leftover * slopes[row] * slopes[column]
