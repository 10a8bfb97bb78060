"""Numba decorators for the product's loops.

The loops allocate nothing, so reference counting is off: its atomic updates on shared arrays would make threads
queue. Floating-point operations keep their written order.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}

#: For functions that only compiled code calls.
routine = register_jitable(**_OPTIONS)
inlined = register_jitable(forceinline=True, **_OPTIONS)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile on first call, release the GIL, and cache on disk: beside the source, else in the user's cache."""
    try:
        # Numba notices edits only to a function's own file, so the cache's name carries a digest of the others.
        sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
        function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:8]
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # neither folder is writable
        return numba.njit(function, nogil=True, **_OPTIONS)
