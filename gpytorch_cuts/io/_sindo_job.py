"""A folder in which SINDO runs as it is, written one table at a time."""

import itertools
import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import hermite

from .._data.resolutions import lagrange_weights
from .._sampling.workers import workers_of
from ._holes import describe_holes
from ._increments import Cut, Nodes
from ._sindo_input import INPUT_FILE, MOLECULE_FILE, Molecule, input_text, molecule_text
from ._sindo_reader import LABELS, UNFINISHED
from ._sindo_writer import interpolated, table_paths, unfit_for_sindo, write_text
from ._sources import checked_order, source_of
from ._table import format_table
from ._tabulating import Function, tabulate
from ._units import WAVENUMBERS

_TITLE = "gpytorch_cuts"
#: Where each kind of table finds its values among the function's.
_COLUMNS = {"pot": slice(0, 1), "dipole": slice(1, 4)}
_NUM_CHECKS = 1000


class SindoTables(list[Path]):
    """The tables that were written.

    Attributes:
        ground_state_error: in hartree, the RMS difference between the energy tables' sum and the whole surface, at
            1,000 points of the harmonic ground state of the modes that were written.
    """

    def __init__(self, paths: Iterable[Path], ground_state_error: float) -> None:
        super().__init__(paths)
        self.ground_state_error = ground_state_error

    def __str__(self) -> str:
        return (
            f"{len(self):,} tables. Distance from the whole surface in the harmonic ground state: RMS "
            f"{self.ground_state_error:.2g} ({self.ground_state_error * WAVENUMBERS:,.2f} 1/cm)."
        )


def write_sindo_job(
    folder: str | os.PathLike[str],
    molecule: Molecule,
    function: Function,
    modes: Any,
    counts: Any,
    max_order: int,
    executor: Executor | None,
    progress: bool,
) -> SindoTables:
    """Takes the arguments of `Surface.write_sindo`. The function gives the energy, and then any dipole."""
    num_modes, folder = len(molecule.frequencies), Path(folder).expanduser()
    modes, counts = _checked_modes(modes, num_modes), _checked_counts(counts, checked_order(max_order) or 3)
    workers_of(executor)
    nodes = _nodes(molecule.frequencies, modes, counts)
    energy = source_of(lambda x: function(x)[:, 0], molecule.frequencies, False)
    kinds = list(_COLUMNS)[: 1 + (function(np.zeros((1, num_modes))).shape[1] > 1)]
    paths = {kind: table_paths(folder, kind, nodes) for kind in kinds}

    def write(cut: Cut, table: np.ndarray) -> None:
        for kind in kinds:
            write_text(
                paths[kind][cut], format_table(_TITLE, cut, nodes[cut], table[..., _COLUMNS[kind]], LABELS[kind])
            )

    # SINDO takes an absent coupling for zero, but stops at an absent line. So the lines come last.
    lines = [cut for cut in nodes if len(cut) <= 1]
    _begin(folder, [path for kind in kinds for cut in lines for path in paths[kind][cut]])
    tables = {}
    for cut, tables[cut] in tabulate(function, num_modes, nodes, executor, progress):
        if len(cut) > 1:
            write(cut, tables[cut])
    for cut in lines:
        write(cut, tables[cut])
    write_text([folder / MOLECULE_FILE], molecule_text(molecule))
    write_text([folder / INPUT_FILE], input_text(num_modes, modes, len(counts), max(counts[0] - 1, 1)))
    (folder / UNFINISHED).unlink()

    holes = describe_holes("The tables", nodes, partial(interpolated, nodes, tables), energy)
    for remark in *unfit_for_sindo(energy, nodes, max_order, "Pass more nodes."), *holes:
        warnings.warn(remark, RuntimeWarning, stacklevel=3)
    points = energy.check_points(_NUM_CHECKS)[1] * np.isin(np.arange(num_modes), modes)
    errors = _summed(nodes, tables, points) - energy.values(points)[:, 0]
    written = (path for kind in kinds for own in paths[kind].values() for path in own)
    return SindoTables(written, float(np.sqrt(np.mean(errors**2))))


def _begin(folder: Path, lines: list[Path]) -> None:
    """From here on, neither SINDO nor `read_sindo` takes the folder for a surface."""
    folder.mkdir(parents=True, exist_ok=True)
    write_text([folder / UNFINISHED], "These tables are incomplete. This file goes when the last has been written.\n")
    for path in folder / INPUT_FILE, folder / MOLECULE_FILE, *lines:
        path.unlink(missing_ok=True)


def _nodes(frequencies: np.ndarray, modes: Sequence[int], counts: Sequence[int]) -> Nodes:
    nodes: dict[Cut, list[np.ndarray]] = {(): []}
    for order, count in enumerate(counts, 1):
        axes = np.union1d(hermite.hermgauss(count)[0], 0.0) / np.sqrt(frequencies)[:, None]
        nodes |= {cut: [axes[mode] for mode in cut] for cut in itertools.combinations(modes, order)}
    return nodes


def _summed(nodes: Nodes, tables: dict[Cut, np.ndarray], points: np.ndarray) -> np.ndarray:
    """The energy that SINDO makes of the tables, by Lagrange's formula."""
    weights: dict[tuple[int, int], np.ndarray] = {}
    total = np.zeros(len(points))
    for cut, axes in nodes.items():
        values = tables[cut][..., 0].reshape(1, -1)
        for mode, axis in zip(cut, axes, strict=True):
            if (key := (mode, len(cut))) not in weights:
                weights[key] = lagrange_weights(axis, points[:, mode])
            by_node = values.reshape(len(values), len(axis), -1)
            values = weights[key] @ by_node[0] if len(values) == 1 else (weights[key][:, None] @ by_node)[:, 0]
        total += values[:, 0]
    return total


def _checked_modes(modes: Any, num_modes: int) -> list[int]:
    listed: list[Any] = list(range(num_modes) if modes is None else modes if np.iterable(modes) else [modes])
    are_numbers = all(isinstance(mode, numbers.Integral) and not isinstance(mode, bool) for mode in listed)
    if not (listed and are_numbers and min(listed) >= 0 and max(listed) < num_modes):
        raise ValueError(
            f"modes must list places in surface.frequencies, from 0 to {num_modes - 1}; got {modes!r}. SINDO's q1 is 0."
        )
    return sorted(set(map(int, listed)))


def _checked_counts(counts: Any, max_order: int) -> list[int]:
    listed = list(counts) if np.iterable(counts) else [counts] * max_order
    if len(listed) < max_order or not all(isinstance(count, numbers.Integral) and int(count) >= 2 for count in listed):
        raise ValueError(
            f"nodes must be a count of 2 or more, or one for each order up to max_order={max_order}, such as "
            f"(11, 9, 7); got {counts!r}."
        )
    return list(map(int, listed[:max_order]))
