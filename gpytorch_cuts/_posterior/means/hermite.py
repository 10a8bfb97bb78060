"""The posterior mean given values and slopes."""

from functools import cached_property

import torch
from torch import Tensor

from ..._contractions.autograd import in_pieces, plain_tensors, slices
from ..._contractions.cross import column_blocks
from ..._contractions.series import transposed_series
from ..._grid.grid import IncompleteGrid
from ..._grid.sparse_layout import AnyLayout
from ..._kernels.slopes import AnchoredForm
from ..._operators.hermite.equations import Equations
from ..._operators.hermite.series import as_series
from ..numbers import Numbers
from .series import CHUNK, SeriesMean


class HermiteMean:
    """A weighted sum of the equations' functions and of the covariances with the extra rows. Results are m x 1.

    Args:
        extra_weights: rows x (D + 1), on the numbers of the function over its background.
    """

    def __init__(
        self, form: AnchoredForm, numbers: Numbers, equations: Equations, weights: Tensor, extra_weights: Tensor
    ) -> None:
        self.function = form.function
        self.extra_x = numbers.extra_x
        self._form = form
        self._nodes = numbers.nodes
        self._equations = equations
        self._on_lines = equations.on_lines(weights)
        self._extra_weights = extra_weights

    def at_points(self, x: Tensor) -> Tensor:
        """Differentiable to any order."""
        is_plain = not (torch.is_grad_enabled() and (x.requires_grad or self._extra_weights.requires_grad))
        depth = sum(self._on_lines.shape) + 8 * self._nodes.numel()
        depth += len(self.extra_x) * (8 * x.shape[1] if is_plain else self._form.depth)
        blocks = column_blocks(depth, len(x))
        return in_pieces(lambda rows, points: self._at(points[rows], is_plain), blocks, 0, [x])[:, None]

    def on_grid(self, target: IncompleteGrid) -> Tensor:
        return in_pieces(lambda rows: self.at_points(target.points(rows.start, rows.stop)), slices(len(target), CHUNK))

    def basis(self, x: Tensor) -> Tensor:
        """D x 2 width x m."""
        return self._equations.basis.functions(self._form.to_nodes(x, self._nodes, 1)[..., 0])

    def _at(self, x: Tensor, is_plain: bool) -> Tensor:
        values = self._equations.summed(self._on_lines, self.basis(x))
        if len(self.extra_x) and is_plain:
            values = values + self._form.weighted_values(x, self.extra_x, self._extra_weights)
        elif len(self.extra_x):
            values = values + self._form.values_with(x, self.extra_x).flatten(1) @ self._extra_weights.flatten()
        return values * self._form.background(x)

    @cached_property
    @plain_tensors()
    def as_series(self) -> SeriesMean:
        """The mean in every coefficient that the grid's numbers enter. Only extra rows give it any others."""
        layout, coefficients = as_series(self._equations, self._on_lines)
        if len(self.extra_x):
            variances = self._form.variances()[self._form.terms_of(layout)]
            coefficients += variances * self._extra_sums(layout)

        def basis(x: Tensor) -> Tensor:
            return self._form.as_basis(self.basis(x)[:, : layout.width], x).permute(2, 0, 1)

        return SeriesMean(self.function, layout, coefficients, basis, self.extra_x[:0], coefficients[:0])

    def _extra_sums(self, layout: AnyLayout) -> Tensor:
        """The weighted sums of each basis function over the extra numbers. It is linear in each mode's factor."""
        cross = self._form.to_nodes(self.extra_x, self._nodes)
        values, slopes = (
            self._equations.basis.functions(part)[:, : layout.width].permute(2, 0, 1) for part in cross.unbind(3)
        )
        sums = transposed_series(layout, values, self._extra_weights[:, 0])
        for mode, weights in enumerate(self._extra_weights.T[1:]):
            for sign, factor in (1, slopes[:, mode]), (-1, torch.zeros_like(slopes[:, mode])):
                sums += sign * transposed_series(layout, values.select_scatter(factor, 1, mode), weights)
        return sums
