"""What a saved `CutsGP` holds: its data, its options and its state, as a header and named arrays."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._archive import Archive
from .._data.coordinates import Coordinate, Shape
from .._data.data import IncompleteGridData
from .._data.labels import Labels
from .._data.measure import MASSES, Marginal
from .._grid.packing import pack_grid, unpack_grid
from .optimiser.result import FitResult

MODEL_FILE = Archive("model", 4, "Expected a file written by CutsGP.save; copy it again or refit.")
_STATE = "state/"
#: A grid may be mostly missing, but not so that a small file could claim one that exhausts the memory.
_MOST_POINTS_PER_ROW = 1000
_LEAST_POINTS = 1_000_000


def pack(data: IncompleteGridData, state: dict[str, Tensor]) -> dict[str, np.ndarray]:
    arrays = dict(zip(("slots", "sizes", "cuts"), pack_grid(data.grid), strict=True))
    arrays |= {"nodes": torch.cat(data.grid.nodes), "y": data.train_y, "extra_x": data.extra_x}
    arrays |= {"positions": torch.from_numpy(data.positions)}
    if data.num_given != len(data) or (np.diff(data.given_rows) != 1).any():
        arrays |= {"given_rows": torch.from_numpy(data.given_rows), "num_given": torch.tensor(data.num_given)}
    noise = data.train_noise
    arrays |= {} if noise is None else {"noise": noise}
    gradients = data.train_gradients
    arrays |= {} if gradients is None else {"gradients": gradients}
    arrays |= {} if data.measure is None else _pack_measure(data.measure)
    arrays |= {_STATE + name: value for name, value in state.items()}
    return {name: value.detach().cpu().numpy() for name, value in arrays.items()}


def unpack(stored: dict[str, np.ndarray]) -> tuple[IncompleteGridData, dict[str, Tensor]]:
    arrays = {name: torch.from_numpy(value) for name, value in stored.items()}
    most = max(_MOST_POINTS_PER_ROW * len(arrays["y"]), _LEAST_POINTS)
    grid = unpack_grid(arrays["slots"], arrays["sizes"], arrays["cuts"], nodes=arrays["nodes"], max_points=most)
    rows = arrays["positions"], arrays["y"], arrays["extra_x"], arrays.get("noise")
    data = IncompleteGridData.from_rows(grid, *rows, gradients=arrays.get("gradients"))
    if "given_rows" in stored:
        data = data.renumbered(stored["given_rows"], int(stored["num_given"]))
    if "measure/modes" in stored:
        data = data.with_measure(_unpack_measure(stored))
    return data, {name.removeprefix(_STATE): value for name, value in arrays.items() if name.startswith(_STATE)}


def _pack_measure(measure: tuple[Marginal, ...]) -> dict[str, Tensor]:
    """Modes that are alike share a table."""
    distinct = list(dict.fromkeys(measure))
    arrays = {"measure/modes": torch.tensor([distinct.index(marginal) for marginal in measure])}
    for number, marginal in enumerate(distinct):
        arrays[f"measure/{number}/points"] = torch.tensor(marginal.points)
        arrays[f"measure/{number}/coordinate"] = torch.tensor(marginal.coordinate, dtype=torch.float64)
        if marginal.is_discrete:
            arrays[f"measure/{number}/masses"] = torch.tensor(marginal.masses)
    return arrays


def _unpack_measure(stored: dict[str, np.ndarray]) -> list[Marginal]:
    numbers, distinct = stored["measure/modes"].tolist(), {}
    for number in set(numbers):
        points, coordinate = stored[f"measure/{number}/points"], stored[f"measure/{number}/coordinate"]
        masses = stored.get(f"measure/{number}/masses", MASSES)
        if points.shape != masses.shape or not np.isfinite(np.concatenate([points, masses, coordinate])).all():
            raise ValueError("its measure is not a table of finite numbers")
        shape, origin, unit = coordinate.tolist()
        distinct[number] = Marginal(points, masses, masses is not MASSES, Coordinate(Shape(shape), origin, unit))
    return [distinct[number] for number in numbers]


def pack_labels(labels: Labels) -> dict[str, Any]:
    return {"inputs": labels.inputs, "outputs": labels.outputs, "categories": list(labels.categories.items())}


def unpack_labels(fields: dict[str, Any] | None) -> Labels:
    """Files before version 4 have none."""
    if fields is None:
        return Labels()
    categories = {mode: tuple(levels) for mode, levels in fields["categories"]}
    return Labels(tuple(fields["inputs"]), tuple(fields["outputs"]), categories)


def pack_result(result: FitResult | None) -> dict[str, Any] | None:
    return None if result is None else dataclasses.asdict(result)


def unpack_result(fields: dict[str, Any]) -> FitResult:
    outputs = tuple(map(unpack_result, fields.get("outputs", ())))
    outliers = tuple(fields.get("outliers", ()))
    return FitResult(**{**fields, "history": tuple(fields["history"]), "outputs": outputs, "outliers": outliers})
