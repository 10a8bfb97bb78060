"""The product kernel's matrix on a cut grid.

With g the base kernel against the reference, each base matrix is g g' plus a part that vanishes there. Multiplied
out, that is a sum over all sets of modes, and the sets that are no cuts are zero on the grid. This stays true to
first order in the base matrices with g held constant, so gradients need not pass through g.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, slices
from .._contractions.cross import BLOCK_ENTRIES, column_blocks, outer_columns
from .._contractions.cut_sums import products_outside
from .._contractions.entries import checked_positions, column_factors
from .._contractions.product import increment_product
from .cut import CutOperator
from .operator import Parameters


class CutProductOperator(CutOperator):
    """`base` is 1 at the reference, where its gradient is left undefined, and `variances` are all the same."""

    has_newton_form = True

    @cached_property
    def background(self) -> Tensor:
        return self.base.detach()[:, :, 0]

    @cached_property
    def term_base(self) -> Tensor:
        others = self.background[:, 1:]
        anchored = self.base.detach()[:, 1:, 1:] - others[:, :, None] * others[:, None]
        return torch.nn.functional.pad(anchored, (1, 0, 1, 0))

    def split_background(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        return cross[..., 0], cross - cross[..., :1] * self.background

    def outside(self, backgrounds: Tensor) -> Tensor:
        return products_outside(self.layout, backgrounds)

    def cut_scales(self, at_reference: Tensor) -> Tensor:
        return self.variances[:, None] * self.outside(at_reference)

    def multiply(self, vectors: Tensor) -> Tensor:
        weights = self.to_coefficient_weights(vectors.cpu())
        return self.from_coefficients(increment_product(self.layout, self.term_base, self.variances, weights)).to(
            vectors
        )

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        by_base, by_variance = self.coefficient_gradient(
            *(self.to_coefficient_weights(side.cpu()) for side in (left, right))
        )
        return by_base.to(right), by_variance.to(right)

    def diagonal(self) -> Tensor:
        return outer_columns(self.layout, self.variances[:, None], self.base.diagonal(dim1=1, dim2=2)[..., None])[:, 0]

    def columns(self, positions: Tensor) -> Tensor:
        wanted = checked_positions(self.layout, positions)

        def piece(block: slice, base: Tensor, variances: Tensor) -> Tensor:
            factors = column_factors(self.layout, base, wanted[block])
            return outer_columns(self.layout, variances[:, None] * self.outside(factors[:, 0]), factors)

        return in_pieces(piece, column_blocks(self.layout.num_points, len(wanted)), 1, (self.base, self.variances))

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        sides = [checked_positions(self.layout, side) for side in (rows, columns)]

        def piece(span: slice, base: Tensor, variances: Tensor) -> Tensor:
            (row_modes, row_slots), (modes, slots) = (self.layout.displacements(side[span]) for side in sides)
            shared = (row_modes[:, :, None] == modes[:, None]) & (row_slots[:, :, None] > 0)
            # The row's modes, and then those that the column alone displaces. Padding meets base[0, 0, 0] = 1.
            first = base[row_modes, row_slots, (shared * slots[:, None]).sum(2)]
            second = base[modes, 0, np.where(shared.any(1), 0, slots)]
            return variances[0] * torch.cat([first, second], 1).prod(1)

        step = BLOCK_ENTRIES // (self.layout.family.level + 1) ** 2
        return in_pieces(piece, slices(len(rows), step), 0, (self.base, self.variances))
