"""The posterior, one cut at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import as_float64
from ..._grid.family import CutFamily, parse_cut
from ..._grid.grid import NODE_TOLERANCE, IncompleteGrid
from ..._kernels.function import KernelFunction
from ..._posterior.posterior import Posterior
from .corners import CornerSum

REMAINDER = "remainder"


def has_own_terms(posterior: Posterior) -> bool:
    """Whether the kernel is a sum of one term for each cut."""
    return isinstance(posterior.function, KernelFunction) and not posterior.function.is_product


def cuts_of(posterior: Posterior, grid: IncompleteGrid) -> CutFamily:
    """Those of the data's grid, and with gradients also those that have one more mode."""
    return posterior.function.family if isinstance(posterior.function, KernelFunction) else grid.layout.family


def one_term(posterior: Posterior, grid: IncompleteGrid, cut: tuple[int, ...] | str) -> Posterior | CornerSum:
    """The posterior of one cut's term or of the remainder: the same solve, seen through that part of the kernel."""
    function, family = posterior.function, cuts_of(posterior, grid)
    factors = torch.zeros(len(family), dtype=torch.float64)
    if not isinstance(cut, str):
        number = family.find(np.array([parse_cut(cut, family.num_modes, "cut")], np.int64))[0]
        if number < 0:
            raise ValueError(
                f"The model has terms only for the cuts of its grid, and {cut} is not one of them. All other "
                f"interactions together are the term {REMAINDER!r}."
            )
        factors[number] = 1.0
    elif cut != REMAINDER:
        raise ValueError(f"cut must be a tuple of modes, or {REMAINDER!r}; got {cut!r}.")
    if not has_own_terms(posterior):
        return (
            CornerSum.of_remainder(posterior, grid) if isinstance(cut, str) else CornerSum.of_cut(posterior, grid, cut)
        )
    factors = factors if function.terms is None else factors * function.terms[1]
    part = replace(function, terms=(family, factors), remainder=function.remainder if cut == REMAINDER else None)
    return posterior.restricted(part)


def off_the_cuts(grid: IncompleteGrid, x: Tensor, family: CutFamily | None = None) -> np.ndarray:
    """Whether each point displaces a set of modes that is no cut of `family`, which by default is the grid's."""
    family = grid.layout.family if family is None else family
    reach = grid.slots.amax(1) - grid.slots.amin(1)
    displaced = ((x - grid.reference).abs() > NODE_TOLERANCE * reach).numpy()
    orders, is_off = displaced.sum(1), np.ones(len(x), bool)
    for order in range(family.level + 1):
        rows = np.flatnonzero(orders == order)
        is_off[rows] = family.find(np.nonzero(displaced[rows])[1].reshape(len(rows), order)) < 0
    return is_off


def full_points(grid: IncompleteGrid, cut: tuple[int, ...], x: Any) -> Any:
    """Points given by the cut's modes alone, with the others at the reference. Anything else is left as it is."""
    if isinstance(x, IncompleteGrid):
        return x
    points = as_float64(x, "x")
    points = points[:, None] if points.dim() == len(cut) == 1 else points
    if points.dim() != 2 or points.shape[1] != len(cut) or len(cut) == grid.num_modes:
        return points
    return grid.reference.repeat(len(points), 1).index_copy(1, torch.tensor(cut, dtype=torch.long), points)
