"""The kernel between any two sets of points, evaluated only on demand and in pieces."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from linear_operator.operators import LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor
from torch.autograd.function import once_differentiable

from .base import BatchedOperator, check_dense, map_entries, map_members


class Source(Protocol):
    """Evaluates one member of a batch of kernels from their live parameters. All tensors are float64."""

    def parameters(self) -> list[Tensor]: ...
    def dense(self, member: int, x1: Tensor, x2: Tensor) -> Tensor: ...
    def paired(self, member: int, x1: Tensor, x2: Tensor) -> Tensor: ...
    def matmul(self, member: int, x1: Tensor, x2: Tensor, rhs: Tensor) -> Tensor: ...


class BlockOperator(BatchedOperator):
    """scale * k(x1, x2). `packed` is a copy of the parameters, through which the library hands their gradients on."""

    def __init__(self, x1: Tensor, x2: Tensor, scale: Tensor, members: Tensor, packed: Tensor, source: Source) -> None:
        super().__init__(x1, x2, scale, members, packed, source=source)
        self.x1, self.x2, self.scale, self._source = x1, x2, scale, source

    @classmethod
    def between(cls, x1: Tensor, x2: Tensor, source: Source, batch_shape: torch.Size) -> "BlockOperator":
        shape = torch.broadcast_shapes(batch_shape, x1.shape[:-2], x2.shape[:-2])
        members = torch.arange(batch_shape.numel(), dtype=torch.float64).view(batch_shape).expand(shape)
        packed = torch.cat([parameter.flatten().double() for parameter in source.parameters()]).expand(*shape, -1)
        x1, x2 = x1.expand(*shape, -1, -1), x2.expand(*shape, -1, -1)
        return cls(x1, x2, x1.new_ones(shape), members, packed, source)

    def _evaluate(self, method: Callable[..., Tensor], index: tuple[int, ...], *tensors: Tensor) -> Tensor:
        member, packed = int(self._args[3][index].detach()), self._args[4][index]
        parameters = self._source.parameters()
        values = _Live.apply(lambda *inputs: method(member, *inputs), parameters, packed, *tensors)
        return (values * self.scale[index]).to(self.dtype)

    def _size(self) -> torch.Size:
        return torch.Size((*self.x1.shape[:-1], self.x2.shape[-2]))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._rebuilt(self.x2, self.x1, *self._args[2:])

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._rebuilt(self.x1, self.x2, self.scale * other, *self._args[3:])

    def _matmul(self, rhs: Tensor) -> Tensor:
        def member(index: tuple[int, ...], columns: Tensor) -> Tensor:
            return self._evaluate(self._source.matmul, index, self.x1[index], self.x2[index], columns)

        if rhs.dim() == 1:
            return map_members(member, self.batch_shape, rhs[:, None])[..., 0]
        return map_members(member, self.batch_shape, rhs)

    def _diagonal(self) -> Tensor:
        paired = self._source.paired
        return map_members(
            lambda index: self._evaluate(paired, index, self.x1[index], self.x2[index]), self.batch_shape
        )

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        def member(index: tuple[int, ...], rows: Tensor, columns: Tensor) -> Tensor:
            return self._evaluate(self._source.paired, index, self.x1[index][rows], self.x2[index][columns])

        return map_entries(member, self.batch_shape, row_index, col_index, *batch_indices)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        x1, x2, *rest = (arg[batch_indices] for arg in self._args)
        return self._rebuilt(x1[..., row_index, :], x2[..., col_index, :], *rest)

    @cached
    def to_dense(self) -> Tensor:
        check_dense(self.shape, "These points have no grid structure to exploit; gpytorch_cuts.solver_info tells why.")
        dense = self._source.dense
        return map_members(lambda index: self._evaluate(dense, index, self.x1[index], self.x2[index]), self.batch_shape)


class _Live(torch.autograd.Function):
    """function(*inputs), with the gradient of the live parameters sent to their packed copy."""

    @staticmethod
    def forward(
        ctx: Any, function: Callable[..., Tensor], live: list[Tensor], packed: Tensor, *inputs: Tensor
    ) -> Tensor:
        ctx.function, ctx.live = function, live
        ctx.save_for_backward(*inputs)
        return function(*(tensor.detach().double() for tensor in inputs))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor | None, ...]:
        needs = zip(ctx.saved_tensors, ctx.needs_input_grad[3:], strict=True)
        inputs = [tensor.detach().double().requires_grad_(needed) for tensor, needed in needs]
        wanted = [tensor for tensor in (*ctx.live, *inputs) if tensor.requires_grad]
        with torch.enable_grad():
            found = iter(torch.autograd.grad(ctx.function(*inputs), wanted, adjoint, materialize_grads=True))
        by_live = [(next(found) if part.requires_grad else torch.zeros_like(part)).flatten() for part in ctx.live]
        by_inputs = [next(found) if tensor.requires_grad else None for tensor in inputs]
        return None, None, torch.cat([part.double() for part in by_live]), *by_inputs
