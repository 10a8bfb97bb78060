"""Autograd functions for one member of a batch. Everything here is float64."""

from typing import Any

import torch
from torch import Tensor

from ..._contractions.autograd import Gradients, first_order_only
from ..._factors.system import System
from ..._operators.operator import Operator, Parameters


class Product(torch.autograd.Function):
    """K rhs. The operator's parameters are passed again, to receive gradients."""

    @staticmethod
    def forward(ctx: Any, operator: Operator, rhs: Tensor, *parameters: Tensor) -> Tensor:
        ctx.operator = operator.with_parameters([part.detach() for part in parameters])
        ctx.save_for_backward(rhs, *parameters)
        return ctx.operator.multiply(rhs.detach())

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> Gradients:
        operator, rhs = ctx.operator, ctx.saved_tensors[0]
        by_rhs = None
        by_parameters: Gradients = (None,) * len(operator.parameters)
        if ctx.needs_input_grad[1]:
            by_rhs = operator.with_parameters(operator.transposed(operator.parameters)).multiply(adjoint.detach())
        if any(ctx.needs_input_grad[2:]):
            by_parameters = operator.gradient(adjoint.detach(), rhs.detach())
        return None, by_rhs, *by_parameters


class Solve(torch.autograd.Function):
    """C^-1 rhs. The noise and the parameters are those of the system, passed again to receive gradients."""

    @staticmethod
    def forward(ctx: Any, system: System, rhs: Tensor, noise: Tensor, *parameters: Tensor) -> Tensor:
        _remember(ctx, system, rhs, noise, *parameters)
        ctx.solution = system.solve(rhs.detach())
        return ctx.solution.values.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> Gradients:
        left = ctx.system.solve(adjoint.detach())
        right = ctx.solution
        by_parameters = ctx.system.gradient(left.weights, right.weights)
        return None, left.values, -(left.values * right.values).sum(1), *_symmetric(ctx.system, by_parameters, -1.0)


class InverseQuadratic(torch.autograd.Function):
    """y' C^-1 y for each column y of rhs."""

    @staticmethod
    def forward(ctx: Any, system: System, rhs: Tensor, noise: Tensor, *parameters: Tensor) -> Tensor:
        _remember(ctx, system, rhs, noise, *parameters)
        ctx.solution = system.solve(rhs.detach())
        return ctx.solution.quadratic.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> Gradients:
        weights, values, _ = ctx.solution
        by_parameters = ctx.system.gradient(weights * adjoint, weights)
        return None, 2 * values * adjoint, -(values.square() @ adjoint), *_symmetric(ctx.system, by_parameters, -1.0)


class LogDeterminant(torch.autograd.Function):
    """log |C|. `per_row` says whether the noise is more than one number."""

    @staticmethod
    def forward(ctx: Any, system: System, per_row: bool, noise: Tensor, *parameters: Tensor) -> Tensor:
        _remember(ctx, system, noise, *parameters)
        ctx.per_row = per_row
        return noise.new_tensor(system.logdet)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> Gradients:
        # The shortcut for one number divides by it.
        per_row = ctx.needs_input_grad[2] and (ctx.per_row or ctx.system.is_noise_free)
        by_parameters, by_noise = ctx.system.logdet_gradient(per_row)
        return None, None, by_noise * adjoint, *_symmetric(ctx.system, by_parameters, float(adjoint))


def _remember(ctx: Any, system: System, *inputs: Tensor) -> None:
    """The system holds the values. Inputs are saved only for `first_order_only`, which needs no constant ones."""
    ctx.system = system
    ctx.save_for_backward(*(tensor for tensor in inputs if tensor.requires_grad))


def _symmetric(system: System, gradient: Parameters, factor: float) -> list[Tensor]:
    """A solve sees only the symmetric part of the kernel, so its gradient is symmetric too."""
    return [
        (one + other) * (factor / 2) for one, other in zip(gradient, system.operator.transposed(gradient), strict=True)
    ]
