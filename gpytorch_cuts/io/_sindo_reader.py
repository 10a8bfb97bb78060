"""Reading a folder of SINDO's tables, which has one file for each cut."""

import itertools
import os
import re
import warnings
from pathlib import Path

import numpy as np

from .._data.data import IncompleteGridData
from ._increments import ROUNDING, Cut, on_reference, stem
from ._table import Table, read_table
from ._text import some
from ._units import ANGSTROM_ROOT_AMU, LEAST_REACH

#: The value columns of each kind of table.
LABELS = {"pot": ["Energy"], "dipole": ["X", "Y", "Z"]}
#: A folder has this file for as long as a whole job is being written into it.
UNFINISHED = "UNFINISHED.txt"
_FORCE_FIELD = "prop_no_1.mop"
# What an increment may be at the reference, as a share of the largest: under 1/cm for a typical surface.
_ZERO_SHARE = 1e-5


def read_sindo(
    folder: str | os.PathLike[str], kind: str = "pot", *, num_modes: int | None = None, angstrom: bool = False
) -> IncompleteGridData:
    """The absolute values of a surface, from a folder of SINDO's tables of increments.

    Each table may have its own nodes, and cuts may be absent. SINDO's mode n is column n - 1 of the points, and a mode
    without a table stays at 0. A force field in `prop_no_1.mop` is not read, and a warning says so.

    Args:
        folder: holds `q1.pot`, `q2q1.pot` and so on, and the reference's value in `eq.pot` or `q0.pot`.
        kind: "pot" for energies, or "dipole" for three outputs.
        num_modes: the molecule's number of modes. By default the highest that has a table.
        angstrom: whether the tables' coordinates are in Å times the root of amu, as some older ones are. They are then
            converted to atomic units.

    Raises:
        ValueError: with the file and line, if a table is cut off or inconsistent.
    """
    if kind not in LABELS:
        raise ValueError(f"kind must be 'pot' or 'dipole'; got {kind!r}.")
    num_columns = len(LABELS[kind])
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        error = NotADirectoryError if folder.exists() else FileNotFoundError
        raise error(f"{folder} is not a folder. Pass the folder that holds q1.{kind} and the other tables.")
    if (folder / UNFINISHED).exists():
        raise ValueError(f"{folder} holds {UNFINISHED}, so its writing was interrupted or is going on. Write it again.")
    paths, strays = list_tables(folder, kind)
    if not any(paths):
        raise FileNotFoundError(f"{folder} holds no tables such as q1.{kind}. Check the folder, and kind={kind!r}.")
    highest = max(max(cut) for cut in paths if cut) + 1
    if num_modes is not None and num_modes < highest:
        raise ValueError(f"Got num_modes={num_modes}, but {folder} has tables of q{highest}. Leave it out.")
    tables = {cut: _read_one(files, cut, num_columns) for cut, files in paths.items()}
    unit = ANGSTROM_ROOT_AMU if angstrom else 1.0
    nodes = {cut: [unit * axis for axis in table.nodes] for cut, table in tables.items() if cut}
    values = _vanishing_at_the_reference(tables)
    absent = _absent_faces(folder, kind, nodes)
    values |= {cut: np.zeros((*map(len, axes), num_columns)) for cut, axes in absent.items()}
    data = IncompleteGridData.from_increments(nodes | absent, values, num_modes=num_modes)
    remarks = _remarks(folder, kind, () in tables, list(absent), strays)
    if (reach := float(data.grid.slots.abs().max())) < LEAST_REACH:
        remarks.append(
            f"No coordinate in {folder} is beyond {reach:.2g}, which is too little for mass-weighted atomic units. If "
            "the tables are in Å times the root of amu, as some older ones are, pass angstrom=True."
        )
    for remark in remarks:
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    return data


def list_tables(folder: Path, kind: str) -> tuple[dict[Cut, list[Path]], list[Path]]:
    """The files of each cut, and those of this kind that are named for none."""
    paths: dict[Cut, list[Path]] = {}
    strays = []
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() != f".{kind}" or path.name.startswith("."):
            continue
        name = path.stem.lower()
        modes = [int(number) - 1 for number in re.findall(r"\d+", name)]
        if name in ("eq", "q0"):
            paths.setdefault((), []).append(path)
        elif re.fullmatch(r"(q\d+)+", name) and min(modes) >= 0 and len(set(modes)) == len(modes):
            paths.setdefault(tuple(sorted(modes)), []).append(path)
        else:
            strays.append(path)
    return paths, strays


def _read_one(paths: list[Path], cut: Cut, num_columns: int) -> Table:
    table, *copies = (read_table(path, cut, num_columns) for path in paths)
    for copy in copies:
        if not all(map(np.array_equal, [table.values, *table.nodes], [copy.values, *copy.nodes])):
            raise ValueError(f"{table.path} and {copy.path} are the same table with different numbers. Remove one.")
    for mode, axis in zip(cut, table.nodes, strict=True):
        if on_reference([axis]).all():
            raise ValueError(f"{table.path}, line {table.lines.min()}: q{mode + 1} has no node but 0. Remove the file.")
    return table


def _vanishing_at_the_reference(tables: dict[Cut, Table]) -> dict[Cut, np.ndarray]:
    """The tables' values, with the rounding errors at the reference set to zero."""
    largest = max(np.abs(table.values).max() for cut, table in tables.items() if cut)
    values = {}
    for cut, table in tables.items():
        is_zero = on_reference(table.nodes)[..., None]
        errors = np.abs(table.values * is_zero).max(-1)
        if errors.max() > max(_ZERO_SHARE * largest, ROUNDING):
            raise ValueError(
                f"{table.path}, line {table.lines.flat[errors.argmax()]}: an increment is zero where one of its "
                f"coordinates is; got {errors.max():g}. For total values, use IncompleteGridData.from_points."
            )
        values[cut] = np.where(is_zero, 0.0, table.values)
    return values


def _absent_faces(folder: Path, kind: str, nodes: dict[Cut, list[np.ndarray]]) -> dict[Cut, list[np.ndarray]]:
    """The cuts that have no table but lie under one, each with that table's nodes."""
    absent: dict[Cut, list[np.ndarray]] = {}
    for cut, axes in nodes.items():
        for order in range(1, len(cut)):
            for face in itertools.combinations(cut, order):
                if face in nodes:
                    continue
                if order == 1:
                    raise ValueError(
                        f"{folder} has {stem(cut)}.{kind} but not {stem(face)}.{kind}, the term of that mode alone. "
                        "Add that table, or remove those that contain the mode."
                    )
                absent.setdefault(face, [axes[cut.index(mode)] for mode in face])
    return absent


def _remarks(folder: Path, kind: str, has_reference: bool, absent: list[Cut], strays: list[Path]) -> list[str]:
    """Where the data differs from what SINDO would make of the folder, or from what its owner may think."""
    remarks = []
    if kind == "pot" and any(path.name.lower() == _FORCE_FIELD for path in folder.iterdir()):
        remarks.append(
            f"{folder / _FORCE_FIELD} was ignored. SINDO takes the cuts that have no table from that force field; "
            "here they are left out, so the surface lacks those couplings."
        )
    if absent:
        remarks.append(
            f"{folder} lacks {some(f'{stem(cut)}.{kind}' for cut in absent)}, though it has tables of cuts that "
            "contain them. Those increments are taken as zero."
        )
    if not has_reference:
        remarks.append(f"{folder} has neither eq.{kind} nor q0.{kind}, so values are relative to the reference.")
    if strays:
        remarks.append(f"Ignored {some(path.name for path in strays)} in {folder}: not named like q2q1.{kind}.")
    return remarks
