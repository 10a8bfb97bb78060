"""The interface system that is left once the top points are eliminated, and its mirror-symmetry blocks.

In the rotated basis the kernel is L V Z V' L', with L = up(ones), V = down(slopes) and Z diagonal. The interface
system is [[A, T'], [T, -Sigma]], and each of A, T - I and Sigma is a sum over grid points s of

    weight[s] * prod(a[x] for x in s - t) * prod(b[x] for x in s - t')    for interface points t, t' within s,

with (a, b) = (ones, ones), (slopes, ones) and (slopes, slopes). No term of A or Sigma is subtracted from another.
"""

from typing import NamedTuple

import numpy as np

from ..._compilation import inlined
from ..._contractions.tree import Points, Tree
from ..._grid.family import unique_rows


class Saddle(NamedTuple):
    """The numbers that define the interface system."""

    ones: np.ndarray  # per pair
    slopes: np.ndarray  # per pair
    noise: float
    interface_signal: np.ndarray  # Z on the interface: Sigma's weight there. A's is 1 / noise.
    precision: np.ndarray  # 1 / (Z + noise) on the top points: A's weight
    gain: np.ndarray  # Z / (Z + noise): T's weight
    leftover: np.ndarray  # Z noise / (Z + noise): Sigma's weight


class Blocks(NamedTuple):
    """Points interact only if they hold the same odd pairs. Blocks are numbered by size."""

    sizes: np.ndarray  # interface points in each block
    interface: np.ndarray  # the block of each interface point
    top: np.ndarray  # the block of each top point, or -1 if all its pairs are odd


def find_blocks(tree: Tree, odd: np.ndarray) -> Blocks:
    keys = np.sort(np.where(odd[tree.interface.pairs], tree.interface.pairs, 0), axis=1)
    kinds = unique_rows(keys)[1]
    sizes = np.bincount(kinds)
    by_size = np.argsort(sizes, kind="stable")
    interface = np.argsort(by_size)[kinds]
    top = np.full(len(tree.top.order), -1, np.int32)
    for step in range(tree.top.pairs.shape[1]):
        resettable = (step < tree.top.order) & ~odd[tree.top.pairs[:, step]]
        top[resettable] = interface[tree.top.faces[resettable, step]]
    return Blocks(sizes[by_size], interface, top)


@inlined
def list_subsets(
    points: Points,
    point: int,
    interface: Points,
    saddle: Saddle,
    numbers: np.ndarray,
    dropped: np.ndarray,
    ones: np.ndarray,
    slopes: np.ndarray,
) -> int:
    """List the points within `point` that it couples to, and return how many. Entry 0 is the point itself.

    For each: its interface number, a bit mask of the positions reset, and the products of ones and slopes there.
    """
    numbers[0] = point
    dropped[0] = 0
    ones[0] = 1.0
    slopes[0] = 1.0
    count = 1
    # Going from the last position down leaves the earlier positions of every subset where they were.
    for step in range(points.order[point] - 1, -1, -1):
        one, slope = saddle.ones[points.pairs[point, step]], saddle.slopes[points.pairs[point, step]]
        if one != 0.0 or slope != 0.0:
            for old in range(count):
                new = count + old
                numbers[new] = interface.faces[numbers[old], step] if old else points.faces[point, step]
                dropped[new] = dropped[old] | (1 << step)
                ones[new], slopes[new] = ones[old] * one, slopes[old] * slope
            count *= 2
    return count
