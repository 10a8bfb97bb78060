"""A sparse change of basis P under which the interface system's eigenvalues lie near 1 and -1.

The *outer* interface points, those within top points alone, couple weakly. But a *hub*, a face of outer points, is
nearly a combination of them, and that gives the system a tiny eigenvalue per hub. P takes the best such combination
off each hub, and then scales every point so that its own 2 x 2 block is orthogonal.
"""

import numpy as np
import scipy.sparse
import torch

from ..._compilation import lean_loop
from ..._contractions.sweeps import gather
from ..._contractions.tree import Points, Tree
from .saddle import Saddle

#: Of a hub's four trial vectors, two lie in the system's upper half and two in its lower.
_HALF = np.array([0, 0, 1, 1])
#: The reduction cancels digits, so less than this share of an entry is rounding. Any positive scale is valid there.
_LEAST_SHARE = 1e-12
#: Keeps the balance between a point's halves finite where Sigma vanishes.
_COUPLING_SHARE = 1e-2
#: Trial vectors may be parallel, so their system is shifted away from singular, in the direction of its signs.
_SHIFT = 1e-6


def build_basis(tree: Tree, saddle: Saddle) -> tuple[scipy.sparse.csr_array, float]:
    """P, and the log-determinant that P' B P lacks beside B."""
    own = _own_blocks(tree, saddle)
    count = len(own)
    points, hubs, shares, reduced = _reduce_hubs(tree, saddle, own)
    a, sigma = (np.maximum(abs(reduced[:, half, half]), _LEAST_SHARE * abs(own[:, half, half])) for half in (0, 1))
    t = reduced[:, 0, 1]
    determinant = a * sigma + t**2
    balance = ((sigma + _COUPLING_SHARE * t**2 / a) / a) ** 0.25
    scale = np.concatenate([balance, 1 / balance]) / np.tile(determinant, 2) ** 0.25

    halves = count * np.arange(2)
    rows, columns = np.broadcast_arrays(points[:, None, None] + halves[:, None], hubs[:, None, None] + halves)
    reduction = scipy.sparse.csr_array((shares.ravel(), (rows.ravel(), columns.ravel())), (2 * count,) * 2)
    basis = (scipy.sparse.eye_array(2 * count) - reduction) @ scipy.sparse.diags_array(scale)
    return basis.tocsr(), float(np.log(determinant).sum())


def _own_blocks(tree: Tree, saddle: Saddle) -> np.ndarray:
    """interface x 2 x 2: the diagonals of [[A, T'], [T, -Sigma]]."""
    signal = torch.from_numpy(saddle.interface_signal)[:, None]

    def diagonal(factors: np.ndarray, weights: np.ndarray, own: torch.Tensor) -> np.ndarray:
        return gather(tree, factors, None, torch.from_numpy(weights)[:, None], own).numpy()[:, 0]

    a = diagonal(saddle.ones**2, saddle.precision, torch.full_like(signal, 1 / saddle.noise))
    t = diagonal(saddle.ones * saddle.slopes, saddle.gain, torch.zeros_like(signal)) + 1
    sigma = diagonal(saddle.slopes**2, saddle.leftover, signal)
    return np.stack([a, t, t, -sigma], 1).reshape(-1, 2, 2)


def _reduce_hubs(tree: Tree, saddle: Saddle, own: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each (outer point, hub) link with the 2 x 2 share to take off, and the points' own blocks afterwards."""
    interface = tree.interface
    is_even = (saddle.ones != 0) | (saddle.slopes != 0)
    linked = is_even[interface.pairs] & (np.arange(interface.pairs.shape[1]) < interface.order[:, None])
    linked[interface.faces[linked]] = False
    points, steps = linked.nonzero()
    hubs, pairs = interface.faces[points, steps], interface.pairs[points, steps]
    one = saddle.ones[pairs]
    slope = saddle.slopes[pairs]
    block = own[points]
    a = block[:, 0, 0]
    t = block[:, 0, 1]
    sigma = -block[:, 1, 1]
    to_hub = np.stack([a * one, (t - 1) * slope, (t - 1) * one, -sigma * slope], 1).reshape(-1, 2, 2)

    # The trial vectors would be the exact shares if the outer points did not couple. Galerkin's method mixes them.
    determinant = a * sigma + t**2
    kept = a * sigma + t * (t - 1)
    trial = np.stack([one * kept, slope * sigma, one * a, slope * kept], 1) / determinant[:, None]
    gram, load = np.zeros((len(own), 4, 4)), np.zeros((len(own), 4, 2))
    by_step = np.zeros((*linked.shape, 4))
    by_step[points, steps] = trial
    _couple_through_tops(tree.top, interface, saddle, by_step, gram)
    gram = gram + gram.mT
    np.add.at(gram, hubs, trial[:, :, None] * block[:, _HALF][:, :, _HALF] * trial[:, None])
    np.add.at(load, hubs, trial[:, :, None] * to_hub[:, _HALF])

    used = np.unique(hubs)
    gram, load = gram[used], load[used]
    unit = np.sqrt(abs(gram.diagonal(axis1=1, axis2=2)).clip(1e-200))[..., None]
    mix = np.linalg.solve(gram / unit / unit.mT + _SHIFT * np.diag(1 - 2 * _HALF), load / unit) / unit
    reduced = own.copy()
    reduced[used] += mix.mT @ (gram @ mix - load) - load.mT @ mix
    shares = (trial[:, :, None] * mix[np.searchsorted(used, hubs)]).reshape(-1, 2, 2, 2).sum(2)
    return points, hubs, shares, reduced


@lean_loop
def _couple_through_tops(top: Points, interface: Points, saddle: Saddle, trial: np.ndarray, gram: np.ndarray) -> None:
    """Two faces of a top point share one hub. Add their coupling to its Gram matrix, on one side of the diagonal."""
    for point in range(len(top.order)):
        weights = saddle.precision[point], saddle.gain[point], -saddle.leftover[point]
        for late in range(1, top.order[point]):
            for early in range(late):
                left, right = top.faces[point, early], top.faces[point, late]
                first, second = top.pairs[point, early], top.pairs[point, late]
                hub = interface.faces[right, early]
                for row in range(4):
                    u = trial[left, late - 1, row] * (saddle.slopes[first] if row > 1 else saddle.ones[first])
                    for column in range(4):
                        v = trial[right, early, column] * (saddle.slopes[second] if column > 1 else saddle.ones[second])
                        gram[hub, row, column] += u * weights[row // 2 + column // 2] * v
