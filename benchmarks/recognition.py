"""Recognising a grid in shuffled rows, and refusing what is no grid"""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
import torch

from gpytorch_cuts import IncompleteGrid, NotAGridError
from gpytorch_cuts._recognition.recognition import MAX_EXTRA_POINTS, recognise

from .records import Rows
from .timing import fastest

NUM_MODES = 24


def cases(level: int) -> Iterator[tuple[str, IncompleteGrid, torch.Tensor]]:
    """At level 3, 7 nodes give butadiene's 447,265 points and 14 nodes ten times as many."""
    rng = np.random.default_rng(0)
    grid = IncompleteGrid([np.arange(-3, 4) / 3] * NUM_MODES, cut_level=level)
    x = grid.points_at(rng.permutation(len(grid)))
    yield "clean", grid, x
    yield "float32", grid, x.float()
    yield "every coordinate off by up to 1e-6", grid, x + torch.from_numpy(rng.uniform(-1e-6, 1e-6, x.shape))
    extra = torch.from_numpy(rng.normal(size=(MAX_EXTRA_POINTS, NUM_MODES))).clamp(-1, 1)
    yield "30% absent, 5,000 extra rows", grid, torch.cat([x[int(0.3 * len(x)) :], extra])
    grid = IncompleteGrid([np.arange(-6, 8) / 7] * NUM_MODES, cut_level=level)
    yield "clean, 14 nodes per mode", grid, grid.points_at(rng.permutation(len(grid)))


def sparse_cases(level: int) -> Iterator[tuple[str, IncompleteGrid, torch.Tensor]]:
    """Smolyak's grid has 19,697 points at level 3 and 244,001 at level 4."""
    rng = np.random.default_rng(0)
    grid = IncompleteGrid.sparse([[-1] * NUM_MODES, [1] * NUM_MODES], level)
    x = grid.points_at(rng.permutation(len(grid)))
    yield "sparse grid, clean", grid, x
    extra = torch.from_numpy(rng.uniform(-1, 1, (1000, NUM_MODES)))
    yield "sparse grid, 5% absent, 1,000 extra rows", grid, torch.cat([x[int(0.05 * len(x)) :], extra])


def recognise_as(grid: IncompleteGrid, x: torch.Tensor) -> None:
    found = recognise(x)[0]
    # A general grid leaves out absent points that have no row above them.
    least = len(grid) if grid.layout.is_cut_grid else 0.95 * len(grid)
    if found.layout.is_cut_grid != grid.layout.is_cut_grid or not least <= len(found) <= len(grid):
        raise AssertionError(f"Expected {grid}; got {found}.")


def expect_refusal(x: np.ndarray) -> None:
    try:
        recognise(x)
    except NotAGridError:
        return
    raise AssertionError("Expected a refusal.")


def rows(quick: bool) -> Rows:
    for name, grid, x in chain(cases(level=2 if quick else 3), sparse_cases(level=3 if quick else 4)):
        yield "recognised", {"case": name, "rows": len(x), "seconds": fastest(partial(recognise_as, grid, x))}

    uniform = np.random.default_rng(0).random((100_000 if quick else 1_000_000, NUM_MODES))
    for name, x in ("uniform", uniform), ("random binary", uniform.round()):
        yield "refused", {"case": name, "rows": len(x), "seconds": fastest(partial(expect_refusal, x))}
