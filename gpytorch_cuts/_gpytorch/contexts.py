"""Two contexts that the adapter's own calls run in. Neither is seen by other threads."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import torch

from .._contractions.autograd import plain_tensors

_is_training_set: ContextVar[bool] = ContextVar("is_training_set", default=False)


@contextmanager
def training_set() -> Iterator[None]:
    """Kernels take the inputs of a square matrix for the training set, as they do in training mode."""
    token = _is_training_set.set(True)
    try:
        yield
    finally:
        _is_training_set.reset(token)


def is_training_set() -> bool:
    return _is_training_set.get()


@contextmanager
def outside_inference() -> Iterator[None]:
    """Turn inference mode into `no_grad`, since a tensor cached in it could never be used with gradients."""
    with plain_tensors() if torch.is_inference_mode_enabled() else nullcontext():
        yield
