"""A scalar torch distribution as a table of quantiles, made without drawing from it."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch.distributions import Distribution, TransformedDistribution

#: A table holds the quantiles at these scores of a standard normal. It leaves out 3 in a million at each end, so
#: that heavy tails have moments and no node goes where the function is never needed.
SCORES = np.linspace(-4.5, 4.5, 2001)
#: The probability that each entry of a table stands for.
MASSES = np.exp(-0.5 * SCORES**2) / np.exp(-0.5 * SCORES**2).sum()
# A density is integrated on offsets that span these powers of ten, and then again where its mass turned out to be.
_OFFSETS = np.logspace(-30, 30, 6001)
_REFINEMENTS = 3
_EXAMPLE = "such as [Normal(0.0, 1.0), Uniform(2.0, 5.0)]"


def checked_measure(measure: Any) -> list[Distribution]:
    """The user's measure as a list of continuous scalar distributions."""
    if isinstance(measure, Distribution):
        raise ValueError(
            f"measure must be a list with one scalar distribution per mode, {_EXAMPLE}; got a single {measure}. "
            "For D modes that are alike, pass [distribution] * D."
        )
    try:
        distributions = list(measure)
    except TypeError:
        raise TypeError(f"measure must be a list of torch distributions, {_EXAMPLE}; got {measure!r}.") from None
    if not distributions:
        raise ValueError(f"measure is empty; expected one scalar distribution per mode, {_EXAMPLE}.")
    for mode, one in enumerate(distributions):
        if not isinstance(one, Distribution):
            raise TypeError(f"measure must hold torch distributions, {_EXAMPLE}; measure[{mode}] is {one!r}.")
        if one.batch_shape or one.event_shape:
            raise ValueError(
                f"measure[{mode}] must be a scalar distribution; got {one}, whose samples have shape "
                f"{tuple(one.batch_shape + one.event_shape)}. Pass one distribution per mode, {_EXAMPLE}."
            )
        if getattr(_support(one), "is_discrete", False):
            raise ValueError(f"measure[{mode}] must be continuous, {_EXAMPLE}; got the discrete {one}.")
    return distributions


def quantile_table(distribution: Distribution, mode: int) -> np.ndarray:
    """The quantiles at `SCORES`, rising."""
    try:
        with torch.no_grad():
            table = _quantiles(distribution)
    except NotImplementedError:
        raise ValueError(
            f"measure[{mode}], a {type(distribution).__name__}, needs an icdf, or a log_prob whose density "
            "integrates to 1 over the real line. For an angle, pass a Uniform or a Beta on one period."
        ) from None
    if not np.isfinite(table).all() or table[0] == table[-1]:
        raise ValueError(
            f"measure[{mode}] must have a finite width above zero; {distribution} reaches from {table[0]:g} to "
            f"{table[-1]:g}. Leave a constant input out of the design."
        )
    return table


def centre(distribution: Distribution, table: np.ndarray) -> float:
    """The mean, or the median where there is none."""
    try:
        mean = float(distribution.mean.detach())
    except NotImplementedError:
        mean = float(MASSES @ table)
    return mean if table[0] <= mean <= table[-1] else float(np.median(table))


def in_support(distribution: Distribution, table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether the distribution can take each value."""
    points = torch.tensor(values, dtype=torch.float64)
    # A transformed distribution declares the range of its last transform, which may be far more than it reaches.
    while isinstance(distribution, TransformedDistribution):
        for transform in reversed(distribution.transforms):
            points = transform.inv(points)
        distribution = distribution.base_dist
    support = _support(distribution)
    declared = np.ones(len(values), bool) if support is None else support.check(points).numpy()
    # Bounds in float32 may fall just short of the number that the user wrote.
    slack = 1e-5 * (table[-1] - table[0])
    return declared | ((values >= table[0] - slack) & (values <= table[-1] + slack))


def _support(distribution: Distribution) -> Any:
    try:
        return distribution.support
    except NotImplementedError:
        return None


def _quantiles(distribution: Distribution) -> np.ndarray:
    if isinstance(distribution, TransformedDistribution):
        values = torch.from_numpy(_quantiles(distribution.base_dist))
        for transform in distribution.transforms:
            values = transform(values)
        return np.sort(values.double().numpy())
    try:
        return distribution.icdf(torch.from_numpy(ndtr(SCORES))).double().numpy()
    except NotImplementedError:
        return _integrated_quantiles(distribution)


def _integrated_quantiles(distribution: Distribution) -> np.ndarray:
    support = _support(distribution)
    anchors = [0.0, *(float(getattr(support, end)) for end in ("lower_bound", "upper_bound") if hasattr(support, end))]
    for holder in (distribution, getattr(distribution, "component_distribution", None)):
        for name in ("loc", "mean"):
            try:
                anchors += getattr(holder, name).reshape(-1).tolist()
            except (AttributeError, NotImplementedError):
                continue
    edges = np.add.outer([anchor for anchor in anchors if math.isfinite(anchor)], np.r_[-_OFFSETS, 0.0, _OFFSETS])
    table = np.empty(0)
    for _ in range(_REFINEMENTS):
        edges = np.union1d(edges, table)
        middles = torch.from_numpy((edges[1:] + edges[:-1]) / 2)
        inside = torch.ones(len(middles), dtype=torch.bool) if support is None else support.check(middles)
        density = np.zeros(len(middles))
        density[inside.numpy()] = distribution.log_prob(middles[inside]).double().exp().numpy()
        cumulative = np.r_[0.0, np.cumsum(np.nan_to_num(density, posinf=0.0) * np.diff(edges))]
        table = np.interp(ndtr(SCORES) * cumulative[-1], cumulative, edges)
    if not 0.5 < cumulative[-1] < 1.5:  # float32 constants in a log_prob can be several percent off
        raise NotImplementedError
    return table
