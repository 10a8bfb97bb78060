"""How far rows may be from a full grid, and the error for those that are further."""

import math

import numpy as np

#: The most rows that may lie off the grid. They are solved for densely.
MAX_EXTRA_POINTS = 5000
MAX_EXTRA_PER_GRID_ROW = 4
MIN_FILL = 0.4
_ADVICE = (
    "If the rows are meant to be a grid, round the coordinates to their nodes, or state the grid: "
    "IncompleteGridData.from_points(x, y, grid=grid). Scattered data needs a dense or variational GP, in which "
    "CutsAdditiveKernel is an ordinary kernel."
)


class NotAGridError(ValueError):
    """The rows do not form an incomplete grid, even allowing for absent and extra rows."""


def max_extra(num_rows: int) -> int:
    return min(MAX_EXTRA_POINTS, num_rows * MAX_EXTRA_PER_GRID_ROW // (MAX_EXTRA_PER_GRID_ROW + 1))


def refusal(num_rows: int, cause: str, sizes: np.ndarray, level: int) -> NotAGridError:
    """`sizes` and `level` describe the grid that would hold every row."""
    logs = np.log(sizes[sizes > 0])
    if level >= len(logs):
        log_size = np.log1p(sizes).sum()
    else:
        by_order = np.concatenate([[0.0], np.full(level, -np.inf)])
        for log in logs:
            by_order[1:] = np.logaddexp(by_order[1:], by_order[:-1] + log)
        log_size = np.logaddexp.reduce(by_order)
    size = f"{math.exp(log_size):,.0f}" if log_size < 27 else f"1e{log_size / math.log(10):.0f}"
    return NotAGridError(
        f"The {num_rows:,} rows of x do not form an incomplete grid: {cause}. A grid through all of them would need "
        f"about {size} points (up to {int(sizes.max()) + 1:,} nodes per mode, cut level {level}). {_ADVICE}"
    )
