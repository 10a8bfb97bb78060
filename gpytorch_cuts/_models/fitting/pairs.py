"""The pairs of a table's rows that a kernel can tell apart. They are far fewer than all pairs."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._kernels.spacing import Spacing
from ..._threads import in_parallel

#: Gaps that agree to this share of the largest differ by rounding alone.
_SAME_GAP = 1e-13


class DistinctPairs:
    """Those within each of some n x D sets of points.

    Two pairs are alike if in every mode they have the same two coordinates, or under a stationary kernel the same gap.
    """

    def __init__(self, sets: Sequence[Tensor], spacings: Sequence[Spacing]) -> None:
        found = in_parallel(lambda x: _distinct(x.numpy(), spacings), sets, sum(len(x) ** 2 for x in sets))
        #: For each set, the count of its distinct pairs, and the number among those of each of its n * n pairs.
        self.counts = [len(firsts) for firsts, _ in found]
        self.numbers = [torch.from_numpy(numbers) for _, numbers in found]
        lefts, rights = [], []
        for x, (firsts, _) in zip(sets, found, strict=True):
            lefts.append(x[firsts // len(x)])
            rights.append(x[firsts % len(x)])
        #: For each mode: its own distinct pairs of coordinates, and which of those each pair has.
        self._modes = []
        for left, right in zip(torch.cat(lefts).T.numpy(), torch.cat(rights).T.numpy(), strict=True):
            own, places = np.unique(left + 1j * right, return_inverse=True)
            self._modes.append((torch.tensor(own.real)[:, None], torch.tensor(own.imag)[:, None], torch.tensor(places)))

    def by_mode(self, function: Callable[[int, Tensor, Tensor, bool], Tensor]) -> Tensor:
        """D x pairs: function(mode, a, b, paired), for k x 1 coordinates."""
        modes = enumerate(self._modes)
        return torch.stack([function(mode, a, b, True).index_select(0, places) for mode, (a, b, places) in modes])


def _distinct(x: np.ndarray, spacings: Sequence[Spacing]) -> tuple[np.ndarray, np.ndarray]:
    """Among the n * n pairs: the place of the first of each kind, and each one's kind."""
    keys, count = np.zeros(len(x) ** 2, np.int64), 1
    for column, spacing in zip(x.T, spacings, strict=True):
        nodes, slots = np.unique(column, return_inverse=True)
        if spacing.is_stationary:
            table = np.rint(np.abs(nodes[:, None] - nodes) / (_SAME_GAP * np.ptp(nodes) or 1.0))
        else:
            table = np.arange(len(nodes) ** 2).reshape(len(nodes), -1)
        kinds, table = np.unique(np.minimum(table, table.T), return_inverse=True)
        if count * len(kinds) > np.iinfo(np.int64).max:
            keys, count = np.unique(keys, return_inverse=True)[1], len(keys)
        keys = keys * len(kinds) + table.reshape(len(nodes), -1)[slots[:, None], slots].ravel()
        count *= len(kinds)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
