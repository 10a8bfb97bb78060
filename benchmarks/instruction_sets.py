"""The kernel product with all the processor's instructions and with AVX2 alone"""

import math
import os
import subprocess
import sys
from functools import partial

import torch

from .product_problem import Problem, Size
from .records import Rows
from .timing import fastest

SIZE, SMALL_SIZE = Size(3, 10, 48), Size(3, 10, 16)
_SIDE = 1500
#: What Numba is told of the processor. It then compiles anew, so each runs in a process of its own.
FEATURES = {
    "all": {},
    "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2,+popcnt"},
}


def operations(size: Size) -> int:
    """Each cut's Kronecker product takes a multiplication and an addition for each axis, point and node."""
    return sum(2 * math.comb(size.modes, order) * order * size.n ** (order + 1) for order in range(size.alpha + 1))


def _seconds_with(features: dict[str, str], size: Size) -> float:
    command = [sys.executable, "-m", __name__, *map(str, size)]
    return float(subprocess.run(command, env=os.environ | features, capture_output=True, check=True).stdout)


def rows(quick: bool) -> Rows:
    size, matrix = SMALL_SIZE if quick else SIZE, torch.rand(_SIDE, _SIDE, dtype=torch.float64)
    rate = 2 * _SIDE**3 / fastest(partial(torch.mm, matrix, matrix), runs=5)
    for name, features in FEATURES.items():
        seconds = min(_seconds_with(features, size) for _ in range(1 if quick else 2))
        measured = {"seconds": seconds, "rate": operations(size) / seconds, "matrix_rate": rate}
        yield "product", {"instructions": name, "points": size.points, **measured}


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(fastest(Problem(Size(*map(int, sys.argv[1:]))).product, runs=10))
