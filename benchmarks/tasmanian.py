"""Tasmanian, from the benchmarks extra, or None."""

import sys

try:
    import Tasmanian
except (ImportError, OSError) as error:  # an install may lack the links to its shared libraries
    Tasmanian = None
    print(f"Tasmanian, of the benchmarks extra, is left out: {error}", file=sys.stderr)

__all__ = ["Tasmanian"]
