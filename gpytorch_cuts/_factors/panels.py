"""Dense algebra in steps of under a second, since Ctrl-C is answered only between two calls of LAPACK.

Matrices may have batch dimensions. Of a symmetric one, only the lower triangle is read.
"""

from contextlib import AbstractContextManager

import torch
from torch import Tensor

from .._contractions.autograd import slices
from .._threads import threads_for

_FLOPS_PER_STEP = 2e10
#: LAPACK does about this many in the time of one simple operation on an entry of a vector.
_FLOPS_PER_OPERATION = 100
#: The rows in a step of a symmetric product. More would waste work above the diagonal.
_PANEL = 384


def cholesky(matrix: Tensor) -> tuple[Tensor, bool]:
    """The lower factor, and whether there is none."""
    size = matrix.shape[-1]
    if size**3 / 3 <= _FLOPS_PER_STEP:
        with _threads_for_flops(matrix.numel() * size / 3):
            lower, failed = torch.linalg.cholesky_ex(matrix)
        return lower, bool(failed.any())
    lower, first, second = torch.zeros_like(matrix), slice(size // 2), slice(size // 2, size)
    lower[..., first, first], has_failed = cholesky(matrix[..., first, first])
    if not has_failed:
        lower[..., second, first] = below = solve(lower[..., first, first], matrix[..., second, first].mT).mT
        rest = add_lower_product(matrix[..., second, second].clone(), below, below.mT, -1.0)
        lower[..., second, second], has_failed = cholesky(rest)
    return lower, has_failed


def solve(triangular: Tensor, rhs: Tensor, upper: bool = False) -> Tensor:
    """Differentiable."""
    with _threads_for_flops(triangular.numel() * rhs.shape[-1]):
        columns = _columns(triangular, rhs)
        parts = [torch.linalg.solve_triangular(triangular, rhs[..., own], upper=upper) for own in columns]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def inverse(lower: Tensor) -> Tensor:
    """Of the matrix that has this Cholesky factor."""
    size = lower.shape[-1]
    if 2 * size**3 / 3 <= _FLOPS_PER_STEP:
        with _threads_for_flops(2 * lower.numel() * size / 3):
            # It is symmetric, and LAPACK's order is that of the transpose.
            return torch.cholesky_inverse(lower).mT
    result, first, second = lower.new_empty(lower.shape), slice(size // 2), slice(size // 2, size)
    response = solve(lower[..., first, first].mT, lower[..., second, first].mT, upper=True)
    result[..., second, second] = inverse(lower[..., second, second])
    mixed = set_product(result[..., first, second], response, result[..., second, second], -1.0)
    result[..., second, first] = mixed.mT
    result[..., first, first] = mirrored(add_lower_product(inverse(lower[..., first, first]), mixed, response.mT, -1.0))
    return result


def set_product(target: Tensor, left: Tensor, right: Tensor, sign: float) -> Tensor:
    """Write sign * left @ right into `target`."""
    with _threads_for_flops(2 * left.numel() * right.shape[-1]):
        for own in _columns(left, right):
            torch.mul(left @ right[..., own], sign, out=target[..., own])
    return target


def add_lower_product(target: Tensor, left: Tensor, right: Tensor, sign: float) -> Tensor:
    """Add sign * left @ right to the lower triangle of `target`; torch has no symmetric product of its own."""
    with _threads_for_flops(left.numel() * right.shape[-1]):
        for rows in slices(target.shape[-1], _PANEL):
            target[..., rows, : rows.stop].add_(left[..., rows, :] @ right[..., : rows.stop], alpha=sign)
    return target


def mirrored(matrix: Tensor) -> Tensor:
    """In place: its lower triangle, and the same above."""
    return matrix.tril_().add_(matrix.tril(-1).mT)


def _columns(left: Tensor, right: Tensor) -> list[slice]:
    return slices(right.shape[-1], int(_FLOPS_PER_STEP / (2 * left.numel() + 1))) or [slice(0)]


def _threads_for_flops(flops: float) -> AbstractContextManager[None]:
    return threads_for(flops / _FLOPS_PER_OPERATION)
