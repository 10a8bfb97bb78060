"""What the package's operators share: batches as loops, and a guard on dense matrices."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from linear_operator import settings
from linear_operator.operators import LinearOperator, RootLinearOperator, SumLinearOperator
from torch import Tensor

from ..._errors import FallbackWarning
from ..._memory import memory_limit

#: Square matrices beyond this size are made dense only with a warning.
QUIET_SIZE = 4096
_LARGEST_SIZE = 20_000


def check_dense(shape: torch.Size, cause: str = "") -> None:
    """Warn about, or refuse, a large dense matrix."""
    rows, columns = shape[-2:]
    size = 8 * shape.numel()
    # Whatever asked for the matrix will want a factor and gradients of the same size too.
    refuse = rows * columns > _LARGEST_SIZE**2 or 5 * size > memory_limit()
    if not refuse and (min(rows, columns) <= QUIET_SIZE and size < 1e9):
        return
    if not cause and settings.fast_computations.log_prob.off():
        cause = (
            "fast_computations is off (importing botorch does that), so the stock marginal likelihood asks for a dense "
            "Cholesky factor. Use gpytorch_cuts.CutsMarginalLogLikelihood in place of ExactMarginalLogLikelihood, or "
            "fit inside `with gpytorch.settings.fast_computations(log_prob=True):`."
        )
    cause = cause or "Use matmul, solve or diagonal instead; a product with another kernel has no fast form."
    message = f"a dense {rows:,} x {columns:,} covariance matrix ({size / 1e9:,.1f} GB). {cause}"
    if refuse:
        raise MemoryError(f"Refusing to build {message}")
    warnings.warn(f"Building {message}", FallbackWarning, stacklevel=3)


def map_members(function: Callable[..., Tensor], batch_shape: torch.Size, *tensors: Tensor) -> Tensor:
    """function(index, *matrices) for each member of the batch, with which the tensors' batch dimensions broadcast."""
    shape = torch.broadcast_shapes(batch_shape, *(tensor.shape[:-2] for tensor in tensors))
    if not shape:
        return function((), *tensors)
    tensors = tuple(tensor.expand(*shape, *tensor.shape[-2:]) for tensor in tensors)
    results = []
    for index in np.ndindex(*shape):
        own = tuple(
            place % size for place, size in zip(index[len(shape) - len(batch_shape) :], batch_shape, strict=True)
        )
        results.append(function(own, *(tensor[index] for tensor in tensors)))
    return torch.stack(results).unflatten(0, shape)


def map_entries(
    function: Callable[[tuple[int, ...], Tensor, Tensor], Tensor], batch_shape: torch.Size, *indices: Tensor
) -> Tensor:
    """function(index, rows, columns) on flat index pairs, for the arguments of `_get_indices`."""
    rows, columns, *batch = torch.broadcast_tensors(*indices)
    if not batch:
        return function((), rows.flatten(), columns.flatten()).view(rows.shape)
    members = torch.arange(batch_shape.numel()).view(batch_shape)[tuple(batch)].flatten()
    parts = [
        function(index, rows.flatten()[members == member], columns.flatten()[members == member])
        for member, index in enumerate(np.ndindex(*batch_shape))
    ]
    return torch.cat(parts)[members.argsort(stable=True).argsort()].view(rows.shape)


class BatchedOperator(LinearOperator):
    """An operator whose tensor arguments all start with its batch dimensions."""

    def _rebuilt(self, *args: Tensor) -> "BatchedOperator":
        return type(self)(*args, **self._kwargs)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._rebuilt(*(arg.expand((*batch_shape, *arg.shape[self.batch_dim :])) for arg in self._args))

    def mul(self, other: Any) -> LinearOperator:
        # The stock method takes a batch of constants for a dense matrix unless our batch already matches it.
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            batch_shape = torch.broadcast_shapes(self.batch_shape, other.shape[:-2])
            return self._expand_batch(batch_shape)._mul_constant(other[..., 0, 0].expand(batch_shape))
        return super().mul(other)

    def __add__(self, other: Any) -> LinearOperator:
        # The stock method multiplies a low-rank term out.
        return SumLinearOperator(self, other) if isinstance(other, RootLinearOperator) else super().__add__(other)
