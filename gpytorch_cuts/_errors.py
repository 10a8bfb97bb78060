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
_few_tests: ContextVar[bool] = ContextVar("few_tests", default=False)


def warn_unconverged(message: str) -> None:
    """A `ConvergenceWarning`, unless this thread is holding them back."""
    held = _held.get()
    if held is None:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    else:
        held.append(message)


@contextmanager
def expecting_few_tests() -> Iterator[None]:
    """For a caller whose designs are small by intent, and whose manual says what that costs the error bars."""
    token = _few_tests.set(True)
    try:
        yield
    finally:
        _few_tests.reset(token)


def are_few_tests_expected() -> bool:
    return _few_tests.get()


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
