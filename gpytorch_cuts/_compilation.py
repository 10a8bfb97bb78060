"""Numba decorators, and a disk cache that is never stale.

Python calls a `compiled_loop` or a `lean_loop`. Compiled code alone calls the other three.
"""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.cpu import CPUTargetOptions
from numba.extending import register_jitable

from ._hooks import require_hooks

# The switch for Numba's runtime, which allocates and counts references. Its atomic updates on shared arrays would
# make threads queue.
require_hooks(CPUTargetOptions, "_nrt")

# Parsing the modules whole would add a third of a second to every import.
_RELATIVE_IMPORT = re.compile(r"^ *from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_ROUTINE_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": False}

#: Pasted into its caller, whose options it takes. For small helpers of inner loops.
inlined: Any = numba.njit(inline="always")
#: Compiled once however many call it. It allocates nothing, and its arithmetic keeps the written order.
routine: Any = register_jitable(**_ROUTINE_OPTIONS)
#: A routine that LLVM merges into its callers, where passing tuples of arrays would cost more than the work.
inlined_routine: Any = register_jitable(forceinline=True, **_ROUTINE_OPTIONS)


def compiled_loop(function: Callable[..., Any], allocates: bool = True) -> Any:
    """Compile on first call and cache on disk. The GIL is released, so plain threads run the loop in parallel."""
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"contract", "reassoc"},
        "error_model": "numpy",
        "_nrt": allocates,
        "no_cfunc_wrapper": True,
    }
    try:
        # Numba notices edits only to a function's own file, so the cache's name carries a digest of the others.
        function.__qualname__ += "_" + _digest_with_imports(Path(inspect.getfile(function)))
        return numba.njit(function, cache=True, **options)
    except (OSError, RuntimeError):  # there is no source to read, or no folder to write to
        return numba.njit(function, **options)


def lean_loop(function: Callable[..., Any]) -> Any:
    """A compiled loop that allocates nothing, and so is spared the counting of references to its arrays."""
    return compiled_loop(function, allocates=False)


def _digest_with_imports(module: Path) -> str:
    """A digest of a module's source and of all that it reaches by relative imports, the package's only kind."""
    sources: dict[Path, bytes] = {}
    waiting = [module]
    while waiting:
        path = waiting.pop()
        if path not in sources:
            sources[path] = path.read_bytes()
            waiting += _imported_files(path, sources[path])
    return hashlib.sha256(b"\0".join(sources.values())).hexdigest()[:12]


@cache
def _imported_files(module: Path, source: bytes) -> list[Path]:
    files: list[Path] = []
    for dots, path, names in _RELATIVE_IMPORT.findall(source.decode()):
        origin = module.parents[len(dots) - 1].joinpath(*path.split("."))
        for name in re.findall(r"\w+", names):
            # A name is a module of its own, or else is defined in the one that it is imported from.
            files += list(_source_files(origin / name)) or _source_files(origin)
    return files


def _source_files(stem: Path) -> Iterator[Path]:
    return filter(Path.is_file, (stem / "__init__.py", stem.with_name(f"{stem.name}.py")))
