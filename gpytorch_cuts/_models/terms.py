"""The posterior, one cut at a time."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64
from .._contractions.lines import point_slots
from .._data.increments import increments_from_values
from .._grid.family import parse_cut
from .._grid.grid import NODE_TOLERANCE, IncompleteGrid
from .._memory import require_memory
from .._posterior.noise_free import NoiseFreePosterior
from .regression import AnyPosterior
from .series_form import SeriesForm

REMAINDER = "remainder"
#: Squares of sums that cancel by more than this keep fewer than six digits.
_MOST_CANCELLED = 1e5


def one_term(posterior: AnyPosterior, cut: tuple[int, ...] | str) -> AnyPosterior:
    """The posterior of one cut's term or of the remainder: the same solve, seen through that part of the kernel."""
    function, family = posterior.function, posterior.function.layout.family
    factors = torch.zeros(len(family), dtype=torch.float64)
    if not isinstance(cut, str):
        number = family.find(np.array([parse_cut(cut, family.num_modes, "cut")], np.int64))[0]
        if number < 0:
            raise ValueError(
                f"The model has terms only for the cuts of its grid, and {cut} is not one of them. All other "
                f"interactions together are the term {REMAINDER!r}."
            )
        factors[number] = 1.0 if function.terms is None else function.terms[1][number]
    elif cut != REMAINDER:
        raise ValueError(f"cut must be a tuple of modes, or {REMAINDER!r}; got {cut!r}.")
    part = replace(function, terms=(family, factors), remainder=function.remainder if cut == REMAINDER else None)
    if isinstance(posterior, NoiseFreePosterior):
        return posterior.restricted(part)
    term = copy.copy(posterior)
    term.function = part
    term.is_whole = False
    term.mean = term.kernel_sum(posterior.mean.weights)
    return term


def steady_form(posterior: AnyPosterior) -> SeriesForm:
    """The mean in a form whose terms can be squared.

    Where a noise-free grid leaves almost nothing open, the extra points' weights are huge and cancel the series. Their
    net effect is then below the rounding in their squares, and they are left out.
    """
    form = SeriesForm.of(posterior.mean)
    if isinstance(posterior, NoiseFreePosterior) and len(form.extra_x):
        plain = replace(form.function, remainder=None)
        size = form.extra_weights.abs() @ plain.paired(form.extra_x, form.extra_x).clamp_min(0)
        if size > _MOST_CANCELLED * posterior.grid_mean.at_points(form.extra_x).abs().max():
            return SeriesForm.of(posterior.grid_mean)
    return form


def off_the_cuts(grid: IncompleteGrid, x: Tensor) -> np.ndarray:
    """Whether each point displaces a set of modes that is no cut of the grid."""
    reach = grid.slots.amax(1) - grid.slots.amin(1)
    displaced = ((x - grid.reference).abs() > NODE_TOLERANCE * reach).numpy()
    orders, is_off = displaced.sum(1), np.ones(len(x), bool)
    for order in range(grid.cut_level + 1):
        rows = np.flatnonzero(orders == order)
        is_off[rows] = grid.layout.family.find(np.nonzero(displaced[rows])[1].reshape(len(rows), order)) < 0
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


def increments(posterior: AnyPosterior, nodes: Any) -> dict[tuple[int, ...], Tensor]:
    """The n-mode terms of a function on the training cuts, over exactly the nodes named."""
    mean, grid = posterior.mean, posterior.function.grid
    assert grid is not None
    is_own = nodes is None
    nodes = grid if nodes is None else nodes
    named = [as_float64(values, "nodes") for values in (nodes.nodes if isinstance(nodes, IncompleteGrid) else nodes)]
    if len(named) != grid.num_modes:
        raise ValueError(f"Expected one sequence of nodes for each of {grid.num_modes} modes; got {len(named)}.")
    if not grid.layout.is_cut_grid:
        return _sparse_increments(SeriesForm.of(mean), named, is_own)
    target = IncompleteGrid(named, grid.reference, cuts=grid.layout.family, add_reference=True)
    terms = increments_from_values(target, mean.on_grid(target)[:, 0])
    # For each node named, its slot: 0 for the reference, where every term is zero.
    slots = [(values[:, None] == row).long().argmax(1) for values, row in zip(named, target.slots, strict=True)]
    for cut, term in terms.items():
        if cut:
            padded = torch.nn.functional.pad(term, (1, 0) * len(cut))
            terms[cut] = padded[torch.meshgrid(*(slots[mode] for mode in cut), indexing="ij")]
    return terms


def _sparse_increments(form: SeriesForm, nodes: list[Tensor], is_own: bool) -> dict[tuple[int, ...], Tensor]:
    """On a sparse grid's own nodes each term stops at the last node that its cut uses, as the data's do."""
    function, layout = form.function, form.layout
    assert function.grid is not None and not layout.is_cut_grid
    boxes = [box for table in layout.boxes for box in table.tolist()]
    cuts = list(layout.family)
    shapes = [
        [size + 1 for size in box] if is_own else [len(nodes[mode]) for mode in cut]
        for cut, box in zip(cuts, boxes, strict=True)
    ]
    size = sum(8.0 * math.prod(shape) for shape in shapes) * (1 + len(form.extra_x))
    require_memory(size, "A table of every cut on these nodes", "Use fewer nodes, or predict_term for single cuts.")
    table = function.grid.reference.repeat(max(map(len, nodes)), 1)
    for mode, values in enumerate(nodes):
        table[: len(values), mode] = values.flatten()
    basis, columns = form.basis(table), function.factors(table, form.extra_x)
    slots, terms = layout.plan(point_slots).astype(np.int64) - 1, {}
    for number, (cut, box, shape) in enumerate(zip(cuts, boxes, shapes, strict=True)):
        own = slice(layout.offsets[number], layout.offsets[number + 1])
        term = form.coefficients.new_zeros(box)
        term[tuple(slots[own, : len(cut)].T)] = form.coefficients[own] if cut else form.coefficients[0]
        extra = function.variances[number] * form.extra_weights
        for mode, size, count in zip(cut, box, shape, strict=True):
            term = torch.tensordot(term, basis[:count, mode, 1 : size + 1], ([0], [1]))
            extra = extra[..., None, :] * columns[mode, :count]
        terms[cut] = term + extra.sum(-1)
    return terms
