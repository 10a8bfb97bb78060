"""Taking over the nodes of a grid that the user has already sampled."""

from typing import Any

import numpy as np

from ..._data.distributions import in_support
from ..._recognition.recognition import NotAGridError, recognise
from .axis import Axis
from .log import EvaluationLog

# Polynomials through more of someone else's nodes, which may be evenly spaced, swing too widely to rank anything.
_MOST_NODES = 17


def axes_of_data(log: EvaluationLog, measure: list[Any], x: np.ndarray, keeps_reference: bool) -> list[Axis]:
    """Axes that start with the nodes of `x`. There are none unless it is a grid, and not the log's own."""
    is_own = log.find_unused(x) >= 0
    is_own[log.on_nodes(x)[0]] = True
    if 2 * np.count_nonzero(is_own) >= len(x):
        return []
    try:
        grid, positions = recognise(x, reference=log.nodes[:, 0].copy() if keeps_reference else None)
    except (NotAGridError, ValueError):
        return []
    if np.count_nonzero(positions >= 0) <= 2 * len(measure) or grid.layout.width > _MOST_NODES:
        return []
    axes = []
    for distribution, axis, slots, column in zip(measure, log.axes, grid.slots.numpy(), grid.indices().T, strict=True):
        uses = np.bincount(column.numpy())
        nodes = slots[: len(uses)]
        if not in_support(distribution, axis.marginal, nodes).all():
            return []
        # Nodes that are used equally often can come in any order, so the measure picks it.
        groups = [nodes[1:][uses[1:] == count] for count in np.unique(uses[1:])[::-1]]
        axes.append(Axis(axis.marginal, float(nodes[0]), groups))
    return axes
