"""Autograd helpers for compiled maps, for caches, and for sums too large to keep a graph of."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from torch.utils.module_tracker import ModuleTracker

from .._threads import in_parallel

Map = Callable[[Tensor], Tensor]
Gradients = tuple[Tensor | None, ...]


@contextmanager
def plain_tensors() -> Iterator[None]:
    """Make tensors that are fit for a cache: without history, and usable after `torch.inference_mode` has ended."""
    with torch.inference_mode(False), torch.no_grad():
        yield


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


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> None:
        raise NotImplementedError(
            "gpytorch_cuts gives only first derivatives of its structured products, solves and log-determinants, and a "
            "second one was asked for. Take finite differences of the gradient instead."
        )


def final_gradients(gradients: Iterable[Tensor | None], sources: Iterable[Tensor | None]) -> Gradients:
    """Gradients that a backward pass computed from `sources` without a graph, made to raise if differentiated."""
    live = [source for source in sources if source is not None and source.requires_grad]
    if not (live and torch.is_grad_enabled() and ModuleTracker().is_bw):
        return tuple(gradients)
    return tuple(None if gradient is None else _Final.apply(gradient, *live) for gradient in gradients)


def first_order_only(backward: Callable[..., Gradients]) -> Callable[..., Gradients]:
    """For the backward pass of a Function that has saved all its tensor inputs: a second derivative raises.

    Torch's `once_differentiable` does not tie its error to the inputs, so `autograd.grad` leaves the term out unseen.
    """

    @functools.wraps(backward)
    def guarded(ctx: Any, *adjoints: Tensor) -> Gradients:
        with torch.no_grad():
            gradients = backward(ctx, *adjoints)
        return final_gradients(gradients, (*ctx.saved_tensors, *adjoints))

    return guarded


def with_gradients(value: Tensor, inputs: Iterable[Tensor], gradients: Iterable[Tensor]) -> Tensor:
    """A number that was computed without a graph, given terms that are zero and carry its gradients to its inputs."""
    linear_part = torch.stack([(one * gradient).sum() for one, gradient in zip(inputs, gradients, strict=True)]).sum()
    return value + (linear_part - linear_part.detach())


def in_pieces(
    function: Callable[..., Tensor], pieces: list[slice], dim: int = 0, inputs: Sequence[Tensor] = (), work: float = 0
) -> Tensor:
    """function(piece, *inputs) for each piece, joined along `dim`. The backward pass recomputes one at a time.

    If `inputs` are named, only they are sure to get gradients, and no graph is kept for a piece: its small nodes would
    pin the piece's freed temporaries, so memory would grow with the number of pieces. Leave them out only for a
    function that reaches tensors which cannot be listed, such as a module's parameters.

    A function that needs little memory and changes nothing may name its `work`, as for `in_parallel`.
    """
    if len(pieces) <= 1:
        return function(pieces[0] if pieces else slice(0, 0), *inputs)
    if torch.is_grad_enabled() and inputs:
        return _Recomputed.apply(function, pieces, dim, *inputs)
    if torch.is_grad_enabled():
        return torch.cat([checkpoint(function, piece, use_reentrant=False) for piece in pieces], dim)
    # Small results kept between large temporaries would fragment the heap, so they go into one tensor.
    first = function(pieces[0], *inputs).movedim(dim, 0)
    result = first.new_empty(pieces[-1].stop, *first.shape[1:])
    result[pieces[0]] = first
    in_parallel(lambda piece: result[piece].copy_(function(piece, *inputs).movedim(dim, 0)), pieces[1:], work)
    return result.movedim(0, dim).contiguous()


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], pieces: list[slice], dim: int, *inputs: Tensor) -> Tensor:
        ctx.plan = function, pieces, dim
        ctx.save_for_backward(*inputs)
        return in_pieces(function, pieces, dim, inputs).detach()

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        function, pieces, dim = ctx.plan
        keep_graph = torch.is_grad_enabled()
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


def slices(count: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
