"""Autograd functions for one member of a batch. Everything here is float64."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._contractions.autograd import Gradients, first_order_only
from ..._contractions.matrix import Kind
from ..._solvers.problem import Matrices, RowMatrix, Rows, Weights
from ..._solvers.system import System


class Product(torch.autograd.Function):
    """K rhs."""

    @staticmethod
    def forward(ctx: Any, rows: Rows, kind: Kind, rhs: Tensor, *matrices: Tensor) -> Tensor:
        ctx.structure = rows, kind
        ctx.save_for_backward(rhs, *matrices)
        return RowMatrix(rows, kind, _detached(matrices)).multiply(rhs.detach())

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> Gradients:
        rows, kind = ctx.structure
        rhs, *parts = ctx.saved_tensors
        matrices = _detached(parts)
        by_rhs = None
        by_matrices: Gradients = (None,) * len(matrices)
        if ctx.needs_input_grad[2]:
            by_rhs = RowMatrix(rows, kind, matrices._replace(base=matrices.base.mT)).multiply(adjoint.detach())
        if any(ctx.needs_input_grad[3:]):
            by_matrices = RowMatrix(rows, kind, matrices).gradient(adjoint.detach(), rhs.detach())
        return None, None, by_rhs, *by_matrices


class Solve(torch.autograd.Function):
    """C^-1 rhs. The noise and the matrices are those of the system, passed again to receive gradients."""

    @staticmethod
    def forward(ctx: Any, system: System, rhs: Tensor, noise: Tensor, *matrices: Tensor) -> Tensor:
        _remember(ctx, system, rhs, noise, *matrices)
        ctx.solution = system.solve(rhs.detach())
        return ctx.solution.values.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> Gradients:
        left = ctx.system.solve(adjoint.detach())
        right = ctx.solution
        by_matrices = ctx.system.gradient(left.weights, right.weights)
        return None, left.values, -(left.values * right.values).sum(1), *_symmetric(by_matrices, -1.0)


class InverseQuadratic(torch.autograd.Function):
    """y' C^-1 y for each column y of rhs."""

    @staticmethod
    def forward(ctx: Any, system: System, rhs: Tensor, noise: Tensor, *matrices: Tensor) -> Tensor:
        _remember(ctx, system, rhs, noise, *matrices)
        ctx.solution = system.solve(rhs.detach())
        return ctx.solution.quadratic.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> Gradients:
        weights, values, _ = ctx.solution
        by_matrices = ctx.system.gradient(Weights(*(part * adjoint for part in weights)), weights)
        return None, 2 * values * adjoint, -(values.square() @ adjoint), *_symmetric(by_matrices, -1.0)


class LogDeterminant(torch.autograd.Function):
    """log |C|. `per_row` says whether the noise is more than one number."""

    @staticmethod
    def forward(ctx: Any, system: System, per_row: bool, noise: Tensor, *matrices: Tensor) -> Tensor:
        _remember(ctx, system, noise, *matrices)
        ctx.per_row = per_row
        return noise.new_tensor(system.logdet)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> Gradients:
        by_matrices, by_noise = ctx.system.logdet_gradient(ctx.per_row and ctx.needs_input_grad[2])
        return None, None, by_noise * adjoint, *_symmetric(by_matrices, float(adjoint))


def _remember(ctx: Any, system: System, *inputs: Tensor) -> None:
    """The system holds the values. Inputs are saved only for `first_order_only`, which needs no constant ones."""
    ctx.system = system
    ctx.save_for_backward(*(tensor for tensor in inputs if tensor.requires_grad))


def _detached(matrices: Sequence[Tensor]) -> Matrices:
    return Matrices(*(part.detach() for part in matrices))


def _symmetric(gradient: Matrices, factor: float) -> Matrices:
    """A solve sees only the symmetric part of the kernel, so its gradient is symmetric too."""
    base, variances, cross, extra = (factor * part for part in gradient)
    return Matrices((base + base.mT) / 2, variances, cross, (extra + extra.mT) / 2)
