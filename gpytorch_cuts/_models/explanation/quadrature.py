"""The measure of Sobol indices, as a rule of points and weights for each mode."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import as_float64
from ..._data.data import IncompleteGridData
from ..._data.distributions import entries_of, marginal_of
from ..._data.measure import Marginal

_POINTS_PER_GAP = 16
#: A continuous measure's table is even in the normal score, so a part of it integrates a smooth function as well.
_STRIDE = 4


def quadrature(data: IncompleteGridData, measure: Sequence[Any] | None) -> tuple[Tensor, Tensor]:
    """Points in the model's coordinates and weights, count x D each. Shorter rules are padded with weight zero."""
    grid = data.grid
    entries = [None] * grid.num_modes if measure is None else entries_of(measure)
    if len(entries) != grid.num_modes:
        raise ValueError(
            f"measure needs one distribution, (points, weights) pair or None per mode ({grid.num_modes}); got "
            f"{len(entries)}."
        )
    rules = [_rule(data, entry, mode) for mode, entry in enumerate(entries)]
    points = grid.reference.repeat(max(len(rule[0]) for rule in rules), 1)
    weights = torch.zeros_like(points)
    for mode, (values, shares) in enumerate(rules):
        points[: len(values), mode], weights[: len(values), mode] = values, shares / shares.sum()
    return data.coordinates.of_points(points), weights


def _rule(data: IncompleteGridData, entry: Any, mode: int) -> tuple[Tensor, Tensor]:
    if entry is None and mode in data.labels.categories:
        return data.grid.nodes[mode], torch.ones_like(data.grid.nodes[mode])
    if entry is None:
        return _uniform(data.grid.nodes[mode]) if data.measure is None else _tabulated(data.measure[mode])
    if isinstance(entry, list | tuple | np.ndarray | Tensor) and len(entry) and np.ndim(entry[0]):
        return _checked(entry, mode)
    return _tabulated(entry if isinstance(entry, Marginal) else marginal_of(entry, mode))


def _tabulated(marginal: Marginal) -> tuple[Tensor, Tensor]:
    stride = 1 if marginal.is_discrete else _STRIDE
    return torch.tensor(marginal.points[::stride]), torch.tensor(marginal.masses[::stride])


def _uniform(nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre between each pair of neighbouring nodes, where a rough kernel has its kinks."""
    if len(nodes) == 1:
        return nodes, torch.ones_like(nodes)
    points, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_POINTS_PER_GAP))
    nodes = nodes.sort().values[:, None]
    gaps = nodes.diff(dim=0)
    return (nodes[:-1] + gaps * (points + 1) / 2).flatten(), (gaps * weights).flatten()


def _checked(rule: Any, mode: int) -> tuple[Tensor, Tensor]:
    pair = as_float64([np.asarray(part) for part in rule], f"measure[{mode}]")
    if pair.dim() != 2 or len(pair) != 2 or not pair.isfinite().all() or (pair[1] < 0).any() or not pair[1].sum() > 0:
        raise ValueError(
            f"measure[{mode}] must be None, a distribution or (points, weights): two finite vectors of one length, "
            f"the weights not negative and not all zero; got shape {tuple(pair.shape)}."
        )
    return pair[0], pair[1]
