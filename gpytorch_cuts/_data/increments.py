"""Between values on a grid and the terms of their n-mode (cut-HDMR) expansion."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64
from .._grid.family import parse_cut
from .._grid.grid import IncompleteGrid
from .._grid.layout import Layout
from .._memory import require_memory

_CHUNK_ENTRIES = 1 << 20
# Increments are differences of total energies, so at the reference they may hold a rounding error instead of zero.
_ZERO_SHARE = 1e-8


def values_from_increments(
    grid: IncompleteGrid | Iterable[Any], increments: Mapping[Any, Any], reference: Any
) -> tuple[IncompleteGrid, Tensor]:
    """The grid, and the sum of the increments under each of its points."""
    if not isinstance(increments, Mapping):
        raise TypeError(
            f"increments must be a dict such as {{(0,): ..., (0, 1): ...}}; got a {type(increments).__name__}."
        )
    if isinstance(grid, IncompleteGrid):
        if reference is not None:
            raise ValueError("Got both a grid and reference; pass one of them, since a grid has its reference.")
        terms = _by_cut(increments, grid.num_modes)
    else:
        nodes = list(grid)
        terms = _by_cut(increments, len(nodes))
        grid = IncompleteGrid(nodes, 0.0 if reference is None else reference, cuts=terms, add_reference=True)
    layout = grid.layout
    layout.require_memory()
    terms.setdefault((), ((), np.zeros(())))
    _check_cuts(grid, terms)

    scale = max(np.fmax.reduce(np.abs(array), axis=None, initial=0.0) for cut, (_, array) in terms.items())
    varying = max((np.fmax.reduce(np.abs(terms[cut][1]), axis=None, initial=0.0) for cut in terms if cut), default=0.0)
    zero = max(_ZERO_SHARE * varying, 1e-13 * scale)
    places = [int((nodes == centre).nonzero()) for nodes, centre in zip(grid.nodes, grid.reference, strict=True)]
    flat = [_own_points(*terms[cut], layout.sizes, places, zero).ravel() for cut in layout.family]
    return grid, torch.from_numpy(_sum_over_subsets(layout, np.concatenate(flat), 1.0))


def increments_from_values(grid: IncompleteGrid, y: Tensor) -> dict[tuple[int, ...], Tensor]:
    """{cut: increments over its modes' non-reference nodes}, NaN wherever a value under the point is missing."""
    layout = grid.layout
    count = layout.family.starts[-1]
    require_memory(600.0 * count, f"A dict of {count:,} increments", "Use data.y, which is one vector.")
    flat, sizes = _sum_over_subsets(layout, y.numpy(), -1.0), layout.sizes.tolist()
    return {
        cut: torch.from_numpy(piece.reshape([sizes[mode] for mode in cut]))
        for cut, piece in zip(layout.family, np.split(flat, layout.offsets[1:-1]), strict=True)
    }


def _sum_over_subsets(layout: Layout, values: np.ndarray, sign: float) -> np.ndarray:
    """L values for sign 1, and L⁻¹ values for sign -1. NaN spreads only to the points that depend on it."""
    result = np.empty_like(values)
    for group in layout.groups:
        for chunk in group.chunks(_CHUNK_ENTRIES):
            little = values[layout.little_index(chunk)]
            for _ in chunk.shape:
                little = np.moveaxis(little[:, 1:] + sign * little[:, :1], 1, -1)
            result[layout.point_index(chunk)] = little
    return result


def _by_cut(increments: Mapping[Any, Any], num_modes: int) -> dict[tuple[int, ...], tuple[tuple[int, ...], np.ndarray]]:
    """{ascending modes: (the modes as the key has them, the array)}."""
    terms: dict[tuple[int, ...], tuple[tuple[int, ...], np.ndarray]] = {}
    for key, array in increments.items():
        modes: Any = (key,) if isinstance(key, numbers.Integral) else key
        cut = tuple(parse_cut(modes, num_modes, "increments"))
        if isinstance(modes, frozenset) and len(cut) > 1:
            raise ValueError(f"increments: a key gives the order of the axes, so it must be a tuple; got {key!r}.")
        if cut in terms:
            raise ValueError(f"increments holds one cut twice, as {terms[cut][0]} and {key}. Keep one of them.")
        values = as_float64(array, f"increments[{key}]").detach().numpy()
        if np.isinf(values).any():
            raise ValueError(f"increments[{key}] must be finite, or NaN where it is missing; got infinity.")
        terms[cut] = tuple(map(int, modes)), values
    return terms


def _check_cuts(grid: IncompleteGrid, given: Mapping[tuple[int, ...], Any]) -> None:
    cuts = grid.cuts
    absent = [cut for cut in cuts if cut not in given]
    if absent:
        raise ValueError(
            f"increments lacks {len(absent):,} of the grid's cuts: {_describe(absent)}. Give zeros for a term that is "
            "negligible or NaN for one that is unknown. To leave out a cut that no other contains, pass the list of "
            "nodes in place of the grid."
        )
    foreign = sorted(given.keys() - set(cuts))
    if foreign:
        raise ValueError(
            f"increments holds cuts that the grid lacks: {_describe(foreign)}. Drop them, or pass the list of nodes "
            "in place of the grid; every mode of a cut needs a node besides the reference."
        )


def _describe(cuts: list[tuple[int, ...]]) -> str:
    return ", ".join(map(str, cuts[:5])) + (", ..." if len(cuts) > 5 else "")


def _own_points(
    modes: tuple[int, ...], array: np.ndarray, sizes: np.ndarray, places: list[int], zero: float
) -> np.ndarray:
    """The array over non-reference nodes, with its axes in ascending order of mode."""
    if not modes and array.size == 1:
        return array
    shape = tuple(int(sizes[mode]) for mode in modes)
    if array.ndim != len(shape) or any(got - size not in (0, 1) for got, size in zip(array.shape, shape, strict=True)):
        raise ValueError(
            f"increments[{modes}] must have one axis per mode, in the key's order: shape {shape} without the "
            f"reference or {tuple(size + 1 for size in shape)} with it; got shape {array.shape}."
        )
    for axis, mode in enumerate(modes):
        if array.shape[axis] > shape[axis]:
            largest = np.fmax.reduce(np.abs(array.take(places[mode], axis)), axis=None, initial=0.0)
            if largest > zero:
                raise ValueError(
                    f"increments[{modes}] must be zero where mode {mode} is at its reference (index {places[mode]} of "
                    f"axis {axis}); got up to {largest:g}. Check the reference and the order of the nodes. If these "
                    "are values rather than increments, use IncompleteGridData.from_points."
                )
            array = np.delete(array, places[mode], axis)
    return array.transpose(np.argsort(modes))
