"""Refusing scattered rows early, before the search for a grid spends time or memory on them."""

import numpy as np

from .._arrays import describe_rows
from .clustering import Column, cluster_columns, column_tolerances, split_real_gaps
from .limits import MAX_EXTRA_POINTS, max_extra, refusal

_SAMPLE_ROWS = 1024
#: A fifth of the rows must be on the grid. Half of that allows for the chance of the sample.
_LEAST_SHARING = 0.1
#: Among this many rows the extra ones are too few to be typical.
_LARGE = 10 * MAX_EXTRA_POINTS
#: A cut of this many points per row cannot be filled, however rough the estimate of its size.
_HOPELESS_CUT = 100


def screen_sample(x: np.ndarray) -> None:
    """Refuse plainly scattered rows at once: a grid's row shares all coordinates, or all but one, with other rows."""
    sample = x if len(x) <= _SAMPLE_ROWS else x[np.random.default_rng(0).choice(len(x), _SAMPLE_ROWS, replace=False)]
    order = np.argsort(sample.T, axis=1)
    is_gap = np.diff(np.take_along_axis(sample.T, order, axis=1)) > column_tolerances(sample)[:, None]
    edges = np.pad(is_gap, ((0, 0), (1, 1)), constant_values=True)
    unshared = np.bincount(order[edges[:, 1:] & edges[:, :-1]], minlength=len(sample))
    is_large = len(x) > _LARGE
    if np.mean(unshared <= 1) < _LEAST_SHARING or (is_large and _spans_too_much(order, is_gap, len(x))):
        # A column with hardly a repeat in the sample has about as many values as rows.
        distinct = is_gap.sum(1) + 1
        sizes = np.where(distinct > 0.9 * len(sample), len(x), distinct) - 1
        raise refusal(len(x), "they are scattered", sizes, int(np.count_nonzero(sizes)))


def _spans_too_much(order: np.ndarray, is_gap: np.ndarray, num_rows: int) -> bool:
    """Whether a typical sampled row lies in a cut of far more points than there are rows."""
    log_points = np.zeros(order.shape[1])
    for rows, gaps in zip(order, is_gap, strict=True):
        codes = np.concatenate([[0], np.cumsum(gaps)])
        is_displaced = codes != np.bincount(codes).argmax()
        if is_displaced.any():
            # The number of nodes, as the inverse chance that two rows agree: extra rows hardly change it.
            shares = np.bincount(codes[is_displaced]) / is_displaced.sum()
            log_points[rows[is_displaced]] -= np.log(shares @ shares)
    return bool(np.median(log_points) > np.log(_HOPELESS_CUT * num_rows))


def screened_columns(x: np.ndarray) -> list[Column]:
    """The clustered columns, unless too many rows turn out to share too little with the others."""
    tolerance = column_tolerances(x)
    columns: list[Column] = []
    unshared = np.zeros(len(x), np.int32)
    for column in cluster_columns(x, tolerance):
        columns.append(column)
        is_single = np.bincount(column.codes) == 1
        if is_single.any():
            unshared += is_single[column.codes]
            if np.count_nonzero(unshared > 1) > max_extra(len(x)):
                cause = (
                    f"more than {max_extra(len(x)):,} of them, the most that may be off a grid, have coordinates "
                    f"that no other row shares ({describe_rows(np.flatnonzero(unshared > 1))})"
                )
                sizes = np.resize([len(seen.values) - 1 for seen in columns], x.shape[1])
                raise refusal(len(x), cause, sizes, int(np.count_nonzero(sizes)))
    return split_real_gaps(x, tolerance, columns)
