"""Autograd helpers for compiled maps and for sums too large to keep a graph of."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

Map = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forward: Map, transpose: Map, vectors: Tensor) -> Tensor:
        ctx.maps = forward, transpose
        return forward(vectors.detach())

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[None, None, Tensor]:
        return None, None, linear(ctx.maps[1], ctx.maps[0], adjoints[0])


def linear(forward: Map, transpose: Map, vectors: Tensor) -> Tensor:
    """forward(vectors), differentiable to any order, for a fixed linear map."""
    return _Linear.apply(forward, transpose, vectors)


def in_pieces(function: Callable[[slice], Tensor], pieces: list[slice], dim: int = 0) -> Tensor:
    """The pieces' results joined. If there are several, the backward pass recomputes one at a time."""
    if len(pieces) <= 1:
        return function(pieces[0] if pieces else slice(0, 0))
    if torch.is_grad_enabled():
        return torch.cat([checkpoint(function, piece, use_reentrant=False) for piece in pieces], dim)
    # Small results kept between large temporaries would fragment the heap, so they go into one tensor.
    first = function(pieces[0]).movedim(dim, 0)
    result = first.new_empty(pieces[-1].stop, *first.shape[1:])
    result[pieces[0]] = first
    for piece in pieces[1:]:
        result[piece] = function(piece).movedim(dim, 0)
    return result.movedim(0, dim).contiguous()


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], pieces: list[slice], dim: int, *inputs: Tensor) -> Tensor:
        ctx.plan = function, pieces, dim
        ctx.save_for_backward(*inputs)
        return in_pieces(lambda piece: function(piece, *inputs), pieces, dim).detach()

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        (function, pieces, dim), keep_graph = ctx.plan, torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep the gradients of inputs apart, even if one was made from another.
            inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            live = [tensor for tensor in inputs if tensor.requires_grad]
            totals = [torch.zeros_like(tensor) for tensor in live]
            for piece in pieces:
                adjoint = adjoints[0].narrow(dim, piece.start, piece.stop - piece.start)
                parts = torch.autograd.grad(
                    function(piece, *inputs), live, adjoint, create_graph=keep_graph, materialize_grads=True
                )
                for total, part in zip(totals, parts, strict=True):
                    total += part
        return None, None, None, *(totals.pop(0) if tensor.requires_grad else None for tensor in inputs)


def in_pieces_of(function: Callable[..., Tensor], pieces: list[slice], *inputs: Tensor, dim: int = 0) -> Tensor:
    """As `in_pieces`, for function(piece, *inputs), and differentiable with respect to the inputs alone.

    No graph is kept for a piece. Its small nodes would pin the piece's freed temporaries, and memory would grow.
    """
    if len(pieces) > 1 and torch.is_grad_enabled():
        return _Recomputed.apply(function, pieces, dim, *inputs)
    return in_pieces(lambda piece: function(piece, *inputs), pieces, dim)


def slices(count: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
