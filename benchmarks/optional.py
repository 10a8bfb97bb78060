"""The programs of the benchmarks extra. Without one, the rows that need it have gaps, and cannot be published."""

import importlib
import sys
from types import ModuleType


def optional(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except (ImportError, OSError) as error:  # an install may lack the links to its shared libraries
        print(f"{name}, of the benchmarks extra, is left out: {error}", file=sys.stderr)
        return None
