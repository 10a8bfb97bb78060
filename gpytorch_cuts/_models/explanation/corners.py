"""The terms of a product or a radial model. Its kernel has none, so they come from the corners of a box.

The box reaches from the reference to the point. The term of a cut is the alternating sum over the corners in the cut's
modes, which is its n-mode increment.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._contractions.cross import column_blocks
from ..._contractions.cut_sums import sums_over_supercuts
from ..._grid.grid import IncompleteGrid
from ..._posterior.posterior import Posterior


class CornerSum:
    """The posterior of a weighted sum over corners. Each corner displaces some modes, and has the others at rest."""

    def __init__(self, posterior: Posterior, grid: IncompleteGrid, weights: dict[tuple[int, ...], float]) -> None:
        self._posterior = posterior
        self._reference = grid.reference
        self._weights = torch.tensor(list(weights.values()), dtype=torch.float64)
        self._is_displaced = torch.zeros(len(weights), len(self._reference), dtype=torch.bool)
        for row, modes in zip(self._is_displaced, weights, strict=True):
            row[list(modes)] = True

    @classmethod
    def of_cut(cls, posterior: Posterior, grid: IncompleteGrid, cut: tuple[int, ...]) -> "CornerSum":
        faces = (face for order in range(len(cut) + 1) for face in itertools.combinations(cut, order))
        return cls(posterior, grid, {face: (-1.0) ** (len(cut) - len(face)) for face in faces})

    @classmethod
    def of_remainder(cls, posterior: Posterior, grid: IncompleteGrid) -> "CornerSum":
        """The whole less the terms of all the grid's cuts."""
        family = grid.layout.family
        ones = torch.ones(len(family), 1, dtype=torch.float64)
        shares = sums_over_supercuts(family, ones, -ones.new_ones(family.num_modes, 1))[:, 0].tolist()
        weights = {cut: -share for cut, share in zip(family, shares, strict=True) if share}
        whole = tuple(range(family.num_modes))
        weights[whole] = weights.get(whole, 0.0) + 1
        return cls(posterior, grid, weights)

    def mean_at(self, x: Tensor) -> Tensor:
        values = [self._posterior.mean_at(corners.flatten(0, 1)).view(corners.shape[:2]) for corners in self._of(x)]
        return torch.cat(values) @ self._weights[:, None]

    def variance(self, x: Tensor) -> Tensor:
        parts = [self._posterior.covariance(corners, corners) @ self._weights for corners in self._of(x)]
        # Where corners coincide their sum is zero, to a rounding of either sign.
        return (torch.cat(parts) @ self._weights).clamp_min(0)

    def _of(self, x: Tensor) -> Iterator[Tensor]:
        """Blocks of points x corners x D."""
        for rows in column_blocks(self._is_displaced.numel() * len(self._weights), len(x)):
            yield torch.where(self._is_displaced, x[rows, None], self._reference)
