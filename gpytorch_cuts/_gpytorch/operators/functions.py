"""Autograd functions for one member of a batch. Everything here is float64."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._solvers.problem import Matrices, Rows, Weights, multiply, row_gradient, weight_gradient
from ..._solvers.system import System


class Product(torch.autograd.Function):
    """K rhs."""

    @staticmethod
    def forward(ctx: Any, rows: Rows, rhs: Tensor, *matrices: Tensor) -> Tensor:
        ctx.rows = rows
        ctx.save_for_backward(rhs, *matrices)
        return multiply(rows, _detached(matrices), rhs.detach())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor | None, ...]:
        rhs, matrices = ctx.saved_tensors[0].detach(), _detached(ctx.saved_tensors[1:])
        transposed = matrices._replace(base=matrices.base.mT)
        by_rhs = multiply(ctx.rows, transposed, adjoint) if ctx.needs_input_grad[1] else None
        by_matrices = row_gradient(ctx.rows, matrices, adjoint, rhs) if any(ctx.needs_input_grad[2:]) else [None] * 4
        return None, by_rhs, *by_matrices


class Solve(torch.autograd.Function):
    """C^-1 rhs. The noise and the matrices are those of the system, passed again to receive gradients."""

    @staticmethod
    def forward(ctx: Any, system: System, rhs: Tensor, noise: Tensor, *matrices: Tensor) -> Tensor:
        ctx.system, ctx.solution = system, system.solve(rhs.detach())
        return ctx.solution.values.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor | None, ...]:
        system, right = ctx.system, ctx.solution
        left = system.solve(adjoint.detach())
        by_matrices = weight_gradient(system.layout, system.matrices, left.weights, right.weights)
        return None, left.values, -(left.values * right.values).sum(1), *_symmetric(by_matrices, -1.0)


class InverseQuadratic(torch.autograd.Function):
    """y' C^-1 y for each column y of rhs."""

    @staticmethod
    def forward(ctx: Any, system: System, rhs: Tensor, noise: Tensor, *matrices: Tensor) -> Tensor:
        ctx.system, ctx.solution = system, system.solve(rhs.detach())
        return ctx.solution.quadratic.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor | None, ...]:
        system, (weights, values, _), adjoint = ctx.system, ctx.solution, adjoint.detach()
        scaled = Weights(*(part * adjoint for part in weights))
        by_matrices = weight_gradient(system.layout, system.matrices, scaled, weights)
        return None, 2 * values * adjoint, -(values.square() @ adjoint), *_symmetric(by_matrices, -1.0)


class LogDeterminant(torch.autograd.Function):
    """log |C|. `per_row` says whether the noise is more than one number."""

    @staticmethod
    def forward(ctx: Any, system: System, per_row: bool, noise: Tensor, *matrices: Tensor) -> Tensor:
        ctx.system, ctx.per_row = system, per_row
        return noise.new_tensor(system.logdet)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor | None, ...]:
        by_matrices, by_noise = ctx.system.logdet_gradient(ctx.per_row and ctx.needs_input_grad[2])
        return None, None, by_noise * adjoint, *_symmetric(by_matrices, float(adjoint))


def _detached(matrices: tuple[Tensor, ...]) -> Matrices:
    return Matrices(*(part.detach() for part in matrices))


def _symmetric(gradient: Matrices, factor: float) -> Matrices:
    """A solve sees only the symmetric part of the kernel, so its gradient is symmetric too."""
    base, variances, cross, extra = (factor * part for part in gradient)
    return Matrices((base + base.mT) / 2, variances, cross, (extra + extra.mT) / 2)
