"""The kernel between any two sets of points, evaluated only on demand and in pieces."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from ..contexts import outside_inference
from .base import CHOLESKY_SIZE, KernelOperator, exact_root_method, map_entries, map_members


class Source(Protocol):
    """Evaluates one member of a batch of kernels from their live parameters. All tensors are float64."""

    kernel: Any

    def parameters(self) -> list[Tensor]: ...
    def placed(self, x1: Tensor, x2: Tensor) -> LinearOperator | None: ...
    def dense(self, member: int, x1: Tensor, x2: Tensor) -> Tensor: ...
    def paired(self, member: int, x1: Tensor, x2: Tensor) -> Tensor: ...
    def matmul(self, member: int, x1: Tensor, x2: Tensor, rhs: Tensor) -> Tensor: ...


class BlockOperator(KernelOperator):
    """scale * k(x1, x2). `packed` is a copy of the parameters, through which the library hands their gradients on."""

    def __init__(self, x1: Tensor, x2: Tensor, scale: Tensor, members: Tensor, packed: Tensor, source: Source) -> None:
        super().__init__(x1, x2, scale, members, packed, source=source)
        self.x1 = x1
        self.x2 = x2
        self.scale = scale
        self._members = members
        self._packed = packed
        self._source = source
        self._solver = source.kernel.solver

    @classmethod
    def between(cls, x1: Tensor, x2: Tensor, source: Source, batch_shape: torch.Size) -> "BlockOperator":
        shape = torch.broadcast_shapes(batch_shape, x1.shape[:-2], x2.shape[:-2])
        members = torch.arange(batch_shape.numel(), dtype=torch.float64).view(batch_shape).expand(shape)
        packed = torch.cat([parameter.flatten().double() for parameter in source.parameters()]).expand(*shape, -1)
        x1, x2 = x1.expand(*shape, -1, -1), x2.expand(*shape, -1, -1)
        return cls(x1, x2, x1.new_ones(shape), members, packed, source)

    def _evaluate(self, method: Callable[..., Tensor], index: tuple[int, ...], *tensors: Tensor) -> Tensor:
        return (self._unscaled(method, index, *tensors) * self.scale[index]).to(self.dtype)

    def _unscaled(self, method: Callable[..., Tensor], index: tuple[int, ...], *tensors: Tensor) -> Tensor:
        member = int(self._members[index].detach())
        parameters = self._source.parameters()
        return _Live.apply(lambda *inputs: method(member, *inputs), parameters, self._packed[index], *tensors)

    @outside_inference()
    def _whole_batch(self, method: Callable[..., Tensor]) -> Tensor:
        """method(x1, x2), in one call if all members have the same kernel and need no gradients of their own."""
        is_shared = not self._source.kernel.batch_shape and not (self._packed.is_leaf and self._packed.requires_grad)
        if not (is_shared and self.batch_shape and self.batch_shape.numel()):
            return map_members(
                lambda index: self._evaluate(method, index, self.x1[index], self.x2[index]), self.batch_shape
            )
        values = self._unscaled(method, (0,) * self.batch_dim, self.x1, self.x2)
        return (values * self.scale[(..., *[None] * (values.dim() - self.batch_dim))]).to(self.dtype)

    def _size(self) -> torch.Size:
        return torch.Size((*self.x1.shape[:-1], self.x2.shape[-2]))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._rebuilt(self.x2, self.x1, *self._args[2:])

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._rebuilt(self.x1, self.x2, self.scale * other, *self._args[3:])

    def __add__(self, other: Any) -> LinearOperator:
        # Noise marks a training set, so only now is it worth searching for a grid.
        kernel_batch = self._source.kernel.batch_shape
        in_order = torch.arange(kernel_batch.numel()).view(kernel_batch)
        is_whole = not kernel_batch or (self.batch_shape == kernel_batch and self._members.eq(in_order).all())
        if isinstance(other, DiagLinearOperator) and is_whole:
            placed = self._source.placed(self.x1, self.x2)
            if placed is not None:
                return placed.mul(self.scale[..., None, None]) + other
        return super().__add__(other)

    def _choose_root_method(self) -> str:
        return exact_root_method(self, self._solver) or super()._choose_root_method()

    def _matmul(self, rhs: Tensor) -> Tensor:
        if self.is_square and self.shape[-1] > CHOLESKY_SIZE:
            self._note_product()

        def member(index: tuple[int, ...], columns: Tensor) -> Tensor:
            return self._evaluate(self._source.matmul, index, self.x1[index], self.x2[index], columns)

        if rhs.dim() == 1:
            return map_members(member, self.batch_shape, rhs[:, None])[..., 0]
        return map_members(member, self.batch_shape, rhs)

    def _diagonal(self) -> Tensor:
        return self._whole_batch(self._source.paired)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        def member(index: tuple[int, ...], rows: Tensor, columns: Tensor) -> Tensor:
            return self._evaluate(self._source.paired, index, self.x1[index][rows], self.x2[index][columns])

        return map_entries(member, self.batch_shape, row_index, col_index, *batch_indices)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        x1, x2, *rest = (arg[batch_indices] for arg in self._args)
        return self._rebuilt(x1[..., row_index, :], x2[..., col_index, :], *rest)

    @cached
    def to_dense(self) -> Tensor:
        self._check_dense("The points form no grid, or the model hides it; gpytorch_cuts.solver_info tells which.")
        return self._whole_batch(self._source.dense)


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
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        keep_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep the gradients of the two sides apart, even if they are one tensor.
            inputs = [tensor.view_as(tensor).double() for tensor in ctx.saved_tensors]
            wanted = [tensor for tensor in (*ctx.live, *inputs) if tensor.requires_grad]
            values = ctx.function(*inputs)
            found = iter(torch.autograd.grad(values, wanted, adjoint, create_graph=keep_graph, materialize_grads=True))
        by_live = [(next(found) if part.requires_grad else torch.zeros_like(part)).flatten() for part in ctx.live]
        by_inputs = [next(found) if tensor.requires_grad else None for tensor in inputs]
        return None, None, torch.cat([part.double() for part in by_live]), *by_inputs
