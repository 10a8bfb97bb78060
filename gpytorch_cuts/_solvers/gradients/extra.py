"""The numbers of the rows off the grid, as far as the grid's equations explain them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._contractions.cross import column_blocks
from ..._memory import require_memory
from .equations import Equations


class _Part(NamedTuple):
    """The values, or the slopes along one mode. Only the equations whose cut has that mode enter those."""

    equations: Tensor
    features: Tensor  # those equations x the rows that have such a number
    span: slice  # its place among the extra numbers


class ExtraNumbers:
    """The observed ones: all values, then all slopes along mode 0, and so on.

    Args:
        basis: D x 2 width x rows x 2, `HermiteFactors.basis` at the rows and its slopes.
        is_observed: rows x (D + 1).
        covariance: their prior covariance.

    Attributes:
        places: where each one is in a vector of all numbers.
    """

    def __init__(self, equations: Equations, basis: Tensor, is_observed: Tensor, covariance: Tensor) -> None:
        structure = equations.structure
        self.covariance = covariance
        columns, rows = is_observed.T.nonzero().T
        self.places = structure.size + rows * structure.run + columns
        self._size = structure.size
        size = 8.0 * structure.size * len(is_observed) * (structure.layout.family.level + 2)
        require_memory(size, f"Adding {len(is_observed):,} off-grid rows", "Keep fewer of them.")
        self._parts = list(_parts(equations, basis, is_observed))

    def times(self, weights: Tensor) -> Tensor:
        """Equations x k: the weighted sums of the features."""
        result = weights.new_zeros(self._size, weights.shape[1])
        for part in self._parts:
            result.index_add_(0, part.equations, part.features @ weights[part.span])
        return result

    def transposed(self, vectors: Tensor) -> Tensor:
        parts = [part.features.T @ vectors[part.equations] for part in self._parts]
        return torch.cat([vectors[:0], *parts])

    def sparse_transposed(self, vectors: scipy.sparse.csr_array) -> Tensor:
        """The same for a SciPy matrix."""
        parts = [vectors[part.equations.numpy()].T @ part.features.numpy() for part in self._parts]
        return torch.from_numpy(np.hstack(parts)).T

    def gram(self, weights: Tensor) -> Tensor:
        """The features' products, summed over the equations with these weights."""
        result = torch.zeros_like(self.covariance)
        for number, part in enumerate(self._parts):
            weighted = part.features * weights[part.equations, None]
            places = torch.full((self._size,), -1).index_copy_(0, part.equations, torch.arange(len(weighted)))
            for other in self._parts[number:]:
                own = places[other.equations]
                result[part.span, other.span] = block = weighted[own[own >= 0]].T @ other.features[own >= 0]
                result[other.span, part.span] = block.T
        return result


def _parts(equations: Equations, basis: Tensor, is_observed: Tensor) -> Iterator[_Part]:
    structure, start = equations.structure, 0
    for column in is_observed.any(0).nonzero()[:, 0].tolist():
        own = basis[:, :, is_observed[:, column]]
        table, count = own[..., 0].clone(), own.shape[2]
        if column:
            table[column - 1] = own[column - 1, ..., 1]
        rows = torch.from_numpy(structure.holds(column - 1) if column else np.flatnonzero(structure.is_kept))
        pieces = [equations.features(table[..., block])[rows] for block in column_blocks(structure.size, count)]
        yield _Part(rows, torch.cat(pieces, 1), slice(start, start + count))
        start += count
