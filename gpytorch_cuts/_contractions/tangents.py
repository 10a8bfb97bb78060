"""The derivative of a sum over cuts along one direction of its factors, at many points and with no number per cut."""

import numpy as np
import torch
from torch import Tensor

from .._compilation import compiled_loop
from .._grid.family import CutFamily
from .series import Branches, branches_of_cuts

#: Points that go through the tree together. Their factors stay in the first cache.
_TILE = 64


def term_sum_along(family: CutFamily, values: Tensor, factors: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """`term_sum` of D x m factors, and its derivative along D x m directions. Not differentiable."""
    branches, order = branches_of_cuts(family)
    sums = np.zeros((2, factors.shape[1]))
    _sum_pairs(branches, values.numpy()[order], factors.contiguous().numpy(), directions.contiguous().numpy(), sums)
    return values[0] + torch.from_numpy(sums[0]), torch.from_numpy(sums[1])


@compiled_loop
def _sum_pairs(tree: Branches, children: np.ndarray, factors: np.ndarray, slopes: np.ndarray, sums: np.ndarray) -> None:
    """Every number is a pair of a value and its derivative, which are the two halves of a row."""
    table, path = np.zeros((len(factors), 2 * _TILE)), np.zeros((len(factors) + 1, 2 * _TILE))
    below, total = np.zeros(2 * _TILE), np.zeros(2 * _TILE)
    for lane in range(_TILE):
        path[0, lane] = 1.0
    for start in range(0, factors.shape[1], _TILE):
        count, child = min(_TILE, factors.shape[1] - start), 0
        for mode in range(len(factors)):
            for lane in range(count):
                table[mode, lane], table[mode, _TILE + lane] = factors[mode, start + lane], slopes[mode, start + lane]
        for branch in range(len(tree.depth)):
            here = path[tree.depth[branch]]
            if tree.depth[branch]:
                above, own = path[tree.depth[branch] - 1], table[tree.pair[branch]]
                for lane in range(_TILE):
                    here[lane] = above[lane] * own[lane]
                    here[_TILE + lane] = above[lane] * own[_TILE + lane] + above[_TILE + lane] * own[lane]
            for run in range(tree.bounds[branch], tree.bounds[branch + 1]):
                for mode in range(tree.run_pairs[run], tree.run_pairs[run] + tree.run_lengths[run]):
                    weight, own = children[child], table[mode]
                    for lane in range(2 * _TILE):
                        below[lane] += weight * own[lane]
                    child += 1
            for lane in range(_TILE):
                total[lane] += here[lane] * below[lane]
                total[_TILE + lane] += here[lane] * below[_TILE + lane] + here[_TILE + lane] * below[lane]
                below[lane] = below[_TILE + lane] = 0.0
        for lane in range(count):
            sums[0, start + lane], sums[1, start + lane] = total[lane], total[_TILE + lane]
            total[lane] = total[_TILE + lane] = 0.0
