"""How well a kernel predicts rows that it was not given. One score of that chooses among kernels.

There are three tests. The inner nodes of the grid's *lines* are left out one at a time. The grid's *outer* points are
predicted from the rest of it. And each *extra* row is predicted from the whole grid and the other extra rows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import plain_tensors
from ..._factors.cholesky import Cholesky
from ..._grid.grid import IncompleteGrid
from ..._grid.location import locate
from ..._kernels.function import KernelFunction
from ..._posterior.posterior import Posterior, posterior_on_grid
from ..roughness.along_lines import AlongLines, Misses
from ..roughness.grid_lines import outermost_points
from ..table import Table

#: A test takes at most this many rows.
_MOST_ROWS = 512
#: The extra rows lie where the function is wanted, so each test on the grid counts only as much as this many of them.
GRID_WEIGHT = 5.0
#: An error in one test on the grid hardly matters once it is below this share of the other's.
_MASKED = 0.03
#: Errors below this share of the values' spread are all alike.
_NEGLIGIBLE = 1e-9


class Residuals(NamedTuple):
    """Held-out values less their predictions, the predictions' variances, the values' noise, and the test's weight."""

    errors: Tensor
    variances: Tensor
    noise: Tensor
    weight: float
    #: How many independent draws the variances rest on, if that is few.
    freedom: float = math.inf


class ExtraRows(NamedTuple):
    """The extra rows, given the grid alone: their values less their means, and their covariance."""

    x: Tensor
    surprises: Tensor
    covariance: Tensor
    noise: Tensor

    @classmethod
    @torch.no_grad()
    @plain_tensors()
    def of(cls, on_grid: Posterior, x: Tensor, y: Tensor, noise: Tensor) -> "ExtraRows":
        """From the posterior given the grid alone, and values less the prior mean."""
        points = x[None]
        return cls(x, y - on_grid.mean_at(x)[:, 0], on_grid.covariance(points, points)[0], noise)

    def left_out(self) -> Residuals:
        factor = Cholesky(self.covariance + self.noise.diag(), None)
        errors, variances = factor.left_out(factor.solve(self.surprises[:, None])[:, 0])
        return Residuals(errors, (variances - self.noise).clamp_min(0), self.noise, len(errors))


class Score(NamedTuple):
    """The RMSE in each test. One that has no rows has the same negligible error under every kernel."""

    lines: float
    outer: float
    extra: float
    weights: tuple[float, float, float]
    #: The share of the lines' test that lies where the function is wanted but the extra rows do not reach.
    unseen: float = 0.0
    is_cut_grid: bool = True
    #: The RMS by which a kernel without noise misses the very rows that it was given. It adds to every error.
    missed: float = 0.0

    def loss(self, additive: "Score", assumptions: float = 0) -> float:
        """The weighted mean of the errors' logarithms, plus a margin for each assumption. Lower is better.

        Args:
            additive: the score of the first additive kernel. Where that errs along the lines, it is mostly for want of
                nodes, so to do better there than it does shows only a closer fit.
        """
        lines = max(self.lines, additive.lines)
        # On a cut grid the outer points stand for the error off the cuts. On any other they stand for the whole error,
        # of which that along the lines is a part.
        on_grid = lines + _MASKED * self.outer, self.outer + (_MASKED if self.is_cut_grid else 1.0) * lines
        errors = *on_grid, self._pooled(lines - additive.lines)
        total = sum(weight * math.log(error + self.missed) for error, weight in zip(errors, self.weights, strict=True))
        # It is 0.5 without extra rows, and 0.1 with 40.
        margin = GRID_WEIGHT / (2 * GRID_WEIGHT + self.weights[2])
        return total / (sum(self.weights) or 1.0) + assumptions * margin

    def _pooled(self, lost_on_lines: float) -> float:
        """The extra rows' RMSE, with the accuracy that the lines lose beyond their reach as further rows.

        In logarithms alone, a slight gain at many rows in one part of the grid would pay for any loss in the rest.
        """
        for_lines, _, count = self.weights
        if not (self.unseen and count and math.isfinite(lost_on_lines)):
            return self.extra
        return math.hypot(self.extra, lost_on_lines * math.sqrt(self.unseen * for_lines / count))


