"""The package's warnings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class ConvergenceWarning(RuntimeWarning):
    """A solve or a fit stopped short of its tolerance."""


class FallbackWarning(RuntimeWarning):
    """A large problem left the structured path, so it is slower, larger or no longer exact."""


_held: ContextVar[list[str] | None] = ContextVar("held_complaints", default=None)


def warn_unconverged(message: str) -> None:
    """A `ConvergenceWarning`, unless this thread is holding them back."""
    held = _held.get()
    if held is None:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    else:
        held.append(message)


def are_complaints_held() -> bool:
    return _held.get() is not None


@contextmanager
def held_complaints() -> Iterator[list[str]]:
    """Collect this thread's calls of `warn_unconverged`. The warning filters, which all threads share, are not used."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)
