"""Increments as other programs compute and expect them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._models.model import CutsGP

Cut = tuple[int, ...]
#: Per cut, each of its modes' nodes.
Nodes = Mapping[Cut, list[np.ndarray]]

#: Coordinates within this share of a mode's range from the reference are the reference.
_AT_REFERENCE = 1e-7
#: In atomic units, what a property that vanishes by symmetry amounts to.
ROUNDING = 1e-9


def on_reference(nodes: list[np.ndarray]) -> np.ndarray:
    """Which entries of a table have a mode at 0, where an increment vanishes."""
    is_zero = [np.abs(axis) <= _AT_REFERENCE * np.ptp(axis) for axis in nodes]
    return np.any(np.meshgrid(*is_zero, indexing="ij"), axis=0)


def check_model(model: Any) -> None:
    if not isinstance(model, CutsGP):
        raise TypeError(f"model must be a CutsGP; got a {type(model).__name__}. Fit one first: CutsGP(data).fit().")


def training_nodes(model: CutsGP, max_order: int | None) -> dict[Cut, list[np.ndarray]]:
    """The displacements that the points of each cut use, ascending and with 0. The empty cut comes first."""
    if max_order is not None and not (isinstance(max_order, int | np.integer) and max_order >= 1):
        raise ValueError(f"max_order must be a whole number, 1 or more; got {max_order!r}.")
    grid = model.data.grid
    layout = grid.layout
    shifts = (grid.slots - grid.reference[:, None]).numpy()
    nodes = {}
    for order in range(min(grid.cut_level, max_order or grid.cut_level) + 1):
        modes = layout.family.modes(order)
        boxes = layout.sizes[modes] if layout.is_cut_grid else layout.boxes[order]
        for cut, box in zip(modes.tolist(), boxes, strict=True):
            nodes[tuple(cut)] = [np.sort(shifts[mode, : size + 1]) for mode, size in zip(cut, box, strict=True)]
    return nodes


def predict(model: CutsGP, displacements: np.ndarray) -> np.ndarray:
    """The model's m x k values at m x D displacements from its reference."""
    values = model.predict(displacements + model.data.grid.reference.numpy())
    return values.detach().numpy().reshape(len(displacements), -1)


def increments(model: CutsGP, nodes: Nodes) -> dict[Cut, np.ndarray]:
    """The model's increments, with a last axis of outputs, at displacements that may differ from cut to cut."""
    centres = model.data.grid.reference.tolist()
    tables = model.increments(
        {cut: [centres[mode] + axis for mode, axis in zip(cut, axes, strict=True)] for cut, axes in nodes.items()}
    )
    return {cut: tables[cut].numpy().reshape(*map(len, axes), -1) for cut, axes in nodes.items()}
