"""The posterior on a cut grid with noise, whose variances need no solve."""

from functools import cached_property

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors
from .._contractions.cross import column_blocks
from .._solvers.corrections.border import Border
from .._solvers.cut_solver import EliminationSolver
from .._solvers.elimination.variance import (
    Split,
    fitted_increments,
    is_centred,
    split,
    sums_on_cuts,
    variance_anywhere,
    variance_on_cuts,
)
from .._solvers.problem import Weights
from .grid import GridPosterior
from .kernel_sum import KernelSum
from .on_cuts import FEW_POINTS, kernel_by_cut, sort_by_known_cut


class EliminationPosterior(GridPosterior):
    """A variance is that of the full grid at constant noise, plus low-rank corrections for the rows that differ."""

    @property
    def _solver(self) -> EliminationSolver:
        assert isinstance(self.system.solver, EliminationSolver)
        return self.system.solver

    @property
    def _border(self) -> Border:
        assert isinstance(self.system.border, Border)
        return self.system.border

    def kernel_sum(self, weights: Weights) -> KernelSum:
        return KernelSum(self.function, weights, self.extra_x)

    def variance(self, x: Tensor) -> Tensor:
        has_closed_form = self._solver.uneven.is_direct and self.is_whole and self.system.layout.family.level > 0
        if torch.is_grad_enabled() or not has_closed_form:
            return super().variance(x)
        with plain_tensors():
            grid = self._solver.elimination
            result = torch.full((len(x),), torch.nan, dtype=torch.float64)
            if len(x) >= FEW_POINTS and not grid.krylov:
                self._fill_on_cuts(x, result)
            rest = result.isnan().nonzero()[:, 0]
            depth = max(len(grid.interface), len(grid.variances), x.shape[1] * 16, self._rank)
            for chunk in column_blocks(depth, len(rest)):
                result[rest[chunk]] = self._anywhere(x[rest[chunk]])
        return result.clamp_min(0)

    @property
    def _responses(self) -> tuple[Tensor, Tensor]:
        """Weights on the grid: a column for each missing or unevenly noisy point, and one for each extra point."""
        return self._solver.uneven.columns, self._border.response

    @property
    def _rank(self) -> int:
        return sum(weights.shape[1] for weights in self._responses)

    @cached_property
    def _response_increments(self) -> list[Tensor]:
        return [fitted_increments(self._solver.elimination, weights) for weights in self._responses]

    @cached_property
    def _rounding(self) -> Tensor:
        """Per mode, the error in its base kernel. Centring makes the values smaller, but not that."""
        nodes = self.function.nodes
        assert nodes is not None
        return 2 * torch.finfo(torch.float64).eps * self.function.modes(nodes, nodes, True).amax(1)

    def _split(self, x: Tensor, cross: Tensor) -> Split:
        return split(self._solver.elimination, cross, self.function.own(x, x), self._rounding)

    def _correction(self, x: Tensor, influences: Tensor, through_grid: Tensor) -> Tensor | float:
        """What the rows that differ change, given the sums of kernel columns at x that `_responses` weigh."""
        added = self._solver.uneven.restored(influences) if influences.numel() else 0.0
        if not through_grid.numel():
            return added
        prior = kernel_by_cut(self.function, self._solver.elimination.matrix, x, self.extra_x)
        return added - self._border.explained(prior - through_grid)

    def _anywhere(self, x: Tensor) -> Tensor:
        function, grid = self.function, self._solver.elimination
        cross = function.cross(x)
        variance = variance_anywhere(grid, cross, self._split(x, cross), function.paired(x, x))
        sums = [
            self._sums_anywhere(cross, weights) if weights.numel() else x.new_zeros(len(x), 0)
            for weights in self._responses
        ]
        return variance + self._correction(x, *sums)

    def _sums_anywhere(self, cross: Tensor, weights: Tensor) -> Tensor:
        blocks = self.kernel_sum(Weights(weights, weights[:0])).blocks(len(cross))
        return in_pieces(lambda block: self.system.matrix.cross_product(cross[block], weights), blocks)

    def _fill_on_cuts(self, x: Tensor, result: Tensor) -> None:
        function, grid = self.function, self._solver.elimination
        assert function.grid is not None
        for table, groups in sort_by_known_cut(function.grid, x):
            parts = self._split(table, function.cross(table))
            for rows, modes, entries in groups if is_centred(grid, parts) else []:
                chosen = Split(*(part[entries, modes] for part in parts))
                result[rows] = variance_on_cuts(grid, modes, chosen)
                for block in column_blocks(self._rank, len(rows)) if self._rank else []:
                    some = Split(*(part[block] for part in chosen))
                    sums = [sums_on_cuts(grid, fitted, modes[block], some) for fitted in self._response_increments]
                    result[rows[block]] += self._correction(x[rows[block]], *sums)
