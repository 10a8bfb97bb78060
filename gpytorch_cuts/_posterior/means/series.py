"""A posterior mean as a series with one term per cut, and the terms' sizes under a product measure."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import in_pieces, plain_tensors, slices
from ..._contractions.cross import column_blocks
from ..._contractions.lines import sweep
from ..._contractions.series import Series
from ..._grid.grid import IncompleteGrid
from ..._grid.sparse_layout import AnyLayout
from ..._kernels.function import KernelFunction

#: Points of a grid that are formed at once.
CHUNK = 1 << 17


class SeriesMean:
    """A `Series` on `layout`, plus k(x, extra_x) @ extra_weights. Results are m x 1.

    Args:
        basis: takes m x D points to m x D x width. Slot 0 holds a product kernel's background, and else zero.
    """

    def __init__(
        self,
        function: KernelFunction,
        layout: AnyLayout,
        coefficients: Tensor,
        basis: Callable[[Tensor], Tensor],
        extra_x: Tensor,
        extra_weights: Tensor,
    ) -> None:
        self.function = function
        self.layout = layout
        self.coefficients = coefficients.flatten()
        self.basis = basis
        self.extra_x = extra_x
        self.extra_weights = extra_weights.flatten()

    @property
    def as_series(self) -> "SeriesMean":
        return self

    def at_points(self, x: Tensor) -> Tensor:
        """Differentiable to any order."""
        values = self.series_at(x)
        return (values + self._from_extra(x) if len(self.extra_x) else values)[:, None]

    def on_grid(self, target: IncompleteGrid) -> Tensor:
        return in_pieces(lambda rows: self.at_points(target.points(rows.start, rows.stop)), slices(len(target), CHUNK))

    def series_at(self, x: Tensor) -> Tensor:
        """m: the series alone."""

        def piece(rows: slice, points: Tensor) -> Tensor:
            basis, background = self.function.over_backgrounds(self.basis(points[rows]))
            return background * self._series.at(basis)

        # Small blocks keep the basis in cache.
        return in_pieces(piece, column_blocks(32 * self.layout.num_modes * self.layout.width, len(x), 64), 0, [x])

    @cached_property
    @plain_tensors()
    def _series(self) -> Series:
        return Series(self.layout, self.coefficients)

    def _from_extra(self, x: Tensor) -> Tensor:
        return self.function.dense(x, self.extra_x, self.extra_weights[:, None])[:, 0]

    def orthonormal(self, points: Tensor, weights: Tensor, centre: bool) -> tuple[Tensor, Tensor]:
        """The coefficients in a basis that is orthonormal under a measure (count x D points and weights).

        With `centre` the cuts' terms become those of the functional ANOVA; without, they stay the increments. Also
        returns the new basis times the weights' roots, D x count x width. Working from a QR factorisation keeps the
        cancellation among large coefficients from being squared.
        """
        roots, width = weights.sqrt().T[..., None], self.layout.width
        table = roots * self.basis(points).transpose(0, 1)
        # Spare rows keep the factorisation square. Without centring, the constant lives in one of them.
        table = torch.nn.functional.pad(table, (0, 0, 0, width))
        if centre:
            table[:, : len(points), 0] = roots[..., 0]
        else:
            table[:, -1, 0] = 1.0
        vectors, upper = torch.linalg.qr(table)
        signs = upper[:, :1, :1].sign()
        coefficients = sweep(self.layout, (upper * signs).mT, self.coefficients[:, None], transpose=True)[:, 0]
        return coefficients, (vectors * signs)[:, : len(points)]

    def sums_by_cut(self, values: Tensor) -> Tensor:
        return torch.from_numpy(np.add.reduceat(values.numpy(), self.layout.offsets[:-1]))
