"""Reading the structure off the operators that a model's `forward` and its likelihood have built."""

from typing import Any

import torch
from gpytorch.kernels import MultitaskKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_linear_operator
from linear_operator.operators import (
    AddedDiagLinearOperator,
    BlockInterleavedLinearOperator,
    ConstantDiagLinearOperator,
    ConstantMulLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from .operators.block import BlockOperator
from .operators.cuts import PlacedOperator
from .operators.lazy import LazyKernel
from .operators.noisy import NoisyCutsOperator
from .tasks import TaskCovariance

Structured = NoisyCutsOperator | TaskCovariance


def evaluated(operator: LinearOperator) -> LinearOperator:
    """The operator with its kernels evaluated anew and its constant factors moved into them.

    Unlike the library's `evaluate_kernel`, it flips no process-wide setting for the kernels that keep the structure.
    """
    if isinstance(operator, LazyKernel):
        return operator.evaluate_anew()
    if isinstance(operator, LazyEvaluatedKernelTensor):
        if type(operator.kernel) not in (ScaleKernel, MultitaskKernel) or operator.last_dim_is_batch:
            return operator.evaluate_kernel()
        return evaluated(to_linear_operator(operator.kernel.forward(operator.x1, operator.x2, **operator.params)))
    if isinstance(operator, ConstantMulLinearOperator):
        base, factor = evaluated(operator.base_linear_op), operator.expanded_constant
        if type(base) is KroneckerProductLinearOperator:
            return KroneckerProductLinearOperator(base.linear_ops[0].mul(factor), *base.linear_ops[1:])
        return base.mul(factor)
    if isinstance(operator, BlockInterleavedLinearOperator):
        return BlockInterleavedLinearOperator(evaluated(operator.base_linear_op))
    if isinstance(operator, SumLinearOperator) and not isinstance(operator, NoisyCutsOperator):
        first, *others = map(evaluated, operator.linear_ops)
        return sum(others, first)
    return operator


def structured(covariance: LinearOperator) -> Structured | None:
    """An evaluated kernel plus noise in a form with exact solves, if it has one."""
    if isinstance(covariance, NoisyCutsOperator):
        return covariance
    if not isinstance(covariance, SumLinearOperator) or len(covariance.linear_ops) != 2:
        return None
    signal, noise = covariance.linear_ops
    if type(signal) is KroneckerProductLinearOperator and len(signal.linear_ops) == 2:
        kernel, tasks = signal.linear_ops[0], signal.linear_ops[1]
    elif isinstance(signal, BlockInterleavedLinearOperator) and isinstance(noise, DiagLinearOperator):
        kernel, tasks = signal.base_linear_op, None
    else:
        return None
    if not isinstance(kernel, PlacedOperator) or kernel._solver == "gpytorch":
        return None
    task_noise = _task_noise(noise, kernel.shape[-1])
    if task_noise is None or torch.linalg.cholesky_ex(task_noise.detach().double()).info.any():
        return None
    return TaskCovariance(kernel, None if tasks is None else tasks.to_dense(), task_noise)


def _task_noise(noise: LinearOperator, num_points: int) -> Tensor | None:
    """... x T x T, if the noise is the same at every point."""
    if isinstance(noise, ConstantDiagLinearOperator):
        return noise.diag_values.expand(*noise.batch_shape, noise.shape[-1] // num_points).diag_embed()
    if isinstance(noise, KroneckerProductLinearOperator) and len(noise.linear_ops) == 2:
        points, tasks = noise.linear_ops
        if isinstance(points, ConstantDiagLinearOperator) and points.shape[-1] == num_points:
            return points.diag_values[..., None] * tasks.to_dense()
    return None


def points_of(operator: LinearOperator) -> Tensor:
    """The points of the operator's rows, as our kernel sees them."""
    if isinstance(operator, LazyEvaluatedKernelTensor | BlockOperator):
        return operator.x1
    if isinstance(operator, PlacedOperator):
        return operator.source.x.expand(*operator.batch_shape, -1, -1)
    for part in operator._args:
        if isinstance(part, LinearOperator) and not isinstance(part, DiagLinearOperator):
            return points_of(part)
    raise RuntimeError(
        f"Expected the kernel's lazy matrix at the test points; got a {type(operator).__name__}. Predict with the "
        "whole model in eval mode, and let `forward` treat test points as it treats the training inputs."
    )


def own_diagonal(prior_covariance: LinearOperator) -> DiagLinearOperator | None:
    """What `forward` has added to the kernel's diagonal, such as a jitter. It belongs to the test points too."""
    return prior_covariance._diag_tensor if isinstance(prior_covariance, AddedDiagLinearOperator) else None


def kernels_in(operator: Any) -> list[Any]:
    """The kernels whose lazy matrices are anywhere in the operator, with all their parts."""
    if isinstance(operator, LazyEvaluatedKernelTensor):
        return list(operator.kernel.modules())
    return [kernel for part in getattr(operator, "_args", ()) for kernel in kernels_in(part)]
