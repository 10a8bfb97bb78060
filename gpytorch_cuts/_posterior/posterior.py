"""The exact posterior, given a factor of the observations' covariance."""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors
from .._factors.bordered import Bordered
from .._factors.choice import choose_factor
from .._factors.factor import Factor, SolverInfo
from .._factors.iterative.factor import IterativeFactor
from .._factors.kronecker import KroneckerFactor
from .._factors.system import System
from .._kernels.function import KernelFunction
from .columns import Columns, ValueColumns
from .means.kernel_sum import ColumnSum
from .nearby import NearbyVariances
from .point_columns import PointColumns
from .routes.choice import choose_route
from .routes.solved import Route

#: An iteration over the exceptions costs about as much as factorising this many of them.
_SOLVES_PER_ITERATION = 10
#: A bound on the variances is close if it exceeds them by no more than this share, at so many points.
_CLOSE, _CHECKED_POINTS = 0.1, 8


class Posterior:
    """A zero-mean GP given some observations y, whose covariance C has been factorised.

    With k(x) the covariances of the function at x with the observations, which `columns` gives,

        the mean is          k(x)' C^-1 y,
        and the covariance   k(x1, x2) - k(x1)' C^-1 k(x2).

    The mean is kept as a weighted sum that needs no further solve. The covariance is computed by the `route` that the
    factor allows. Both are differentiable with respect to the points alone.

    Args:
        values: y, with one entry for each row of the factor's operator, and NaN where it is missing.
        jitter: for observations that may have no noise, a variance that stands for the rounding in the kernel's
            values. It is added to that of every point. None if they have noise.
        system: if the observations are the rows of a GPyTorch model, the system that `factor` is part of.
    """

    @plain_tensors()
    def __init__(
        self, columns: Columns, factor: Factor, values: Tensor, jitter: float | None, system: System | None = None
    ) -> None:
        self.columns = columns.on(factor.operator)
        self.factor = factor
        self.system = system
        self._values = values
        self._jitter = jitter
        self._points_solved = 0
        #: n x 1, on the factor's coefficients.
        self.weights, self._quadratic = factor.solve(factor.coefficients_of(values.nan_to_num()[:, None]))
        self.mean = self.columns.sum(self.weights)
        self._bounds = columns.bounds(len(values), jitter)
        self.route = choose_route(self.columns, factor, self._bounds)

    @property
    def function(self) -> KernelFunction:
        return self.columns.function

    @property
    def extra_x(self) -> Tensor:
        return self.columns.extra_x

    @property
    def num_observed(self) -> int:
        return int((~self._values.isnan()).sum())

    def info(self) -> SolverInfo:
        with plain_tensors():
            return self.factor.info()

    @plain_tensors()
    def log_likelihood(self) -> float:
        """Of the values."""
        return -(float(self._quadratic) + self.factor.logdet + self.num_observed * math.log(2 * math.pi)) / 2

    def mean_at(self, x: Tensor) -> Tensor:
        """m x 1, for m x D points."""
        has_large_graph = isinstance(self.mean, ColumnSum) and torch.is_grad_enabled()
        return self.mean.in_blocks(x) if has_large_graph else self.mean.at_points(x)  # type: ignore[union-attr]

    def variance(self, x: Tensor) -> Tensor:
        """m, for m x D points."""
        variances = self._route_for(len(x)).quick_variances(x)
        if variances is None:
            return self._variance_as_covariance(x)
        is_left = variances.isnan()
        if is_left.any():
            variances[is_left] = self._variance_as_covariance(x[is_left])
        return variances

    def _route_for(self, num_points: int) -> Route:
        """Exceptions that a likelihood is quicker to iterate on are factorised once many points want a solve."""
        masked = self.route.masked
        if masked is None or not masked.could_be_direct:
            return self.route
        self._points_solved += num_points
        return self._factorised if self._points_solved * _SOLVES_PER_ITERATION > len(masked.positions) else self.route

    @cached_property
    @plain_tensors()
    def _factorised(self) -> Route:
        route = self.route
        assert route.masked is not None
        masked = route.masked.factorised()
        return choose_route(self.columns, masked if route.bordered is None else route.bordered.on(masked), self._bounds)

    @property
    def iterates(self) -> bool:
        """Whether each variance takes an iteration on a full grid, or under a kernel that is no single product."""
        core, masked = self.route.core, self.route.masked
        if isinstance(core, KroneckerFactor):
            return masked is not None and not (masked.is_direct or masked.could_be_direct)
        return isinstance(core, IterativeFactor) and isinstance(self.columns, PointColumns)

    @property
    def is_estimated(self) -> bool:
        """Whether the log-determinant and the left-out residuals take probes, at a solve for each."""
        masked = self.route.masked
        return isinstance(self.route.core, IterativeFactor) or (masked is not None and not masked.is_direct)

    def quick_variance(self, x: Tensor) -> Tensor:
        """The same, or where that `iterates` an upper bound on it."""
        return self._nearby.at(x) if self.iterates else self.variance(x)

    def close_variance(self, x: Tensor) -> Tensor:
        """That bound, if solves for a sample of the points show that it is close. Otherwise the variance itself."""
        if not self.iterates or len(x) <= 2 * _CHECKED_POINTS:
            return self.variance(x)
        bounds = self._nearby.at(x)
        with torch.no_grad():
            checked = bounds.argsort()[torch.linspace(0, len(x) - 1, _CHECKED_POINTS).long()]
            slack = bounds[checked] - (1 + _CLOSE) * self.variance(x[checked])
        # The variance at a row may be next to nothing, and then its share does not matter.
        return bounds if slack.max() <= _CLOSE * bounds.mean() else self.variance(x)

    @cached_property
    def _nearby(self) -> NearbyVariances:
        assert self.system is not None
        return NearbyVariances(self.columns, self.system.site_noise)

    def _variance_as_covariance(self, x: Tensor) -> Tensor:
        points = x[:, None]
        return self.covariance(points, points)[:, 0, 0]

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """B x q1 x q2, for two batches of B x q x D points."""
        route = self._route_for(x2.shape[:2].numel())

        def piece(sets: slice, left: Tensor, right: Tensor) -> Tensor:
            left = left[sets]
            prior, explained = route.prior_and_explained(left, left if x1 is x2 else right[sets])
            return self._bounds.covariances(prior, explained) if x1 is x2 else prior - explained

        return in_pieces(piece, route.batches(x1, x2), 0, [x1, x2], route.parallel_work(x1, x2))

    @plain_tensors()
    def restricted(self, function: KernelFunction) -> "Posterior":
        """The posterior of the part of an additive kernel that `function` keeps, each term whole or not at all."""
        part = copy.copy(self)
        part.__dict__.pop("_factorised", None)
        part.columns = self.columns.restricted(function)
        part.mean = part.columns.sum(self.weights)
        part._bounds = self._bounds.for_a_part()
        part.route = choose_route(part.columns, self.factor, part._bounds)
        return part

    def without_extra_rows(self) -> "Posterior":
        """For values whose extra rows were bordered on."""
        if not isinstance(self.factor, Bordered):
            return self
        grid = self.factor.inner
        columns = ValueColumns(self.function, self.extra_x[:0], grid.operator)
        return Posterior(columns, grid, self._values[: grid.operator.size], self._jitter)


