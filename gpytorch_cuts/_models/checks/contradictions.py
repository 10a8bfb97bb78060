"""Finding gradients that are not those of the values: forces, other units, or columns in another order.

Along a line, a few neighbouring values predict a weighted sum of the slopes there, exactly for polynomials of nearly
twice their count in degree. Each such *window* sets that prediction beside the same sum of every column of gradients.
"""

import numpy as np

from ..._contractions.lines import line_tables
from ..._data.data import IncompleteGridData
from ..fitting.default_fit import DefaultFit
from .check import Finding

#: Nodes in a window. More would be exact for higher degrees, but magnify noise.
_MOST_NODES = 4
_MOST_LINES = 64
#: An explanation must leave less than this share of the predictions, and of what the gradients as they are leave.
_EXPLAINED = 0.3
#: A smaller factor than this, or than its inverse, can come from nodes that are far apart.
_LEAST_FACTOR = 1.5
_MOST_NAMED = 5


def contradicting_gradients(model: DefaultFit) -> list[Finding]:
    return contradictions_in(model.regression.data)


def contradictions_in(data: IncompleteGridData) -> list[Finding]:
    """For one output. This check needs no fit, so a design can run it as the data comes in."""
    cause = _likely_cause(data)
    message = f"The gradients contradict the values: {cause} A model of them will be poor until that is mended."
    return [Finding(message)] if cause else []


def _likely_cause(data: IncompleteGridData) -> str:
    gradients, positions = data.train_gradients, data.positions
    if gradients is None:
        return ""
    slopes = np.full((len(data.grid), data.grid.num_modes), np.nan)
    slopes[positions[positions >= 0]] = gradients.numpy()[positions >= 0]
    values, factors, sources = data.y.numpy(), {}, {}
    windows = {mode: _windows(data, mode, values, slopes) for mode in data.grid.layout.family.active.tolist()}
    largest = max((np.abs(predicted).max(initial=0) for predicted, *_ in windows.values()), default=0.0)
    for mode, (predicted, sums, doubts) in windows.items():
        # A mode that hardly matters shows only noise.
        if len(predicted) < 2 or np.abs(predicted).max() <= _EXPLAINED**4 * largest:
            continue
        misfits = np.nan_to_num(np.linalg.norm(sums - predicted[:, None], axis=0), nan=np.inf)
        # Nodes that are far apart leave room for that much between them.
        if misfits[mode] <= np.linalg.norm(doubts):
            continue
        enough = _EXPLAINED * min(np.linalg.norm(predicted), misfits[mode])
        factor = sums[:, mode] @ predicted / (predicted @ predicted)
        is_multiple = np.linalg.norm(sums[:, mode] - factor * predicted) < enough * min(abs(factor), 1.0)
        if misfits.min() < enough and misfits[mode] > _EXPLAINED * np.linalg.norm(predicted):
            sources[mode] = int(misfits.argmin())
        elif is_multiple and not 1 / _LEAST_FACTOR < factor < _LEAST_FACTOR:
            factors[mode] = float(factor)
    return _in_words(factors, sources)


def _in_words(factors: dict[int, float], sources: dict[int, int]) -> str:
    if sources and len(sources) >= len(factors):
        pairs = [f"column {column} fits input {mode}" for mode, column in sources.items()]
        return f"{_listed(pairs)}. Their columns seem to be in another order than those of x."
    if not factors:
        return ""
    typical = float(np.median(list(factors.values())))
    if 1 / _LEAST_FACTOR < -typical < _LEAST_FACTOR:
        return "they have the opposite sign, as forces do. Pass minus the forces."
    sizes = [f"{factor:.3g} times too large along input {mode}" for mode, factor in factors.items()]
    sign = " A negative factor means forces, which are minus the gradients." * (typical < 0)
    return (
        f"they are about {_listed(sizes)}. They seem to be in other units; expected those of y over those of x.{sign}"
    )


def _listed(parts: list[str]) -> str:
    return ", ".join(parts[:_MOST_NAMED]) + (", ..." if len(parts) > _MOST_NAMED else "")


def _windows(
    data: IncompleteGridData, mode: int, values: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over the windows of the mode's lines: what the values predict, count x D: what the columns give, and a doubt.

    The doubt is the highest difference of the mode's own slopes, whose degree is below any that the window misses.
    """
    predicted, sums, doubts = [], [], []
    tables = [table.numpy() for table in line_tables(data.grid.layout, mode)]
    # Shorter windows are less exact, so they serve only where there are no others.
    for table in [one for one in tables if one.shape[1] >= min(tables[-1].shape[1], _MOST_NODES - 1)]:
        nodes, table = data.grid.slots[mode, : table.shape[1]].numpy(), table[:_MOST_LINES]
        for size in range(min(len(nodes), _MOST_NODES - 1), min(len(nodes), _MOST_NODES) + 1):
            for window in np.lib.stride_tricks.sliding_window_view(nodes.argsort(), size):
                on_values, on_slopes, for_doubt = _weights(nodes[window])
                predicted.append(values[table[:, window]] @ on_values)
                sums.append(on_slopes @ slopes[table[:, window]])
                doubts.append(slopes[table[:, window], mode] @ for_doubt)
    table = np.column_stack([np.concatenate(part) for part in (predicted, doubts, sums)])
    table = table[~np.isnan(table[:, :2]).any(1)]
    return table[:, 0], table[:, 2:], table[:, 1]


def _weights(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The divided difference of the nodes taken twice, split in two, and that of the slopes. All sum to y's units."""
    gaps = (nodes[:, None] - nodes) / np.ptp(nodes)
    np.fill_diagonal(gaps, 1.0)
    difference = 1 / gaps.prod(1)
    on_slopes = difference**2 / np.square(difference).sum()
    on_values = 2 * on_slopes * ((1 / gaps).sum(1) - 1)
    return on_values, on_slopes * np.ptp(nodes), difference / np.abs(difference).sum() * np.ptp(nodes)
