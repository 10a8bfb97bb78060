"""The posterior on a cut grid with noise, whose variances need no solve unless their terms cancel."""

from functools import cached_property

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors
from .._contractions.cross import column_blocks
from .._solvers.corrections.border import Border
from .._solvers.cut_solver import EliminationSolver
from .._solvers.elimination.krylov_blocks import STEP_TOLERANCE
from .._solvers.elimination.variance import (
    Split,
    Variance,
    fitted_increments,
    is_centred,
    split,
    sums_on_cuts,
    variance_anywhere,
    variance_on_cuts,
)
from .._solvers.problem import Weights
from .bounds import ACCURACY, ROUNDINGS, mode_rounding
from .grid import GridPosterior
from .on_cuts import FEW_POINTS, kernel_by_cut, sort_by_known_cut

_EPSILON = torch.finfo(torch.float64).eps
#: An estimated error is taken to be this many times larger.
_MARGIN = 16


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
            rest = result.isnan()
            if rest.any():
                result[rest] = super().variance(x[rest])
        return result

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
    def _mode_rounding(self) -> Tensor:
        return mode_rounding(self.function)

    @cached_property
    def _largest_prior(self) -> float:
        return float(self.system.matrix.diagonal().max())

    @cached_property
    def _factor_error(self) -> float:
        """The relative error of the terms that come from the interface's factors."""
        grid = self._solver.elimination
        return _MARGIN * (STEP_TOLERANCE if grid.krylov else _EPSILON) + grid.modes.asymmetry(
            self._mode_rounding.numpy()
        )

    @cached_property
    def _response_sizes(self) -> list[Tensor]:
        """The squared norm of each response, as weights on values."""

        def sizes(block: slice, weights: Tensor) -> Tensor:
            return self.system.matrix.to_point_weights(weights[:, block]).square().sum(0)

        return [in_pieces(sizes, column_blocks(*weights.shape), 0, [weights]) for weights in self._responses]

    def _split(self, x: Tensor, cross: Tensor) -> Split:
        return split(self._solver.elimination, cross, self.function.own(x, x), self._mode_rounding)

    def _correction(self, x: Tensor, influences: Tensor, through_grid: Tensor) -> Tensor:
        """What the rows that differ add to the variance, and the squared weights that they move to do so: 2 x m.

        The arguments are the sums of kernel columns at x that `_responses` weigh.
        """
        change, moved = result = x.new_zeros(2, len(x))
        if influences.numel():
            multipliers = self._solver.uneven.multipliers(influences)
            change += (multipliers * influences).sum(1)
            moved += multipliers.square() @ self._response_sizes[0]
        if through_grid.numel():
            covariances = kernel_by_cut(self.function, self._solver.elimination.matrix, x, self.extra_x) - through_grid
            multipliers = self._border.multipliers(covariances)
            change -= (multipliers * covariances).sum(1)
            moved += multipliers.square() @ self._response_sizes[1]
        return result

    def _if_accurate(self, full: Variance, parts: Split, correction: Tensor) -> Tensor:
        """The corrected variance, or NaN where the size of the cancelled terms says that a solve does better."""
        grid = self._solver.elimination
        change, moved = correction
        variance = full.posterior + change
        # The noise alone gives a prediction its variance times the squared weights, which bounds those.
        true_weights = (variance.abs() / grid.noise).sqrt()
        error = grid.noise * (self._factor_error * full.weights + grid.tolerance * moved)
        error += self.rounding * true_weights * parts.damped.square().sum(1).sqrt()
        error += _EPSILON * self._largest_prior * moved
        # A solve would do no better than the second term.
        allowed = ACCURACY * variance + ROUNDINGS * self.rounding
        is_accurate = (error <= allowed) & (variance > 0) & (variance <= (1 + ACCURACY) * full.prior)
        return torch.where(is_accurate, variance.minimum(full.prior), torch.nan)

    def _anywhere(self, x: Tensor) -> Tensor:
        function, grid = self.function, self._solver.elimination
        cross = function.cross(x)
        parts = self._split(x, cross)
        full = variance_anywhere(grid, cross, parts, function.paired(x, x))
        sums = [
            self._sums_anywhere(cross, weights) if weights.numel() else x.new_zeros(len(x), 0)
            for weights in self._responses
        ]
        return self._if_accurate(full, parts, self._correction(x, *sums))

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
                correction = x.new_zeros(2, len(rows))
                for block in column_blocks(self._rank, len(rows)) if self._rank else []:
                    some = Split(*(part[block] for part in chosen))
                    sums = [sums_on_cuts(grid, fitted, modes[block], some) for fitted in self._response_increments]
                    correction[:, block] = self._correction(x[rows[block]], *sums)
                result[rows] = self._if_accurate(variance_on_cuts(grid, modes, chosen), chosen, correction)