@plain_tensors()
def condition(
    columns: Columns,
    values: Tensor,
    noise: Tensor,
    method: str = "auto",
    jitter: float | None = None,
    rounding: float = 0.0,
) -> Posterior:
    """The posterior given a value and a noise for each row of the columns' operator. A value of NaN is missing.

    The other arguments are those of `choose_factor` and `Posterior`.
    """
    grid = columns.function.grid
    assert grid is not None
    factor = choose_factor(
        columns.operator, noise.masked_fill(values.isnan(), torch.inf), method, grid.mirror, rounding
    )
    return Posterior(columns, factor, values, jitter)


def posterior_on_grid(function: KernelFunction, values: Tensor, noise: float) -> Posterior:
    """Given one value at each point of the function's grid, all with this noise, which may be none."""
    return condition(ValueColumns(function), values, torch.full_like(values, noise), jitter=None if noise else 0.0)


@plain_tensors()
def posterior_of(function: KernelFunction, system: System, residuals: Tensor, extra_x: Tensor) -> Posterior:
    """Given a value for each row of a system that is already factorised."""
    return posterior_with(ValueColumns(function, extra_x.clone(), system.factor.operator), system, residuals)


@plain_tensors()
def posterior_with(columns: Columns, system: System, residuals: Tensor) -> Posterior:
    """The same for any kernel."""
    values = system.averaged(residuals[:, None])[:, 0]
    return Posterior(columns, system.factor, values, 0.0 if system.is_noise_free else None, system)
