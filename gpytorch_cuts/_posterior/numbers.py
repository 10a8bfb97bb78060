"""The values and slopes of a data set, in the form in which they are solved for."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._contractions.cross import column_blocks
from .._grid.sparse_layout import AnyLayout
from .._kernels.slopes import AnchoredForm
from .._memory import require_memory
from .._operators.hermite.bordered import BorderedHermiteOperator
from .._operators.hermite.equations import Equations
from .._operators.hermite.operator import HermiteOperator
from .._operators.hermite.structure import Structure


@dataclass
class Numbers:
    """One row per point of a grid, and then one per extra point.

    Attributes:
        nodes: D x width. The grid may be a part of the kernel's, and have its nodes in another order.
        table: rows x (D + 1): the value less the prior mean, and the slopes. NaN where one is missing.
    """

    structure: Structure
    nodes: Tensor
    table: Tensor
    extra_x: Tensor

    @property
    def layout(self) -> AnyLayout:
        return self.structure.layout

    @property
    def is_observed(self) -> Tensor:
        return ~self.table.isnan().flatten()

    @property
    def vector(self) -> Tensor:
        """n x 1, with 0 where a number is missing."""
        return self.table.nan_to_num().reshape(-1, 1)

    def equations(self, form: AnchoredForm) -> Equations:
        """Differentiable in the kernel."""
        gram, logs = form.on_nodes(self.nodes)
        if not (logs.requires_grad or logs.any()):
            return Equations(self.structure, gram)
        slots = torch.from_numpy(self.structure.slots).view(-1, self.structure.run)[:, 1:]
        return Equations(self.structure, gram, _over_all_modes(logs[torch.arange(len(logs)), slots]))

    def terms(self, form: AnchoredForm) -> Tensor:
        """For each of the grid's equations, its place in `form.variances`."""
        return torch.from_numpy(form.terms_of_equations(self.structure))

    def variances(self, form: AnchoredForm) -> Tensor:
        """Of each of the grid's equations."""
        return form.variances()[self.terms(form)]

    def in_order(self, table: Tensor) -> Tensor:
        """A table of this shape as a vector for `operator`: the grid's numbers, and then the observed extra ones."""
        count = self.layout.num_points
        return torch.cat([table[:count].flatten(), table[count:].T[~self.table[count:].T.isnan()]])

    def operator(self, form: AnchoredForm) -> HermiteOperator | BorderedHermiteOperator:
        grid = HermiteOperator(self.equations(form), self.variances(form))
        return self._bordered(form, grid) if len(self.extra_x) else grid

    def _bordered(self, form: AnchoredForm, grid: HermiteOperator) -> BorderedHermiteOperator:
        x, is_observed = self.extra_x, ~self.table[self.layout.num_points :].isnan()
        count = int(is_observed.sum())
        require_memory(32.0 * count**2, f"The {count:,} values and slopes off the grid", "Keep fewer of those rows.")
        places = (is_observed.T.flatten().cumsum(0) - 1).view(is_observed.T.shape).T
        covariance = x.new_empty(count, count)
        has_slopes = bool(is_observed[:, 1:].any())
        for rows in column_blocks(len(x) * (form.depth + has_slopes * self.structure.run**2), len(x)):
            wanted = is_observed[rows]
            blocks = form.numbers_with(x[rows], x) if wanted[:, 1:].any() else form.values_with(x[rows], x)[None]
            for column, block in enumerate(blocks):
                own = wanted[:, column]
                covariance[places[rows][own, column]] = block[own].mT[:, is_observed.T]
        basis = grid.equations.basis.functions(form.to_nodes(x, self.nodes).flatten(2)).unflatten(2, (len(x), 2))
        backgrounds = _over_all_modes(form.log_backgrounds(x.T).transpose(0, 1))
        return BorderedHermiteOperator(grid, basis, is_observed, covariance, backgrounds)


def _over_all_modes(logs: Tensor) -> Tensor:
    """Rows x (D + 1): the background's logarithm and its slopes, from those of its rows x D x 2 factors."""
    return torch.cat([logs[..., 0].sum(1, keepdim=True), logs[..., 1]], 1)
