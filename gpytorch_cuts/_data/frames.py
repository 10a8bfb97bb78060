"""Tables as people hold them: a frame of named columns, or an N-D array with the coordinates of its axes."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64, as_points, describe_rows
from .._grid.grid import IncompleteGrid, checked_nodes
from .columns import Column
from .labels import Label, Labels, as_label, listed


class LabelledRows(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    labels: Labels


def read_frame(frame: Any, target: Any) -> LabelledRows:
    """`target` is a column's name, or a list of them. All other columns are inputs."""
    columns = _by_name(frame)
    outputs = tuple(map(as_label, target if isinstance(target, list) else [target]))
    if absent := [name for name in outputs if name not in columns]:
        raise ValueError(f"The frame has no target column {listed(absent)}; its columns are {list(columns)}.")
    inputs = [Column(name, values) for name, values in columns.items() if name not in outputs]
    if not inputs or not outputs:
        raise ValueError(
            f"Got the target {list(outputs)} of the columns {list(columns)}; expected a target and at least one other "
            "column. If the inputs are in the index, call frame.reset_index() first."
        )
    y = np.column_stack([_target(Column(name, columns[name])) for name in outputs])
    categories = _categories(inputs)
    for mode, levels in categories.items():
        if len(inputs) > 1 and 2 * len(levels) > len(y) > 2 * len(inputs):
            raise ValueError(
                f"Column {inputs[mode].name!r} has {len(levels):,} different values in {len(y):,} rows, as free text "
                "or an identifier has; expected categories that recur. Drop it, or convert it to numbers."
            )
    x = np.column_stack([column.coordinates(categories.get(mode)) for mode, column in enumerate(inputs)])
    return LabelledRows(x, y, Labels(tuple(column.name for column in inputs), outputs, categories))


def read_array(values: Any, coords: Any) -> tuple[list[Tensor], LabelledRows]:
    """Each axis's nodes, and the entries in C order."""
    outputs: tuple[Label, ...] = ()
    if hasattr(values, "data_vars"):
        raise TypeError(f"Got a Dataset; expected one of its arrays, as in dataset[{next(iter(values), 'name')!r}].")
    if hasattr(values, "dims"):
        outputs = () if values.name is None else (as_label(values.name),)
        coords = {name: values[name].to_index() for name in values.dims} if coords is None else coords
    elif hasattr(values, "columns") and coords is None:
        coords = [values.index, values.columns]
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    array = as_float64(values, "values").detach().numpy()
    coords = list(map(np.arange, array.shape)) if coords is None else coords
    is_named = isinstance(coords, Mapping)
    axes = [Column(as_label(name), own) for name, own in (coords.items() if is_named else enumerate(coords))]
    if not array.ndim or [axis.values.shape for axis in axes] != [(length,) for length in array.shape]:
        raise ValueError(
            f"Got values of shape {array.shape} and coordinates of the lengths {[len(axis.values) for axis in axes]}; "
            "expected one sequence for each axis, in the axes' order and as long as that axis."
        )
    categories = _categories(axes)
    nodes = [
        checked_nodes(axis.coordinates(categories.get(mode)), f"The coordinates of {axis.name!r}")
        for mode, axis in enumerate(axes)
    ]
    x = torch.cartesian_prod(*nodes).view(-1, len(nodes)).numpy()
    names = tuple(axis.name for axis in axes) if is_named or categories else ()
    return nodes, LabelledRows(x, array.ravel(), Labels(names, outputs, categories))


def labelled_points(x: Any, labels: Labels, grid: IncompleteGrid, modes: Iterable[int] | None = None) -> Tensor:
    """Points for data with names: a frame's or a dict's columns by name, or else coordinates in the modes' order.

    With `modes`, a frame needs only those, and the others are at the reference.
    """
    if hasattr(x, "columns") or hasattr(x, "keys"):
        x = _by_mode(_by_name(x), labels, grid, range(grid.num_modes) if modes is None else modes)
    points = as_points(x, grid.num_modes)
    for mode, nodes in enumerate(grid.nodes):
        if mode in labels.categories or len(nodes) == 1:
            _require_nodes(points[:, mode].detach(), nodes, labels, mode)
    return points


def _by_mode(columns: dict[Label, Any], labels: Labels, grid: IncompleteGrid, modes: Iterable[int]) -> np.ndarray:
    # An input that never varied can have only one value.
    wanted = [mode for mode in modes if len(grid.nodes[mode]) > 1 or labels.inputs[mode] in columns]
    if absent := [labels.inputs[mode] for mode in wanted if labels.inputs[mode] not in columns]:
        raise ValueError(f"The points have no column {listed(absent)}; expected all of {list(labels.inputs)}.")
    coordinates = list(grid.reference.numpy()[:, None])
    for mode in wanted:
        name = labels.inputs[mode]
        coordinates[mode] = Column(name, columns[name]).coordinates(labels.categories.get(mode))
    return np.column_stack(np.broadcast_arrays(*coordinates))


def _require_nodes(coordinates: Tensor, nodes: Tensor, labels: Labels, mode: int) -> None:
    rows = (~torch.isclose(coordinates[:, None], nodes, rtol=1e-6, atol=0).any(1)).nonzero()[:, 0]
    if not len(rows):
        return
    got = f"Got {coordinates[rows[0]]:g} for {labels.inputs[mode]!r} in {describe_rows(rows)}"
    if mode in labels.categories:
        raise ValueError(f"{got}; expected a category's number, from 0 to {len(nodes) - 1}. Pass a frame instead.")
    raise ValueError(f"{got}, but it is {nodes[0]:g} in all the data, which so says nothing of any other value.")


def _by_name(frame: Any) -> dict[Label, Any]:
    if not (hasattr(frame, "columns") or hasattr(frame, "keys")):
        raise TypeError(f"Expected a pandas DataFrame; got a {type(frame).__name__}. For arrays, use from_points.")
    names = list(frame.columns if hasattr(frame, "columns") else frame.keys())
    if repeated := [name for name, count in Counter(map(as_label, names)).items() if count > 1]:
        raise ValueError(f"The frame has more than one column named {listed(repeated)}. Rename or drop the others.")
    return {as_label(name): frame[name] for name in names}


def _categories(columns: list[Column]) -> dict[int, tuple[Label, ...]]:
    return {mode: column.levels() for mode, column in enumerate(columns) if column.is_category}


def _target(column: Column) -> np.ndarray:
    values = column.numbers()
    if np.isnan(values).all() or np.isinf(values).any():
        raise ValueError(f"Column {column.name!r} has no value, or an infinite one; expected numbers or NaN.")
    return values
