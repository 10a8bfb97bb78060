"""The likelihood of noise-free values on a grid, as a differentiable function of the kernel's matrices."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import first_order_only
from ..._contractions.lines import sweep
from ..._grid.sparse_layout import AnyLayout
from .covariance import NewtonCovariance
from .gaps import Gaps

#: The first filling starts from zeros and loses digits, which the second restores.
_FILLINGS = 2


class NoiseFreeLikelihood:
    """For one value per grid point, NaN where it is missing."""

    def __init__(self, layout: AnyLayout, values: Tensor) -> None:
        self.layout = layout
        missing = np.flatnonzero(values.isnan().numpy())
        self.gaps = Gaps(layout, missing) if len(missing) else None
        self.count = layout.num_points - len(missing)
        self.values = values.nan_to_num() if len(missing) else values
        # Taken once, so that the rounding in these differences does not change with the hyperparameters.
        self.increments = self._increments()

    def _increments(self) -> Tensor:
        return sweep(self.layout, differences(self.layout, -1.0), self.values[:, None])

    def covariance(self, base: Tensor, variances: Tensor, rounding: Tensor | float) -> NewtonCovariance:
        return NewtonCovariance(self.layout, base, variances, float(rounding), self.gaps)

    def solve(self, base: Tensor, variances: Tensor, rounding: Tensor | float) -> tuple[NewtonCovariance, Tensor]:
        """The factorisation, and the values' Newton coefficients. The missing values are left at their likeliest."""
        covariance = self.covariance(base, variances, rounding)
        for _ in range(_FILLINGS):
            if self.gaps is None:
                break
            change = covariance.filled(sweep(self.layout, covariance.factors.inverse, self.increments))[1]
            self.values[self.gaps.positions] += change[:, 0]
            self.increments = self._increments()
        return covariance, covariance.coefficients(self.increments)

    def residual(self, covariance: NewtonCovariance, coefficients: Tensor) -> float:
        """How far the coefficients are from giving back the observed values, relative to those."""
        increments = sweep(self.layout, covariance.factors.lower, coefficients).sub_(self.increments)
        errors = sweep(self.layout, differences(self.layout, 1.0), increments)
        if self.gaps is not None:
            errors[self.gaps.missing] = 0.0
        return float(errors.norm() / self.values.norm().clamp_min(1e-300))

    def __call__(self, base: Tensor, variances: Tensor, rounding: Tensor) -> Tensor:
        """The log likelihood per observed point. It has first derivatives only."""
        return _Loss.apply(self, base, variances, rounding) / (-2 * self.count)


class _Loss(torch.autograd.Function):
    """Minus twice the log likelihood."""

    @staticmethod
    def forward(ctx: Any, likelihood: NoiseFreeLikelihood, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        ctx.covariance = covariance = likelihood.covariance(*inputs)
        ctx.coefficients = coefficients = covariance.coefficients(likelihood.increments)
        quadratic = coefficients[:, 0] @ (coefficients[:, 0] / covariance.variances)
        return quadratic + covariance.logdet + likelihood.count * math.log(2 * math.pi)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(adjoint * part for part in ctx.covariance.gradient(ctx.coefficients))


def differences(layout: AnyLayout, sign: float) -> Tensor:
    """The matrices that take values to increments for a sign of -1, and back for 1."""
    matrix = torch.eye(layout.width, dtype=torch.float64)
    matrix[1:, 0] = sign
    return matrix.expand(layout.num_modes, -1, -1)
