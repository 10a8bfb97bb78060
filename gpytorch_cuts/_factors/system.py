"""Kernel plus noise for the rows of a data set: what the GPyTorch adapter solves with."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .._arrays import all_finite
from .._contractions.autograd import plain_tensors
from .._contractions.cross import column_blocks
from .._errors import warn_unconverged
from .._operators.operator import Parameters
from .._operators.rows import RowOperator
from .choice import choose_factor
from .factor import ACCEPTABLE_RESIDUAL, SolverInfo
from .observed import relative_size


class Solution(NamedTuple):
    weights: Tensor  # on the factor's coefficients
    values: Tensor  # C^-1 y, row by row
    quadratic: Tensor  # y' C^-1 y for each column


@plain_tensors()
def factorise(operator: RowOperator, noise: Tensor, method: str, keep: int = 1) -> "System":
    """The system for these values. The last `keep` are reused, so each is factorised once."""

    def matches(system: System) -> bool:
        is_alike = type(system.operator.at_sites.grid) is type(operator.at_sites.grid) and system.method == method
        return is_alike and all(
            map(torch.equal, (*operator.parameters, noise), (*system.operator.parameters, system.noise))
        )

    cache = operator.rows.cache
    # Other threads may change the list meanwhile, which at worst costs a second factorisation.
    if known := next(filter(matches, tuple(cache)), None):
        return known
    del cache[: max(0, len(cache) - keep + 1)]
    system = System(operator.with_parameters([part.clone() for part in operator.parameters]), noise.clone(), method)
    cache.append(system)
    return system


class System:
    """C = K + diag(noise) among the rows of a data set, which may repeat, be missing and come in any order.

    Rows at one site are averaged by their precisions. The average is all that they say of the function, and the
    `factor` takes it as one observation. Their scatter about it is pure noise, and has a closed form.
    """

    def __init__(self, operator: RowOperator, noise: Tensor, method: str) -> None:
        rows = operator.rows
        self.noise = noise
        self.method = method
        self._has_repeats = rows.has_repeats
        operator.at_sites.check()
        _check_noise(noise, self._has_repeats)
        # Each row's share in the average at its site.
        self._share = noise.new_ones(()).expand(len(noise), 1)
        if self._has_repeats:
            self.site_noise = 1 / rows.collect(1 / noise)
            self._share = (rows.distribute(self.site_noise) / noise)[:, None]
        else:
            self.site_noise = rows.collect(noise)
            if len(self.site_noise) > len(noise):
                self.site_noise[: rows.layout.num_points][rows.repeats == 0] = torch.inf
        # A copy without the cache, so that a dropped system is freed at once and not by the cycle collector.
        self.rows = rows.uncached()
        self.operator = RowOperator(self.rows, operator.at_sites)
        self.is_noise_free = bool(self.site_noise[: rows.layout.num_points].min() == 0)
        self.factor = choose_factor(operator.at_sites, self.site_noise, method, rows.mirror)
        #: Without noise, the relative residual of the latest C^-1 y.
        self._residual: float | None = None

    @cached_property
    @plain_tensors()
    def logdet(self) -> float:
        logdet = self.factor.logdet
        if self._has_repeats:
            logdet += float(self.noise.log().sum() - self.site_noise[self.site_noise.isfinite()].log().sum())
        return logdet

    @plain_tensors()
    def info(self) -> SolverInfo:
        info = self.factor.info()
        return info if self._residual is None else replace(info, residual=self._residual)

    def averaged(self, values: Tensor) -> Tensor:
        """The rows x k values' average at each site, or zero where there is none."""
        if not all_finite(values):
            raise NanError(
                "The targets or right-hand side hold NaN or infinity. Drop those rows (the kernel treats absent rows "
                "as missing), or use CutsMarginalLogLikelihood, which does so."
            )
        return self.rows.collect(self._share * values)

    @plain_tensors()
    def solve(self, rhs: Tensor) -> Solution:
        parts = [self._solve(rhs[:, block]) for block in column_blocks(len(rhs), rhs.shape[1])]
        return parts[0] if len(parts) == 1 else Solution(*(torch.cat(part, -1) for part in zip(*parts, strict=True)))

    def _solve(self, rhs: Tensor) -> Solution:
        averages = self.averaged(rhs)
        weights, quadratic = self.factor.solve(self.factor.coefficients_of(averages))
        values = self._share * self.rows.distribute(self.factor.operator.to_point_weights(weights))
        if self._has_repeats:
            scatter = rhs - self.rows.distribute(averages)
            values += scatter / self.noise[:, None]
            quadratic = quadratic + (scatter.square() / self.noise[:, None]).sum(0)
        if self.is_noise_free:
            self._check_residual(values, rhs)
        return Solution(weights, values, quadratic)

    def _check_residual(self, solution: Tensor, rhs: Tensor) -> None:
        """The factor's weights are exact, but without noise those on values may have lost all their digits."""
        self._residual = relative_size(self.operator.multiply(solution) + self.noise[:, None] * solution - rhs, rhs)
        if self._residual > ACCEPTABLE_RESIDUAL:
            warn_unconverged(
                f"A solve without noise has a relative residual of {self._residual:.1e}: the kernel's matrix is too "
                "near singular for float64 to hold its inverse. Add a small noise, or fit with CutsGP, which never "
                "forms it."
            )

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        """The gradient of sum(u * (K v)), for the solutions u and v that have these weights."""
        return self.factor.operator.coefficient_gradient(left, right)

    @plain_tensors()
    def logdet_gradient(self, per_row: bool) -> tuple[Parameters, Tensor]:
        """The gradient with respect to the operator's parameters and the noise.

        Without `per_row` the noise's gradient is right only along the noise itself, which suffices for one number.
        """
        gradient = self.factor.logdet_gradient()
        by_noise = self.inverse_diagonal() if per_row else torch.zeros_like(self.noise)
        if self.noise.min() == 0:
            return gradient, by_noise
        # Scaling kernel and noise together adds one log of the factor per row.
        unexplained = self.rows.count - self.operator.scale_derivative(gradient) - by_noise @ self.noise
        return gradient, by_noise + unexplained / (self.rows.count * self.noise)

    @plain_tensors()
    def inverse_diagonal(self) -> Tensor:
        """diag(C^-1). The noise's gradient is not quite it: at low noise its correction is rounding."""
        share, diagonal = self._share[:, 0], self.rows.distribute(self.factor.inverse_diagonal())
        return (1 - share) / self.noise + share.square() * diagonal if self._has_repeats else diagonal


def _check_noise(noise: Tensor, has_repeats: bool) -> None:
    if not all_finite(noise):
        raise NanError("The noise holds NaN or infinity. Check the hyperparameters.")
    if noise.min() < 0:
        raise NotPSDError(f"A solve needs no negative noise; got one of {noise.min():.3g}.")
    if has_repeats and noise.min() == 0:
        raise NotPSDError("Repeated points need positive noise; got 0. Average them, or add a small noise.")
