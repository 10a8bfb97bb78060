"""The values and slopes of a grid, bordered by those of some rows off it."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._memory import require_memory
from ..._threads import in_parallel
from ..bordered import BorderedOperator
from .equations import Equations
from .operator import HermiteOperator

#: So many equations' features stay in the cache while they are multiplied.
_ROWS = 512


class _Part(NamedTuple):
    """The values, or the slopes along one mode. Only the equations whose cut has that mode enter those."""

    equations: Tensor
    features: Tensor  # those equations x the rows that have such a number
    span: slice  # its place among the extra numbers


class BorderedHermiteOperator(BorderedOperator):
    """The extra numbers are those that are observed: all values, then all slopes along mode 0, and so on.

    It has no gradient and no entries. Under a product kernel, the function is its background times an *anchored*
    function, in terms of which the border is sparse. For any other kernel the two are the same.

    Args:
        basis: D x 2 width x rows x 2, `HermiteBasis.functions` at the rows and its slopes.
        is_observed: rows x (D + 1). Every row has its value.
        covariance: that of the anchored function's extra numbers.
        backgrounds: rows x (D + 1), the logarithm of the background and its slopes.

    Attributes:
        rows, columns_of: the place of each extra number in a rows x (D + 1) table.
    """

    def __init__(
        self, grid: HermiteOperator, basis: Tensor, is_observed: Tensor, covariance: Tensor, backgrounds: Tensor
    ) -> None:
        structure = grid.equations.structure
        size = 8.0 * structure.size * len(is_observed) * (structure.layout.family.level + 2)
        require_memory(size, f"Adding {len(is_observed):,} off-grid rows", "Keep fewer of them.")
        self._parts = list(_parts(grid.equations, basis, is_observed))
        self.columns_of, self.rows = is_observed.T.nonzero().T
        self._own_factors = backgrounds[self.rows, :1].exp()
        self._value_factors = (
            self._own_factors * (backgrounds[self.rows, self.columns_of] * (self.columns_of > 0))[:, None]
        )
        super().__init__(grid, basis, self.from_anchored(self.from_anchored(covariance).T))

    def from_anchored(self, numbers: Tensor) -> Tensor:
        """The function's E x k extra numbers from the anchored function's, by the product rule. Differentiable."""
        return self._own_factors * numbers + self._value_factors * numbers[self.rows]

    def anchored_weights(self, weights: Tensor) -> Tensor:
        """The transpose of `from_anchored`."""
        return (self._own_factors * weights).index_add_(0, self.rows, self._value_factors * weights)

    def border(self, chosen: slice | Tensor) -> Tensor:
        return self.border_times(torch.eye(len(self.covariance), dtype=torch.float64)[:, chosen])

    def border_times(self, weights: Tensor) -> Tensor:
        weights, result = self.anchored_weights(weights), weights.new_zeros(self.grid.size, weights.shape[1])
        for part in self._parts:
            if weights[part.span].any():
                result.index_add_(0, part.equations, part.features @ weights[part.span])
        return result.mul_(self.grid.variances[:, None])

    def border_transposed(self, weights: Tensor) -> Tensor:
        weights = weights * self.grid.variances[:, None]
        return self.from_anchored(torch.cat([part.features.T @ weights[part.equations] for part in self._parts]))

    def sparse_border_transposed(self, weights: scipy.sparse.csr_array) -> Tensor:
        """The same for a SciPy matrix."""
        weights = scipy.sparse.diags_array(self.grid.variances.numpy()) @ weights
        parts = [weights[part.equations.numpy()].T @ part.features.numpy() for part in self._parts]
        return self.from_anchored(torch.from_numpy(np.hstack(parts)).T)

    def border_gram(self, scales: Tensor) -> Tensor:
        """X' diag(scales)^2 X."""
        result, weights = torch.zeros_like(self.covariance), (scales * self.grid.variances).square()

        def fill(pair: tuple[_Part, _Part]) -> None:
            one, other = pair
            shared = np.intersect1d(one.equations, other.equations, assume_unique=True, return_indices=True)
            block = torch.zeros(one.features.shape[1], other.features.shape[1], dtype=torch.float64)
            for equations, left, right in zip(*(torch.from_numpy(own).split(_ROWS) for own in shared), strict=True):
                weighted = one.features.index_select(0, left).mul_(weights[equations, None])
                block.addmm_(weighted.T, other.features.index_select(0, right))
            result[one.span, other.span], result[other.span, one.span] = block, block.T

        pairs = list(itertools.combinations_with_replacement(self._parts, 2))
        in_parallel(fill, pairs, self.grid.size * len(self.covariance))
        return self.from_anchored(self.from_anchored(result).T)


def _parts(equations: Equations, basis: Tensor, is_observed: Tensor) -> Iterator[_Part]:
    structure, start = equations.structure, 0
    for column in is_observed.any(0).nonzero()[:, 0].tolist():
        own = basis[:, :, is_observed[:, column]]
        table, count = own[..., 0].clone(), own.shape[2]
        if column:
            table[column - 1] = own[column - 1, ..., 1]
        rows = torch.from_numpy(structure.holds(column - 1) if column else np.flatnonzero(structure.is_kept))
        yield _Part(rows, equations.some_features(table, rows.numpy()), slice(start, start + count))
        start += count
