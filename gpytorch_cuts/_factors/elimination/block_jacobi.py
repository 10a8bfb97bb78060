"""A preconditioner for the inverse covariance among scattered grid points: its blocks within each cut."""

import numpy as np
import torch
from torch import Tensor

from ..._compilation import compiled_loop
from ..._contractions.sweeps import down
from ..._threads import run_split, thread_count
from .elimination import Elimination

#: Cuts are split into smaller blocks until all factors together take no more memory and arithmetic than this.
_MAX_ENTRIES = 4e7
_MAX_FLOPS = 1e10
_LARGEST_BLOCK = 1024


class BlockJacobi:
    """Inverse Cholesky factors of the blocks of diag(shift) + C^-1[positions, positions], for ascending positions."""

    def __init__(self, grid: Elimination, positions: np.ndarray, shift: np.ndarray) -> None:
        layout = grid.layout
        cuts = layout.cut_of(positions)
        counts = np.diff(layout.offsets)[cuts]
        rank = np.arange(len(cuts)) - np.searchsorted(cuts, cuts)
        largest = int(np.clip(min(_MAX_ENTRIES / len(cuts), _MAX_FLOPS / counts.sum()), 1, _LARGEST_BLOCK))
        self._bounds = np.append(np.flatnonzero(rank % largest == 0), len(cuts))
        self._starts = np.append(0, np.cumsum(np.diff(self._bounds) ** 2))
        self._factors = np.zeros(self._starts[-1])
        self._parts = thread_count(len(self._factors))
        modes, slots = layout.displacements(positions)
        spectrum = _rotated_diagonal(grid)
        logdets = np.zeros(len(self._bounds) - 1)
        tables = (modes, slots, layout.offsets[cuts], counts, layout.sizes, grid.modes.rotation, spectrum, shift)
        run_split(
            lambda _, low, high: _factorise(*tables, self._bounds, self._starts, self._factors, logdets, low, high),
            0,
            len(logdets),
            self._parts,
        )
        self.logdet = float(logdets.sum())

    def whiten(self, vectors: Tensor, transpose: bool = False) -> Tensor:
        source = vectors.contiguous().numpy()
        result = np.zeros(vectors.shape)
        run_split(
            lambda _, low, high: _apply(
                self._bounds, self._starts, self._factors, transpose, source, result, low, high
            ),
            0,
            len(self._bounds) - 1,
            self._parts,
        )
        return torch.from_numpy(result)


def _rotated_diagonal(grid: Elimination) -> np.ndarray:
    """Roughly the diagonal of C^-1 in the rotated basis, taking the increments to be independent."""
    saddle = grid.saddle
    precision = np.empty((grid.layout.num_points, 1))
    precision[grid.tree.top.position, 0] = saddle.precision
    precision[grid.tree.interface.position, 0] = 1 / (saddle.interface_signal + grid.noise)
    diagonal = down(grid.tree, saddle.ones**2, torch.from_numpy(precision))[:, 0]
    diagonal[grid.interface] = 1 / (1 / diagonal[grid.interface] + grid.noise)
    return diagonal.numpy()


@compiled_loop
def _factorise(
    modes: np.ndarray,
    slots: np.ndarray,
    offsets: np.ndarray,
    counts: np.ndarray,
    sizes: np.ndarray,
    rotation: np.ndarray,
    spectrum: np.ndarray,
    shift: np.ndarray,
    bounds: np.ndarray,
    starts: np.ndarray,
    factors: np.ndarray,
    logdets: np.ndarray,
    low: int,
    high: int,
) -> None:
    for block in range(low, high):
        first = bounds[block]
        size = bounds[block + 1] - bounds[block]
        count = counts[first]
        # Gram-Schmidt on a root of the block, which is far better conditioned than the block itself.
        root = np.zeros((size, count + size))
        inverse = factors[starts[block] : starts[block + 1]]
        for row in range(size):
            root[row, 0], filled = 1.0, 1
            for axis in range(modes.shape[1]):
                mode, slot = modes[first + row, axis], slots[first + row, axis]
                if slot:
                    for old in range(filled - 1, -1, -1):
                        value = root[row, old]
                        for new in range(sizes[mode]):
                            root[row, old * sizes[mode] + new] = value * rotation[mode, slot, new + 1]
                    filled *= sizes[mode]
            for entry in range(count):
                root[row, entry] *= np.sqrt(spectrum[offsets[first] + entry])
            root[row, count + row] = np.sqrt(shift[first + row])
            inverse[row * size + row] = 1.0
            for earlier in range(row):
                overlap = 0.0
                for entry in range(count + earlier + 1):
                    overlap += root[row, entry] * root[earlier, entry]
                for entry in range(count + earlier + 1):
                    root[row, entry] -= overlap * root[earlier, entry]
                for entry in range(earlier + 1):
                    inverse[row * size + entry] -= overlap * inverse[earlier * size + entry]
            square = 0.0
            for entry in range(count + size):
                square += root[row, entry] ** 2
            logdets[block] += np.log(square)
            for entry in range(count + size):
                root[row, entry] /= np.sqrt(square)
            for entry in range(size):
                inverse[row * size + entry] /= np.sqrt(square)


@compiled_loop
def _apply(
    bounds: np.ndarray,
    starts: np.ndarray,
    factors: np.ndarray,
    transpose: bool,
    vectors: np.ndarray,
    out: np.ndarray,
    low: int,
    high: int,
) -> None:
    for block in range(low, high):
        first = bounds[block]
        size = bounds[block + 1] - bounds[block]
        for row in range(size):
            for earlier in range(row + 1):
                factor = factors[starts[block] + row * size + earlier]
                target, source = (first + earlier, first + row) if transpose else (first + row, first + earlier)
                for column in range(vectors.shape[1]):
                    out[target, column] += factor * vectors[source, column]
