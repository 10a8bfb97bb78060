"""What the package's operators share: batches as loops, and a guard on dense matrices."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from linear_operator import settings
from linear_operator.operators import DenseLinearOperator, LinearOperator, RootLinearOperator, SumLinearOperator
from linear_operator.operators.linear_operator_representation_tree import LinearOperatorRepresentationTree
from torch import Tensor

from ..._errors import FallbackWarning
from ..._hooks import require_hooks
from ..._memory import memory_limit
from ..contexts import outside_inference

require_hooks(LinearOperator, "_expand_batch", "_mul_constant", "_mul_matrix", "_choose_root_method", "_get_indices")

#: GPyTorch by default solves matrices up to this size exactly and quickly, so losing the structure costs nothing.
CHOLESKY_SIZE = 800
#: Public products rebuild the operator each time, so this many on one instance come from a library iteration.
_ITERATING = 8
#: Square matrices beyond this size are made dense only with a warning.
QUIET_SIZE = 4096
_LARGEST_SIZE = 20_000


def check_dense(shape: torch.Size, cause: str = "", quiet_size: int = QUIET_SIZE) -> None:
    """Warn about, or refuse, a large dense matrix."""
    rows, columns = shape[-2:]
    size = 8 * shape.numel()
    # Whatever asked for the matrix will want a factor and gradients of the same size too.
    refuse = rows * columns > _LARGEST_SIZE**2 or 5 * size > memory_limit()
    if not refuse and (min(rows, columns) <= quiet_size and size < 1e9):
        return
    if not cause and settings.fast_computations.log_prob.off():
        cause = (
            "fast_computations is off (importing botorch does that), so the stock marginal likelihood asks for a dense "
            "Cholesky factor. Use gpytorch_cuts.CutsMarginalLogLikelihood in place of ExactMarginalLogLikelihood, or "
            "fit inside `with gpytorch.settings.fast_computations(log_prob=True):`."
        )
    cause = cause or (
        "For a product with another kernel, wrap the whole: `covar_module = CutsKernel(covar_module)`. For "
        "MultitaskKernel, derive the model from CutsExactGP. In your own code, use matmul, solve or diagonal."
    )
    message = f"a dense {rows:,} x {columns:,} covariance matrix ({size / 1e9:,.1f} GB). {cause}"
    if refuse:
        raise MemoryError(f"Refusing to build {message}")
    warnings.warn(f"Building {message}", FallbackWarning, stacklevel=3)


def exact_root_method(operator: LinearOperator, solver: str) -> str | None:
    """Cholesky where it fits. The library's choice, a Lanczos root of rank 100, gives wrong samples and products."""
    return "cholesky" if solver != "gpytorch" and operator.shape[-1] <= _LARGEST_SIZE else None


@outside_inference()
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


@outside_inference()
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


class KernelOperator(BatchedOperator):
    """A kernel matrix that says when the library's own methods take over from the structured solver."""

    #: As in `CutsAdditiveKernel`. Under "gpytorch" the user has asked for those methods.
    _solver = "auto"
    _products = 0
    #: Whether one of the library's algorithms made this copy, so that no user is asking for its entries.
    _is_working_copy = False

    def representation_tree(self) -> LinearOperatorRepresentationTree:
        return _WorkingCopyTree(self)

    def _note_product(self) -> None:
        self._products += 1
        if self._products == _ITERATING and self._solver != "gpytorch":
            warnings.warn(
                "GPyTorch's own iterative methods are running on this kernel, so the result is only as accurate as "
                "cg_tolerance and the probe count allow. The exact solver needs inputs on a grid. For a sum or a "
                "product of kernels, wrap the whole: `covar_module = CutsKernel(covar_module)`. For several tasks or "
                'constant factors, derive the model from CutsExactGP. Under observation_nan_policy("mask"), use '
                'CutsMarginalLogLikelihood. Pass solver="gpytorch" to accept this.',
                FallbackWarning,
                stacklevel=3,
            )

    def _check_dense(self, cause: str = "") -> None:
        is_fallback = self._is_working_copy and self._solver != "gpytorch"
        check_dense(self.shape, cause, CHOLESKY_SIZE if is_fallback else QUIET_SIZE)

    def _mul_matrix(self, other: Any) -> LinearOperator:
        # The stock method multiplies low-rank approximations of the two.
        return DenseLinearOperator(self.evaluate_kernel().to_dense() * other.to_dense())


class _WorkingCopyTree(LinearOperatorRepresentationTree):
    def __call__(self, *tensors: Tensor) -> LinearOperator:
        operator = super().__call__(*tensors)
        operator._is_working_copy = True
        return operator
