"""The n-mode terms of the posterior mean, on nodes that are given per mode or per cut."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import as_float64
from ..._contractions.lines import point_slots
from ..._data.coordinates import Coordinates
from ..._data.increments import increments_from_values
from ..._data.tables import Cut, by_cut
from ..._grid.grid import IncompleteGrid
from ..._memory import require_memory
from ..._posterior.means.hermite import HermiteMean
from ..._posterior.means.series import SeriesMean
from ..._posterior.posterior import Posterior
from .corners import CornerSum
from .terms import cuts_of, has_own_terms

#: Per cut, the nodes of each of its modes, which ascend.
_Axes = dict[Cut, list[Tensor]]


def increments(posterior: Posterior, grid: IncompleteGrid, nodes: Any, coordinates: Coordinates) -> dict[Cut, Tensor]:
    """The terms of the training cuts, or of those that `nodes` names, over exactly the nodes named."""
    if isinstance(nodes, Mapping):
        return _on_own_nodes(posterior, grid, nodes, coordinates)
    layout = grid.layout
    given = grid if nodes is None else nodes
    named = [as_float64(values, "nodes") for values in (given.nodes if isinstance(given, IncompleteGrid) else given)]
    if len(named) != grid.num_modes:
        raise ValueError(f"Expected one sequence of nodes for each of {grid.num_modes} modes; got {len(named)}.")
    if nodes is not None:
        named = [coordinates.of_mode(mode, values) for mode, values in enumerate(named)]
    if layout.is_cut_grid:
        return _through_a_grid(posterior, grid, named, cuts_of(posterior, grid))
    # On a sparse grid's own nodes each term stops at the last node that its cut uses, as the data's do.
    boxes = (box for table in layout.boxes for box in table.tolist())
    axes = {
        cut: [named[mode].flatten()[: size + 1 if nodes is None else None] for mode, size in zip(cut, box, strict=True)]
        for cut, box in zip(layout.family, boxes, strict=True)
    }
    return _on_a_sparse_grid(posterior, grid, axes)


def _on_own_nodes(
    posterior: Posterior, grid: IncompleteGrid, nodes: Mapping[Any, Any], coordinates: Coordinates
) -> dict[Cut, Tensor]:
    given = {(): ((), []), **by_cut(nodes, grid.num_modes, "nodes")}
    known = set(grid.cuts)
    axes: _Axes = {}
    for cut, (modes, sequences) in given.items():
        # Slopes tell of the cuts above the grid's too.
        if cut not in known and not isinstance(posterior.mean, HermiteMean):
            raise ValueError(f"The model has increments only for the cuts of its grid, and {modes} is not one of them.")
        own = [as_float64(values, f"nodes[{modes}]") for values in sequences]
        if len(own) != len(cut) or any(axis.dim() != 1 or not len(axis) or not axis.isfinite().all() for axis in own):
            raise ValueError(f"nodes[{modes}] must be a list of {len(cut)} sequences of finite nodes, one per axis.")
        axes[cut] = [coordinates.of_mode(mode, own[modes.index(mode)]) for mode in cut]
    if grid.layout.is_cut_grid:
        terms: dict[Cut, Tensor] = {}
        for cuts, shared in _sharing_nodes(axes):
            named = [shared.get(mode, centre[None]) for mode, centre in enumerate(grid.reference)]
            # Their subsets come too, on nodes that may not be the subsets' own.
            on_shared = _through_a_grid(posterior, grid, named, cuts)
            terms |= {cut: on_shared[cut] for cut in cuts}
    else:
        terms = _on_a_sparse_grid(posterior, grid, axes)
    return {modes: terms[cut].permute([cut.index(mode) for mode in modes]) for cut, (modes, _) in given.items()}


def _sharing_nodes(axes: _Axes) -> list[tuple[list[Cut], dict[int, Tensor]]]:
    """Groups of cuts that agree on the nodes of every mode, each with those nodes."""
    groups: list[tuple[list[Cut], dict[int, Tensor]]] = []
    for cut, own in axes.items():
        wanted = dict(zip(cut, own, strict=True))
        for cuts, shared in reversed(groups):
            if all(torch.equal(shared.get(mode, values), values) for mode, values in wanted.items()):
                cuts.append(cut)
                shared |= wanted
                break
        else:
            groups.append(([cut], wanted))
    return groups


def _through_a_grid(posterior: Posterior, grid: IncompleteGrid, named: list[Tensor], cuts: Any) -> dict[Cut, Tensor]:
    """From the mean on a cut grid of these nodes, which is one product."""
    target = IncompleteGrid(named, grid.reference, cuts=cuts, add_reference=True)
    terms = increments_from_values(target, posterior.mean.on_grid(target)[:, 0])
    # For each node named, its slot: 0 for the reference, where every term is zero.
    slots = [(values[:, None] == row).long().argmax(1) for values, row in zip(named, target.slots, strict=True)]
    for cut in {*terms, *cuts} - {()}:
        if cut in terms:
            padded = torch.nn.functional.pad(terms[cut], (1, 0) * len(cut))
            terms[cut] = padded[torch.meshgrid(*(slots[mode] for mode in cut), indexing="ij")]
        else:  # one of its modes was given no node but the reference
            terms[cut] = target.slots.new_zeros([len(named[mode]) for mode in cut])
    return terms


def _on_a_sparse_grid(posterior: Posterior, grid: IncompleteGrid, axes: _Axes) -> dict[Cut, Tensor]:
    if has_own_terms(posterior) and not isinstance(posterior.mean, HermiteMean):
        return _from_series(posterior.mean.as_series, axes)
    terms = {}
    for cut, own in axes.items():
        shape = tuple(map(len, own))
        require_memory(8.0 * math.prod(shape) * grid.num_modes, f"A table of the cut {cut}", "Use fewer nodes.")
        points = grid.reference.repeat(*shape, 1)
        for axis, (mode, nodes) in enumerate(zip(cut, own, strict=True)):
            points[..., mode].movedim(axis, -1).copy_(nodes)
        terms[cut] = CornerSum.of_cut(posterior, grid, cut).mean_at(points.view(-1, grid.num_modes)).view(shape)
    return terms


def _from_series(form: SeriesMean, axes: _Axes) -> dict[Cut, Tensor]:
    """The kernel is anchored, so that each term is a contraction of its own coefficients."""
    function, layout = form.function, form.layout
    assert function.grid is not None and not layout.is_cut_grid
    sizes = [math.prod(map(len, own)) for own in axes.values()]
    size = 8.0 * (sum(sizes) + 2 * max(sizes) * len(form.extra_x))
    require_memory(size, "A table of every cut on these nodes", "Use fewer nodes, or predict_term for single cuts.")
    table, rows = _node_table(function.grid.reference, axes)
    basis, columns = form.basis(table), function.factors(table, form.extra_x)
    slots = layout.plan(point_slots).astype(np.int64) - 1
    boxes = (box for of_order in layout.boxes for box in of_order.tolist())
    terms = {}
    for number, (cut, box) in enumerate(zip(layout.family, boxes, strict=True)):
        if cut not in axes:
            continue
        own = slice(layout.offsets[number], layout.offsets[number + 1])
        term = form.coefficients.new_zeros(box)
        term[tuple(slots[own, : len(cut)].T)] = form.coefficients[own] if cut else form.coefficients[0]
        extra = function.variances[number] * form.extra_weights
        for mode, count, span in zip(cut, box, rows[cut], strict=True):
            term = torch.tensordot(term, basis[span, mode, 1 : count + 1], ([0], [1]))
            extra = extra[..., None, :] * columns[mode, span]
        terms[cut] = term + extra.sum(-1)
    return terms


def _node_table(reference: Tensor, axes: _Axes) -> tuple[Tensor, dict[Cut, list[slice]]]:
    """Points whose column d holds each of mode d's distinct node sequences once, and the rows of each cut's axes."""
    spans: list[dict[tuple[float, ...], slice]] = [{} for _ in reference]
    heights = [0] * len(reference)

    def place(mode: int, values: Tensor) -> slice:
        nodes = tuple(values.tolist())
        if nodes not in spans[mode]:
            spans[mode][nodes] = slice(heights[mode], heights[mode] + len(nodes))
            heights[mode] += len(nodes)
        return spans[mode][nodes]

    rows = {cut: list(map(place, cut, own)) for cut, own in axes.items()}
    table = reference.repeat(max(*heights, 1), 1)
    for mode, sequences in enumerate(spans):
        for nodes, span in sequences.items():
            table[span, mode] = table.new_tensor(nodes)
    return table, rows
