"""A product kernel among values and slopes, for any base kernels and any points. Everything is differentiable.

Rows are in GPyTorch's order: each point's value, and then its D slopes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces
from .._contractions.cross import column_blocks
from .function import KernelFunction, Modes

#: A base kernel's value is kept this far from zero, so that its derivatives can be divided by it.
_LEAST_VALUE = 1e-20
#: About how many numbers autograd holds per pair of coordinates.
_DEPTH = 32


def paired_slopes(modes: Modes, a: Tensor, b: Tensor) -> Tensor:
    """count x D x 2 x 2: the base kernels and their derivatives by either side, for count x D paired coordinates."""
    is_wanted = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        a, b = (x.clone() if is_wanted and x.requires_grad else x.detach().clone().requires_grad_() for x in (a, b))
        # As 1 x 1 matrices, since the library's diagonals lose their second derivatives where two points coincide.
        values = modes(a[..., None], b[..., None], False)[..., 0, 0]
        try:
            by_a = _slope(values, a)
            parts = [values, _slope(values, b), by_a, _slope(by_a, b)]
        except NotImplementedError as error:
            raise ValueError(
                f"A base kernel needs second derivatives by its inputs, and torch has none for this one ({error}). Use "
                "RBFKernel, MaternKernel, RQKernel, or a kernel that is written without torch.cdist."
            ) from error
    parts[0] = torch.where(values.abs() < _LEAST_VALUE, _LEAST_VALUE, values)
    return torch.stack(parts, -1).unflatten(-1, (2, 2))


def _slope(values: Tensor, x: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(values.sum(), x, create_graph=True, materialize_grads=True)[0]


def all_slopes(modes: Modes, a: Tensor, b: Tensor, orders: int) -> Tensor:
    """The same as `KernelFunction.slopes`."""
    left, right = torch.broadcast_tensors(a.T[:, None], b.T[None])
    slopes = paired_slopes(modes, left.flatten(0, 1), right.flatten(0, 1))
    return slopes.unflatten(0, left.shape[:2]).movedim(2, 0)[..., :orders, :]


class _Blocks(NamedTuple):
    """The block of a pair of points is value * (left right' + diag(own)). Vectors have D + 1 entries."""

    value: Tensor
    left: Tensor
    right: Tensor
    own: Tensor

    @classmethod
    def of(cls, function: KernelFunction, x1: Tensor, x2: Tensor) -> "_Blocks":
        """For ... x D points that broadcast."""
        x1, x2 = torch.broadcast_tensors(x1, x2)
        slopes = paired_slopes(function.modes, x1.flatten(0, -2), x2.flatten(0, -2)).view(*x1.shape, 2, 2)
        ratios = slopes / slopes[..., :1, :1]
        left, right = (
            torch.nn.functional.pad(side, (1, 0), value=1.0) for side in (ratios[..., 1, 0], ratios[..., 0, 1])
        )
        own = torch.nn.functional.pad(ratios[..., 1, 1] - ratios[..., 1, 0] * ratios[..., 0, 1], (1, 0))
        return cls(function.order_variances[0] * slopes[..., 0, 0].prod(-1), left, right, own)


def dense(function: KernelFunction, x1: Tensor, x2: Tensor) -> Tensor:
    def piece(rows: slice) -> Tensor:
        value, left, right, own = _Blocks.of(function, x1[rows, None], x2)
        blocks = (left[..., None] * right[..., None, :] + own.diag_embed()) * value[..., None, None]
        return blocks.transpose(1, 2).flatten(2)

    return in_pieces(piece, column_blocks(x2.numel() * (_DEPTH + x2.shape[1]), len(x1))).flatten(0, 1)


def times(function: KernelFunction, x1: Tensor, x2: Tensor, rhs: Tensor) -> Tensor:
    """len(x1) x (D + 1) x k, for len(x2) x (D + 1) x k `rhs`. It takes O(D) per pair of points and column."""

    def piece(rows: slice) -> Tensor:
        value, left, right, own = _Blocks.of(function, x1[rows, None], x2)
        sums = torch.einsum("ijb,jbk->ijk", right, rhs) * value[..., None]
        return left.mT @ sums + torch.einsum("ija,jak->iak", own * value[..., None], rhs)

    return in_pieces(piece, column_blocks(x2.numel() * _DEPTH + len(x2) * rhs.shape[2], len(x1)))


def entries(function: KernelFunction, x1: Tensor, x2: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The entry of each row and column. Each distinct pair of points is evaluated once."""
    run = x1.shape[1] + 1
    pairs, places = (rows // run * len(x2) + columns // run).unique(return_inverse=True)

    def piece(some: slice) -> Tensor:
        value, *vectors = _Blocks.of(function, x1[pairs[some] // len(x2)], x2[pairs[some] % len(x2)])
        return torch.stack([vectors[0] * value[:, None], vectors[1], vectors[2] * value[:, None]], 1)

    left, right, own = in_pieces(piece, column_blocks(run * _DEPTH, len(pairs))).unbind(1)
    a, b = rows % run, columns % run
    return left[places, a] * right[places, b] + own[places, a] * (a == b)
