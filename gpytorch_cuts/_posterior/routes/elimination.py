"""Variances on a cut grid with noise, which need no solve unless their terms cancel."""

from functools import cached_property

import torch
from torch import Tensor

from ..._contractions.autograd import in_pieces, plain_tensors
from ..._contractions.cross import column_blocks
from ..._factors.elimination.factor import EliminationFactor
from ..._factors.elimination.krylov_blocks import STEP_TOLERANCE
from ..._factors.elimination.variance import (
    Split,
    Variance,
    fitted_increments,
    is_centred,
    split,
    sums_on_cuts,
    variance_anywhere,
    variance_on_cuts,
)
from ..bounds import ACCURACY, ROUNDINGS, mode_rounding
from ..on_cuts import FEW_POINTS, kernel_by_cut, sort_by_known_cut
from .solved import Route

_EPSILON = torch.finfo(torch.float64).eps
#: An estimated error is taken to be this many times larger.
_MARGIN = 16


class EliminationRoute(Route):
    """A variance is that of the full grid at constant noise, plus low-rank corrections for the rows that differ."""

    core: EliminationFactor

    def quick_variances(self, x: Tensor) -> Tensor | None:
        grid = self.core.elimination
        is_direct = self.masked is None or self.masked.is_direct
        if torch.is_grad_enabled() or not (is_direct and self.columns.is_whole and grid.layout.family.level > 0):
            return None
        with plain_tensors():
            result = torch.full((len(x),), torch.nan, dtype=torch.float64)
            if len(x) >= FEW_POINTS and not grid.krylov:
                self._fill_on_cuts(x, result)
            rest = result.isnan().nonzero()[:, 0]
            depth = max(len(grid.interface), len(grid.variances), x.shape[1] * 16, self._rank)
            for chunk in column_blocks(depth, len(rest)):
                result[rest[chunk]] = self._anywhere(x[rest[chunk]])
        return result

    @property
    def _responses(self) -> tuple[Tensor, Tensor]:
        """Weights on the grid: a column for each missing or unevenly noisy point, and one for each extra point."""
        none = torch.zeros(self.core.operator.size, 0, dtype=torch.float64)
        return self.masked.columns if self.masked else none, self.bordered.response() if self.bordered else none

    @property
    def _rank(self) -> int:
        return sum(weights.shape[1] for weights in self._responses)

    @cached_property
    def _response_increments(self) -> list[Tensor]:
        return [fitted_increments(self.core.elimination, weights) for weights in self._responses]

    @cached_property
    def _mode_rounding(self) -> Tensor:
        return mode_rounding(self.function)

    @cached_property
    def _largest_prior(self) -> float:
        return float(self.core.operator.diagonal().max())

    @cached_property
    def _factor_error(self) -> float:
        """The relative error of the terms that come from the interface's factors."""
        grid = self.core.elimination
        return _MARGIN * (STEP_TOLERANCE if grid.krylov else _EPSILON) + grid.modes.asymmetry(
            self._mode_rounding.numpy()
        )

    @cached_property
    def _response_sizes(self) -> list[Tensor]:
        """The squared norm of each response, as weights on values."""

        def sizes(block: slice, weights: Tensor) -> Tensor:
            return self.core.operator.to_point_weights(weights[:, block]).square().sum(0)

        return [in_pieces(sizes, column_blocks(*weights.shape), 0, [weights]) for weights in self._responses]

    def _split(self, x: Tensor, cross: Tensor) -> Split:
        return split(self.core.elimination, cross, self.function.own(x, x), self._mode_rounding)

    def _correction(self, x: Tensor, influences: Tensor, through_grid: Tensor) -> Tensor:
        """What the rows that differ add to the variance, and the squared weights that they move to do so: 2 x m.

        The arguments are the sums of kernel columns at x that `_responses` weigh.
        """
        change, moved = result = x.new_zeros(2, len(x))
        if self.masked is not None:
            multipliers = self.masked.multipliers(influences)
            change += (multipliers * influences).sum(1)
            moved += multipliers.square() @ self._response_sizes[0]
        if self.bordered is not None:
            covariances = kernel_by_cut(self.function, self.core.operator, x, self.columns.extra_x) - through_grid
            multipliers = self.bordered.extra_factor.solve(covariances.T).T
            change -= (multipliers * covariances).sum(1)
            moved += multipliers.square() @ self._response_sizes[1]
        return result

    def _if_accurate(self, full: Variance, parts: Split, correction: Tensor) -> Tensor:
        """The corrected variance, or NaN where the size of the cancelled terms says that a solve does better."""
        grid = self.core.elimination
        change, moved = correction
        variance = full.posterior + change
        # The noise alone gives a prediction its variance times the squared weights, which bounds those.
        true_weights = (variance.abs() / grid.noise).sqrt()
        error = grid.noise * (self._factor_error * full.weights + grid.tolerance * moved)
        error += self.bounds.kernel_error * true_weights * parts.damped.square().sum(1).sqrt()
        error += _EPSILON * self._largest_prior * moved
        # A solve would do no better than the second term.
        allowed = ACCURACY * variance + ROUNDINGS * self.bounds.kernel_error
        is_accurate = (error <= allowed) & (variance > 0) & (variance <= (1 + ACCURACY) * full.prior)
        return torch.where(is_accurate, variance.minimum(full.prior), torch.nan)

    def _anywhere(self, x: Tensor) -> Tensor:
        function, grid = self.function, self.core.elimination
        cross = function.cross(x)
        parts = self._split(x, cross)
        full = variance_anywhere(grid, cross, parts, function.paired(x, x))
        sums = [
            self._sums_anywhere(cross, weights) if weights.numel() else x.new_zeros(len(x), 0)
            for weights in self._responses
        ]
        return self._if_accurate(full, parts, self._correction(x, *sums))

    def _sums_anywhere(self, cross: Tensor, weights: Tensor) -> Tensor:
        blocks = self.columns.sum(weights).blocks(len(cross))
        return in_pieces(lambda block: self.core.operator.cross_product(cross[block], weights), blocks)

    def _fill_on_cuts(self, x: Tensor, result: Tensor) -> None:
        function, grid = self.function, self.core.elimination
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
