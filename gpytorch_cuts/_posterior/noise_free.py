"""The posterior given noise-free values on a grid, and a few values off it.

The grid fixes the Newton coefficients, so what stays *open* is the kernel less their share, plus what the missing
values leave uncertain. The extra points are conditioned on through that covariance. Nothing takes a solve.
"""

import copy
import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, linear, plain_tensors, slices
from .._contractions.cross import column_blocks
from .._contractions.series import Series, basis_products, transposed_series
from .._kernels.function import KernelFunction
from .._solvers.solver import SolverInfo
from .._solvers.steady import JITTER, steady_factor
from .._solvers.triangular.likelihood import NoiseFreeLikelihood
from .._solvers.triangular.solver import describe
from .bounds import ACCURACY, bounded, with_bounded_diagonal
from .newton import NewtonMean
from .on_cuts import FEW_POINTS, sort_by_known_cut

#: Numbers held at once for the pairs of points in one block.
_PAIR_ENTRIES = 1 << 20


class NoiseFreePosterior:
    """One zero-mean posterior. Its results are differentiable with respect to the points alone.

    Args:
        values: one per grid point, NaN where it is missing.
        rounding: as in `NewtonCovariance`.
        jitter: a variance that stands for the rounding in the kernel's values, and is added to that of every point.
    """

    @plain_tensors()
    def __init__(
        self,
        function: KernelFunction,
        values: Tensor,
        extra_x: Tensor,
        extra_y: Tensor,
        rounding: float = 0.0,
        jitter: float = 0.0,
    ) -> None:
        if function.kind == "additive":
            raise ValueError("The noise is zero, but the model was not fitted as noise-free. Give it a positive noise.")
        self.function = function
        self.likelihood = NoiseFreeLikelihood(function.layout, values)
        self.newton, coefficients = self.likelihood.solve(function.base, function.variances, rounding)
        self.extra_x = extra_x
        #: The mean given the grid alone.
        self.grid_mean = self.mean = NewtonMean(function, coefficients, extra_x[:0], extra_y[:0])
        #: Of which this is a part. Never itself: a cycle would keep several vectors of N alive after their use.
        self._whole: NoiseFreePosterior | None = None
        self._floor = rounding + jitter
        self._negligible = JITTER * float(function.variances.max())
        if not len(extra_x):
            return
        points = extra_x[None]
        self.extra_factor = steady_factor(self._open(points, points, self)[0])
        weights = torch.cholesky_solve(extra_y[:, None] - self.grid_mean.at_points(extra_x), self.extra_factor)[:, 0]
        basis, background = self.mean.factored_basis(extra_x)
        sums = transposed_series(function.layout, basis, background * weights)
        coefficients = coefficients.flatten() - self._prior_variances() * sums + self.uncertainty(sums[:, None])[:, 0]
        self.mean = NewtonMean(function, coefficients, extra_x, weights)

    def restricted(self, function: KernelFunction) -> "NoiseFreePosterior":
        """The posterior of the part of the kernel that `function` keeps, each term whole or not at all."""
        part = copy.copy(self)
        part.function = function
        part._whole = self._whole or self
        part._floor = 0.0
        part.__dict__.pop("_known", None)
        coefficients = self.mean.coefficients * (part._prior_variances() > 0)
        part.mean = NewtonMean(function, coefficients, self.extra_x, self.mean.extra_weights)
        return part

    def info(self) -> SolverInfo:
        residual = self.likelihood.residual(self.newton, self.grid_mean.coefficients[:, None])
        return describe(self.newton, residual, len(self.extra_x))

    def extra_log_likelihood(self) -> float:
        """The log density of the extra points' values, given the grid's."""
        if not len(self.extra_x):
            return 0.0
        whitened = self.extra_factor.T @ self.mean.extra_weights
        return float(-(whitened.square() + math.log(2 * math.pi)).sum() / 2 - self.extra_factor.diagonal().log().sum())

    def mean_at(self, x: Tensor) -> Tensor:
        return self.mean.at_points(x)

    def variance(self, x: Tensor) -> Tensor:
        is_plain = self.mean.splits_by_cut and self.newton.gaps is None and not len(self.extra_x)
        if not is_plain or x.requires_grad or len(x) < FEW_POINTS:
            return self.covariance(x[:, None], x[:, None], same=True)[:, 0, 0]
        variance = self._variance_on_cuts(x)
        rest = variance.isnan()
        points = x[rest, None]
        return variance.masked_scatter_(rest, self.covariance(points, points, same=True)[:, 0, 0])

    def _variance_on_cuts(self, x: Tensor) -> Tensor:
        """A point on a cut needs only the terms under it. Any other point gets NaN."""
        function, variance = self.function, torch.full((len(x),), torch.nan, dtype=torch.float64)
        assert function.grid is not None
        for table, groups in sort_by_known_cut(function.grid, x):
            factors = torch.stack([function.own(table, table), self.mean.basis(table).square().sum(2)], 2)
            for rows, modes, entries in groups:
                own, sums = factors[entries, modes], factors.new_zeros(len(rows), 2)
                for face in map(np.flatnonzero, itertools.product([False, True], repeat=modes.shape[1])):
                    sums += function.variances[function.layout.family.find(modes[:, face]), None] * own[:, face].prod(1)
                prior = sums[:, 0] * (1 + JITTER)
                variance[rows] = bounded(prior - sums[:, 1], prior, ACCURACY, self._negligible) + self._floor
        return variance

    def covariance(self, x1: Tensor, x2: Tensor, same: bool = False) -> Tensor:
        """B x q1 x q2, for B x q x D points."""
        same = same or x1 is x2

        def block(rows: slice, left: Tensor, right: Tensor) -> Tensor:
            left = left[rows]
            right = left if same else right[rows]
            prior = self._prior(left, right)
            covariance = prior - self._explained(left, right, self)
            if len(self.extra_x):
                loadings = self._loadings(left)
                covariance = covariance - loadings @ (loadings if same else self._loadings(right)).mT
            if not same:
                return covariance
            floor = self._floor * torch.eye(left.shape[1], dtype=torch.float64)
            return with_bounded_diagonal(covariance - floor, prior, ACCURACY, self._negligible + self._floor) + floor

        per_member = x1.shape[1] * (x2.shape[1] + len(self.extra_x)) * x1.shape[2] * self.function.layout.width
        return in_pieces(block, slices(len(x1), max(_PAIR_ENTRIES // max(per_member, 1), 1)), 0, [x1, x2])

    def _prior_variances(self) -> Tensor:
        """N: the variance under `function` of each Newton coefficient that the grid fixes."""
        counts = torch.from_numpy(np.diff(self.function.layout.offsets))
        return self.function.variances.repeat_interleave(counts).index_fill_(0, self.newton.dropped, 0.0)

    @cached_property
    @plain_tensors()
    def _known(self) -> Series:
        return Series(self.function.layout, self._prior_variances())

    def _loadings(self, x: Tensor) -> Tensor:
        """B x q x extra points: the whitened open covariance with the extra points."""
        cross = self._open(x.flatten(0, 1)[None], self.extra_x[None], self._whole or self)[0]
        whitened = torch.linalg.solve_triangular(self.extra_factor.T, cross, upper=True, left=False)
        return whitened.unflatten(0, x.shape[:2])

    def _open(self, x1: Tensor, x2: Tensor, other: "NoiseFreePosterior") -> Tensor:
        """B x q1 x q2: the covariance given the grid, between this part at x1 and the `other`, or the whole, at x2."""
        return self._prior(x1, x2) - self._explained(x1, x2, other)

    def _prior(self, x1: Tensor, x2: Tensor) -> Tensor:
        if x1.shape[1] == x2.shape[1] == 1:
            points = x1[:, 0]
            prior = self.function.paired(points, points if x1 is x2 else x2[:, 0])[:, None, None]
        else:
            prior = self.function.dense(x1, x2)
        if x1 is not x2:
            return prior
        return prior + (JITTER * prior.diagonal(dim1=1, dim2=2) + self._floor).diag_embed()

    def _explained(self, x1: Tensor, x2: Tensor, other: "NoiseFreePosterior") -> Tensor:
        """B x q1 x q2: the part of the prior covariance that the grid's values take away."""
        left, left_background = self._factored_basis(x1)
        right, right_background = (left, left_background) if x1 is x2 else self._factored_basis(x2)
        backgrounds = left_background[:, :, None] * right_background[:, None]

        def known(rows: slice, left: Tensor, right: Tensor) -> Tensor:
            if self.mean.splits_by_cut and not len(self.newton.dropped):
                return self.function.combined(torch.einsum("bidj,bkdj->dbik", left[:, rows], right))
            products = left[:, rows, None] * right[:, None]
            return self._known.at(products.flatten(0, 2)).view(products.shape[:3])

        rows = slices(x1.shape[1], _PAIR_ENTRIES // max(right.numel(), 1))
        explained = backgrounds * in_pieces(known, rows, 1, [left, right])
        if self.newton.gap_system is None:
            return explained
        cardinal = self._cardinal(left)
        solved = cardinal if x1 is x2 and other is self else other._cardinal(right)
        solve = _on_tensors(self.newton.gap_system.solve)
        uncertain = cardinal @ linear(solve, solve, solved.flatten(0, 1).T).T.view(solved.shape).mT
        return explained - backgrounds * uncertain

    def _factored_basis(self, x: Tensor) -> list[Tensor]:
        return [part.unflatten(0, x.shape[:2]) for part in self.mean.factored_basis(x.flatten(0, 1))]

    def _cardinal(self, basis: Tensor) -> Tensor:
        """B x q x missing points: how the mean depends on each missing value, in the scale of the gaps' system."""
        gaps, system, layout = self.newton.gaps, self.newton.gap_system, self.function.layout
        assert gaps is not None and system is not None
        scale = system.deviations * (self.function.variances > 0).numpy()[layout.cut_of(gaps.affected), None]
        forward = _on_tensors(lambda products: system.whitened.T @ (scale * products))
        transpose = _on_tensors(lambda values: scale * (system.whitened @ values))

        def block(rows: slice, points: Tensor) -> Tensor:
            return linear(forward, transpose, basis_products(layout, points[rows], gaps.affected).T).T

        points = basis.flatten(0, 1)
        blocks = column_blocks(len(gaps.affected), len(points))
        return in_pieces(block, blocks, 0, [points]).unflatten(0, basis.shape[:2])

    def uncertainty(self, vectors: Tensor) -> Tensor:
        """The Newton coefficients' posterior covariance, given the grid alone, times N x k vectors."""
        gaps, system, result = self.newton.gaps, self.newton.gap_system, torch.zeros_like(vectors)
        if gaps is not None and system is not None:
            result.numpy()[gaps.affected] = system.uncertain_parts(vectors.numpy()[gaps.affected] * system.deviations)
        return result


def _on_tensors(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Tensor], Tensor]:
    return lambda vectors: torch.from_numpy(function(vectors.numpy()).copy())
