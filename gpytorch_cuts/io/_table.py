"""One of SINDO's tables: a header with each axis's size, then a row per point with its coordinates and values."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ._text import Line, read_lines

_HEADER_LINES = 4
_NUMBER = " %24.16e"
# Where the sizes stand among the lines that are not blank: after the title and a comment, or if one of those is blank,
# or below further remarks.
_PLACES_OF_SIZES = (2, 1, 0, 3, 4, 5)
# Coordinates this close, as a share of their range, differ only in how they were rounded.
_SAME_NODE = 1e-7


@dataclass(frozen=True)
class Table:
    """A cut's increments as a file has them."""

    path: Path
    nodes: list[np.ndarray]  # per mode of the cut, ascending
    values: np.ndarray  # an axis per mode, then one of columns
    lines: np.ndarray  # each entry's line in the file


def read_table(path: Path, cut: tuple[int, ...], num_columns: int) -> Table:
    """The table of the ascending, 0-based modes `cut`. The reference's own file is the table of no modes."""
    lines = read_lines(path)
    shape, start = _read_header(path, lines, len(cut), num_columns)
    rows = [line for line in lines[start:] if not _is_comment(line)]
    numbers = _read_rows(rows, len(cut), num_columns)
    if len(rows) != math.prod(shape):
        is_short = len(rows) < math.prod(shape)
        raise (lines[-1] if is_short else rows[math.prod(shape)]).error(
            f"the header promises {math.prod(shape):,} rows, but there are {len(rows):,}. "
            + ("The file is cut off or lacks rows; copy it again." if is_short else "Correct the one or the other.")
        )
    _check_last_number(rows)

    nodes = []
    places = np.zeros(len(rows), np.int64)
    columns = _columns_of_modes(lines[start - 1], cut)
    for mode, column in zip(cut, columns, strict=True):
        axis_nodes, indices = _axis(rows, numbers[:, column], shape[column], mode)
        nodes.append(axis_nodes)
        places = places * len(axis_nodes) + indices
    order = np.argsort(places, kind="stable")
    for repeat in np.flatnonzero(np.diff(places[order]) == 0)[:1]:
        raise rows[order[repeat + 1]].error(f"it repeats the point of line {rows[order[repeat]].number}.")
    sizes = [len(axis_nodes) for axis_nodes in nodes]
    line_numbers = np.array([row.number for row in rows])[order].reshape(sizes)
    return Table(path, nodes, numbers[order, len(cut) :].reshape(*sizes, num_columns), line_numbers)


def format_table(
    title: str, cut: tuple[int, ...], nodes: list[np.ndarray], values: np.ndarray, labels: list[str]
) -> str:
    """The text that `read_table` reads. `values` has an axis per mode, and then one of columns."""
    sizes = "".join(f"{size:6d} " for size in values.shape)
    if cut:
        names = "".join(f"{name:25}" for name in [*(f"q{mode + 1}" for mode in cut), *labels])
        header = [title, "# Number of grids and data", sizes, f"#   {names}".rstrip()]
    else:
        header = ["# Number of data", sizes, "# Data at the reference geometry"]
    # Formatting is most of the cost of a file, so each node is formatted once. The lowest mode varies fastest.
    places = [""]
    for axis in nodes:
        places = [earlier + own for own in (_NUMBER % (node + 0.0) for node in axis.tolist()) for earlier in places]
    ending = _NUMBER * values.shape[-1] + "\n"
    numbers = np.moveaxis(values, -1, 0).ravel(order="F") + 0.0
    return "\n".join([*header, (ending.join(places) + ending) % tuple(numbers.tolist())])


def _is_comment(line: Line) -> bool:
    return line.words[0].startswith("#")


