"""One call of the user's function: the part of an evaluation that runs in a worker."""

import multiprocessing
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64

_IMPORTED_BY = os.getpid()


@dataclass
class Attempt:
    """What a worker sends back. Errors travel as text, since not every exception survives pickling."""

    values: np.ndarray | None = None  # in the shape that f gave them
    seconds: float = 0.0
    error: str = ""  # what f raised
    may_need_numpy: bool = False
    misuse: str = ""  # a result that breaks the contract
    worker_died: bool = False


class Misuse(Exception):
    """A result that breaks the contract. Trying again would not help."""


class Caller:
    """The process that asks for a call. Unpickling it, ahead of f and whatever f holds, prepares a worker."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepare_worker, (os.getpid(),)


def attempt(caller: Caller, f: Callable[[Any], Any], points: np.ndarray, as_numpy: bool) -> Attempt:
    """Call f once."""
    # A copy, because f may change its argument and a retry needs the points again.
    argument = points.copy() if as_numpy else torch.from_numpy(points.copy())
    began = time.monotonic()
    try:
        values = as_array(f(argument))
    except Misuse as error:
        return Attempt(misuse=str(error))
    except Exception as error:
        return Attempt(None, time.monotonic() - began, describe(error), _may_be_about_tensors(error))
    return Attempt(values, time.monotonic() - began)


def as_array(result: Any) -> np.ndarray:
    if result is None:
        raise Misuse("f returned None.")
    if isinstance(result, (list, tuple)):
        result = [value.detach().cpu().numpy() if isinstance(value, Tensor) else value for value in result]
    try:
        return as_float64(result, "The result of f").detach().numpy().copy()
    except ValueError as error:
        raise Misuse(str(error)) from None


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().rstrip('.')[:500]}"


def _prepare_worker(caller_id: int) -> Caller:
    # A pool that forked before the package was imported imports it by itself.
    was_forked = os.getpid() != _IMPORTED_BY or type(multiprocessing.current_process()).__name__ == "ForkProcess"
    if was_forked and os.getpid() != caller_id:
        # OpenMP's threads do not survive a fork, and torch would wait for them for ever.
        torch.set_num_threads(1)
    return Caller()


def _may_be_about_tensors(error: Exception) -> bool:
    """Whether this is how NumPy code fails on a tensor, as np.sum(x, axis=1), x.astype and x[:, ::-1] do."""
    is_typical = isinstance(error, (TypeError, AttributeError, AssertionError))
    return is_typical or any(word in str(error).lower() for word in ("tensor", "torch", "step must be greater"))