class HeldOut:
    """The tests for one output.

    Args:
        offset: the prior mean.
        completed: one value per grid point less `offset`, with estimates for those that are missing.
    """

    def __init__(self, table: Table, offset: float, completed: Tensor) -> None:
        self._data = data = table.data
        self._values = data.y - offset
        self._spread = float(completed.std(correction=0)) or 1.0
        self._inner = _inner_grid(data.grid)
        self._kept = kept = locate(data.grid, self._inner.points())
        self._inner_values = completed[kept]
        layout, generator = data.grid.layout, np.random.default_rng(0)
        self._inner_cuts = self._inner.layout.family.numbers_in(layout.family)
        is_held = ~self._values.isnan().index_fill_(0, torch.from_numpy(kept), True).numpy()
        self._outer = _some(generator, np.flatnonzero(is_held))
        self._outer_x = data.grid.points_at(self._outer)
        self.lines = AlongLines(data.grid, completed)
        self._extra = _some(generator, table.new_extra_rows)
        self._extra_y = data.train_y[len(data) - data.num_extra + self._extra] - offset
        self._own = _some(generator, np.arange(len(kept)))
        # A design's extra rows sample its measure, which is all that is wanted.
        self._unseen = _share_beyond(data.grid, data.extra_x) if data.num_extra and data.measure is None else 0.0

    @torch.no_grad()
    @plain_tensors()
    def score(self, function: KernelFunction, noise: Tensor, extra: Residuals | None) -> Score:
        lines = self.line_misses(function, noise).errors
        is_exact = not noise.any()
        posterior = self._on_inner_grid(function, noise) if is_exact or self._tests_outer else None
        outer = self._outer_errors(posterior) if posterior and self._tests_outer else noise.new_zeros(0)
        missed = self._size(self._own_errors(posterior)) if posterior and is_exact else 0.0
        off_grid = lines[:0] if extra is None else extra.errors
        weights = GRID_WEIGHT * bool(len(lines)), min(GRID_WEIGHT, len(outer) / GRID_WEIGHT), len(off_grid)
        is_cut_grid = self._data.grid.layout.is_cut_grid
        sizes = self._size(lines), self._size(outer), self._size(off_grid)
        return Score(*sizes, weights, self._unseen, is_cut_grid, missed)

    @torch.no_grad()
    @plain_tensors()
    def on_the_grid(self, function: KernelFunction, noise: Tensor) -> list[Residuals]:
        """The tests of the error bars. At a cut grid's outer points, the additive family has only its remainder."""
        misses = self.line_misses(function, noise)
        freedom = float(misses.freedom.sum())
        if self._data.grid.layout.is_cut_grid:
            # Each mode's kernel was fitted to these very lines, which uses up one of their shapes.
            freedom = min(freedom, 1 + sum(count - 1 for count in self.lines.shape_counts().values()))
        tests = [Residuals(misses.errors, misses.variances, misses.noise, GRID_WEIGHT, freedom)]
        if len(self._outer) and not function.splits_by_cut:
            posterior = self._on_inner_grid(function, noise)
            # The terms of the cuts that the inner grid lacks are as uncertain as they ever were.
            x = self._outer_x
            variances = posterior.variance(x) + (function.paired(x, x) - posterior.function.paired(x, x)).clamp_min(0)
            tests.append(Residuals(self._outer_errors(posterior), variances, noise.mean(), GRID_WEIGHT))
        return [test for test in tests if len(test.errors)]

    def line_misses(self, function: KernelFunction, noise: Tensor) -> Misses:
        return self.lines.misses(function.base, float(noise.mean()))

    def extra_rows(self, on_grid: Posterior, noise: Tensor) -> ExtraRows | None:
        """From the posterior given the grid alone, and the noise: one variance, or one for each row of the data."""
        if not len(self._extra):
            return None
        data = self._data
        noise = noise.expand(len(data))[len(data) - data.num_extra + self._extra]
        return ExtraRows.of(on_grid, data.extra_x[self._extra], self._extra_y, noise)

    def _size(self, errors: Tensor) -> float:
        return error_size(errors, self._spread)

    @property
    def _tests_outer(self) -> bool:
        """Whether the outer points rank the kernels."""
        return len(self._outer) > 0

    def _own_errors(self, posterior: Posterior) -> Tensor:
        return self._inner_values[self._own] - posterior.mean_at(self._inner.points_at(self._own))[:, 0]

    def _outer_errors(self, posterior: Posterior) -> Tensor:
        return self._values[self._outer] - posterior.mean_at(self._outer_x)[:, 0]

    def _on_inner_grid(self, function: KernelFunction, noise: Tensor) -> Posterior:
        inner = self._inner
        terms = function.terms and (inner.layout.family, function.terms[1][self._inner_cuts])
        function = replace(function, grid=inner, nodes=inner.slots, terms=terms, remainder=None)
        return posterior_on_grid(function, self._inner_values, float(noise.mean()))


def error_size(errors: Tensor, spread: float) -> float:
    """Their RMS, for values of this standard deviation."""
    return float(errors.norm().nan_to_num(math.inf)) / math.sqrt(len(errors) or 1) + _NEGLIGIBLE * spread


def _some(generator: np.random.Generator, rows: np.ndarray) -> np.ndarray:
    return np.sort(generator.choice(rows, min(len(rows), _MOST_ROWS), replace=False))


def _share_beyond(grid: IncompleteGrid, x: Tensor) -> float:
    """The share of the modes' inner nodes that lie outside the range of these rows."""
    inner = [nodes.sort().values[1:-1] for nodes in grid.nodes]
    is_beyond = torch.cat([(nodes < row.min()) | (nodes > row.max()) for nodes, row in zip(inner, x.T, strict=True)])
    return float(is_beyond.sum()) / (len(is_beyond) or 1)


def _inner_grid(grid: IncompleteGrid) -> IncompleteGrid:
    """A cut grid loses its highest order. Any other loses the points that none lies above."""
    layout = grid.layout
    nodes = [row[: size + 1] for row, size in zip(grid.slots, layout.sizes, strict=True)]
    if not layout.is_cut_grid:
        return IncompleteGrid.from_indices(nodes, grid.indices()[~outermost_points(layout)])
    # Where every set of modes is a cut, nothing is ever predicted off them.
    is_extrapolated = 1 < grid.cut_level < len(layout.family.active)
    return IncompleteGrid(nodes, grid.reference, cuts=layout.family.restricted(grid.cut_level - is_extrapolated))
