"""Writing a folder of SINDO's tables."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._data.resolutions import lagrange_weights
from .._files import replacing
from .._grid.grid import IncompleteGrid, checked_nodes, with_reference
from .._models.model import CutsGP
from ._holes import describe_holes
from ._increments import Cut, Nodes, along_each_axis, stem
from ._plausibility import doubts_of_units
from ._sindo_reader import LABELS, list_tables
from ._sources import Source, source_of
from ._table import format_table
from ._text import one_line, some

#: SINDO passes over the tables of more modes.
_HIGHEST_ORDER = 3
#: SINDO's quadrature has no more points than a table has nodes, and with fewer its frequencies are far off.
_LEAST_NODES = 7
_MORE_NODES = "Pass frequencies=, for 11 Gauss-Hermite nodes."


def write_sindo(
    folder: str | os.PathLike[str],
    model: CutsGP | Callable[[np.ndarray], Any],
    nodes: Any = None,
    *,
    frequencies: Any = None,
    max_order: int | None = None,
    title: str = "gpytorch_cuts",
    progress: bool = True,
) -> list[Path]:
    """Write a model's increments as SINDO's tables: `.pot` for one output, `.dipole` for three. Returns the files.

    Coordinates are written as displacements from the model's reference. Before anything is written, there is a warning
    for holes in the energy, for nodes that are too few, and for units that cannot be right.

    Args:
        folder: made if need be. Tables of the same cuts are replaced; others of that kind are an error.
        model: in hartree and mass-weighted atomic units. With `frequencies` it may be a function of m x D
            displacements, of which every cut is written.
        nodes: one sequence of coordinates per mode, to which the reference is added. By default they are the 11
            Gauss-Hermite nodes of `frequencies` or of a design's measure, and else each cut's training nodes.
        frequencies: one per mode, in hartree.
        max_order: leave out the cuts of more modes than this. By default it is 3, since SINDO uses no higher ones.
        title: the first line of each table.
        progress: whether to show a progress bar while a function is evaluated.
    """
    source = source_of(model, frequencies, progress)
    kind = next((kind for kind, labels in LABELS.items() if len(labels) == source.num_outputs), None)
    if kind is None:
        raise ValueError(f"SINDO's tables hold an energy or a dipole's three components; got {source.num_outputs}.")
    title = one_line(title)
    axes = source.own_nodes(_HIGHEST_ORDER if max_order is None else max_order)
    by_mode = source.hermite_nodes() if nodes is None else _displacements(nodes, source)
    if by_mode is not None:
        axes = {cut: [by_mode[mode] for mode in cut] for cut in axes}
    folder = Path(folder).expanduser()
    paths = table_paths(folder, kind, axes)
    # All are computed first, so that a failure does not leave a mixture of two surfaces.
    tables = source.increments(axes)
    remarks = [*doubts_of_units(source), *unfit_for_sindo(source, axes, max_order, _MORE_NODES)]
    if kind == "pot":
        remarks += describe_holes("The tables", axes, partial(interpolated, axes, tables), source)
    for remark in remarks:
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    folder.mkdir(parents=True, exist_ok=True)
    for cut, own in paths.items():
        write_text(own, format_table(title, cut, axes[cut], tables[cut], LABELS[kind]))
    return [path for own in paths.values() for path in own]


def write_text(paths: Iterable[Path], text: str) -> None:
    for path in paths:
        with replacing(path) as file:
            file.write(text.encode())


def unfit_for_sindo(source: Source, axes: Nodes, max_order: int | None, for_more_nodes: str) -> Iterator[str]:
    if coarse := [stem(cut) for cut, own in axes.items() if cut and min(map(len, own)) < _LEAST_NODES]:
        yield (
            f"The tables {some(coarse)} have fewer than {_LEAST_NODES} nodes along a mode. SINDO integrates with no "
            f"more points than that, so its frequencies may be far off. {for_more_nodes}"
        )
    if unused := [stem(cut) for cut in axes if len(cut) > _HIGHEST_ORDER]:
        yield f"SINDO will not use the tables {some(unused)}, since it passes over those of more than three modes."
    elif max_order is None and source.highest_cut > _HIGHEST_ORDER:
        yield (
            f"The model has cuts of up to {source.highest_cut} modes. Those of more than three were left out, since "
            "SINDO does not use them. Pass max_order to choose for yourself; write_mop keeps them all."
        )


def interpolated(axes: Nodes, tables: dict[Cut, np.ndarray], cut: Cut, nodes: list[np.ndarray]) -> np.ndarray:
    """A cut's energy table at other nodes, by Lagrange's formula as in SINDO."""
    if all(map(np.array_equal, axes[cut], nodes)):
        return tables[cut][..., 0]
    return along_each_axis(list(map(lagrange_weights, axes[cut], nodes)), tables[cut][..., 0])


def _displacements(nodes: Any, source: Source) -> list[np.ndarray]:
    """The user's nodes as ascending displacements that include 0."""
    if isinstance(nodes, IncompleteGrid):
        nodes = nodes.nodes
    named = list(nodes) if np.iterable(nodes) else [nodes]
    if len(named) != source.num_modes:
        raise ValueError(f"nodes must hold one sequence for each of {source.num_modes} modes; got {len(named)}.")
    displacements = []
    for mode, (values, centre) in enumerate(zip(named, source.reference.tolist(), strict=True)):
        shifts = torch.sort(with_reference(checked_nodes(values, f"nodes[{mode}]"), centre) - centre).values.numpy()
        if len(shifts) < 2 and source.reaches[mode]:
            raise ValueError(f"nodes[{mode}] must have a node besides the reference, {centre:g}.")
        shifts[np.abs(shifts).argmin()] = 0.0
        displacements.append(shifts)
    return displacements


def table_paths(folder: Path, kind: str, cuts: Iterable[Cut]) -> dict[Cut, list[Path]]:
    """The files to write. A cut that has one already keeps its spelling."""
    existing = list_tables(folder, kind)[0] if folder.is_dir() else {}
    targets = {cut: existing.pop(cut, [folder / f"{stem(cut)}.{kind}"]) for cut in cuts}
    if existing:
        raise FileExistsError(
            f"{folder} holds {some(paths[0].name for paths in existing.values())}, of cuts that the model lacks, "
            "which would become part of the written surface. Nothing was written; choose an empty folder."
        )
    return targets
