"""The posterior, one cut at a time."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64
from .._data.increments import increments_from_values
from .._grid.family import parse_cut
from .._grid.grid import IncompleteGrid
from .._posterior.grid import GridPosterior
from .._posterior.kernel_sum import KernelSum


def one_term(posterior: GridPosterior, cut: tuple[int, ...]) -> GridPosterior:
    """The posterior of the kernel's term for `cut`: the same solve, seen through a kernel with that term alone."""
    function, family = posterior.function, posterior.function.layout.family
    number = family.find(np.array([parse_cut(cut, family.num_modes, "cut")], np.int64))[0]
    if number < 0:
        raise ValueError(f"The model has terms only for the cuts of its grid, and {cut} is not one of them.")
    factors = torch.zeros(len(family), dtype=torch.float64)
    factors[number] = 1.0 if function.terms is None else function.terms[1][number]
    term = copy.copy(posterior)
    term.function, term.is_whole = replace(function, terms=(family, factors)), False
    term.mean = KernelSum(term.function, posterior.mean.weights, posterior.mean.extra_x)
    return term


def full_points(grid: IncompleteGrid, cut: tuple[int, ...], x: Any) -> Any:
    """Points given by the cut's modes alone, with the others at the reference. Anything else is left as it is."""
    if isinstance(x, IncompleteGrid):
        return x
    points = as_float64(x, "x")
    points = points[:, None] if points.dim() == len(cut) == 1 else points
    if points.dim() != 2 or points.shape[1] != len(cut) or len(cut) == grid.num_modes:
        return points
    return grid.reference.repeat(len(points), 1).index_copy(1, torch.tensor(cut, dtype=torch.long), points)


def increments(mean: KernelSum, nodes: Any) -> dict[tuple[int, ...], Tensor]:
    """The n-mode terms of a function on the training cuts, over exactly the nodes named."""
    grid = mean.function.grid
    assert grid is not None
    nodes = grid if nodes is None else nodes
    named = [as_float64(values, "nodes") for values in (nodes.nodes if isinstance(nodes, IncompleteGrid) else nodes)]
    if len(named) != grid.num_modes:
        raise ValueError(f"Expected one sequence of nodes for each of {grid.num_modes} modes; got {len(named)}.")
    target = IncompleteGrid(named, grid.reference, cuts=grid.layout.family, add_reference=True)
    terms = increments_from_values(target, mean.on_grid(target)[:, 0])
    # For each node named, its slot: 0 for the reference, where every term is zero.
    slots = [(values[:, None] == row).long().argmax(1) for values, row in zip(named, target.slots, strict=True)]
    for cut, term in terms.items():
        if cut:
            padded = torch.nn.functional.pad(term, (1, 0) * len(cut))
            terms[cut] = padded[torch.meshgrid(*(slots[mode] for mode in cut), indexing="ij")]
    return terms