def _read_header(path: Path, lines: list[Line], order: int, num_columns: int) -> tuple[list[int], int]:
    """The axes' sizes, and the place in `lines` where the rows start."""
    for place in (place for place in _PLACES_OF_SIZES if place < len(lines)):
        line = lines[place]
        # Older tables do not count their value columns. No axis has a single node, so a 1 is always that count.
        words = line.words + [str(num_columns)] * (len(line.words) == order and line.words[-1] != "1")
        if len(words) == order + 1 and all(re.fullmatch(r"0*[1-9]\d{0,8}", word) for word in words):
            *shape, columns = map(int, words)
            if columns != num_columns:
                raise line.error(f"expected {num_columns} as the number of value columns; got {columns}.")
            # The labels' line need not be marked as a comment.
            labels = [line for line in lines[place + 1 : place + 2] if not re.match(r"[-+.\d]", line.words[0])]
            return shape, place + 1 + len(labels)
    if not order and len(lines) >= _HEADER_LINES:
        return [], _HEADER_LINES - 1
    if not lines:
        raise ValueError(f"{path}, line 1: the file is empty; expected a SINDO table. Copy it again.")
    line = lines[min(2 if order else 1, len(lines) - 1)]
    raise line.error(
        f"expected the header's {order + 1} whole numbers: the size of each of the {order} axes that the file's name "
        f"gives, then the number of value columns. Got {' '.join(line.words)[:60]!r}."
    )


def _read_rows(rows: list[Line], order: int, num_columns: int) -> np.ndarray:
    numbers = []
    for row in rows:
        numbers.append(row.numbers())
        if len(row.words) != order + num_columns:
            raise row.error(
                f"expected {order + num_columns} numbers ({order} for the point, {num_columns} for its value); got "
                f"{len(row.words)}."
            )
    return np.array(numbers)


def _check_last_number(rows: list[Line]) -> None:
    """A file that is cut off inside its last number would read as another number, perhaps without its exponent."""
    last = rows[-1]
    if last.is_ended:
        return
    if _looks_cut_off(last.words[-1], [row.words[-1] for row in rows[:-1]] or last.words[:-1]):
        raise last.error(
            f"the file ends in {last.words[-1]!r}, which looks cut off; copy the file again. "
            "If the number is complete, end the line with a line break."
        )


def _looks_cut_off(number: str, others: list[str]) -> bool:
    if not others:  # then by itself: a mantissa without its exponent, or with half of it
        return bool(re.fullmatch(r"[-+]?[1-9](\.\d*)?|.*[eEdD][-+]\d", number))
    usual, *unusual = {_form(other) for other in others}
    return not unusual and usual != _form(number) and usual.startswith(_form(number))


def _form(number: str) -> str:
    """How a number is written after its whole part."""
    return re.sub(r"\d", "0", number.lstrip("+-0123456789")).replace("-", "+").lower().replace("d", "e")


def _columns_of_modes(labels: Line, cut: tuple[int, ...]) -> list[int]:
    """Coordinates are in ascending order of mode, unless the labels name the same modes in another."""
    named = [int(number) - 1 for number in re.findall(r"\bq(\d+)\b", " ".join(labels.words), re.IGNORECASE)]
    return [named.index(mode) for mode in cut] if sorted(named) == list(cut) else list(range(len(cut)))


def _axis(rows: list[Line], coordinates: np.ndarray, size: int, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """A mode's nodes, and which of them each row has."""
    distinct = np.unique(coordinates)
    nodes = distinct[np.diff(distinct, prepend=-np.inf) > _SAME_NODE * np.ptp(distinct)]
    indices = np.searchsorted(nodes, coordinates, side="right") - 1
    counts = np.bincount(indices)
    if len(nodes) != size:
        # With too many nodes the culprit is the rarest, and with too few the commonest.
        row = np.flatnonzero(indices == (counts.argmin() if len(nodes) > size else counts.argmax()))[-1]
        raise rows[row].error(
            f"the header gives q{mode + 1} {size} nodes, but the rows have {len(nodes)}. Check this row's coordinate, "
            f"{coordinates[row]:.10g}, and the header."
        )
    return nodes, indices
