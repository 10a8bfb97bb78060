"""Numba decorators."""

from collections.abc import Callable
from typing import Any

import numba

#: For helpers called in inner loops, where passing tuples of arrays would cost more than the work.
inlined: Any = numba.njit(inline="always")


def compiled_loop(function: Callable[..., Any], allocates: bool = True) -> Any:
    """Compile on first call and cache on disk. The GIL is released, so plain threads run the loop in parallel."""
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"contract", "reassoc"},
        "error_model": "numpy",
        "_nrt": allocates,
    }
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(function, **options)


def lean_loop(function: Callable[..., Any]) -> Any:
    """A compiled loop that allocates nothing, and so is spared the counting of references to its arrays."""
    return compiled_loop(function, allocates=False)
