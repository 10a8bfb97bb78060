"""Reading a user's measure without drawing from it: torch and scipy.stats distributions, and lists of levels."""

import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch.distributions import Distribution, TransformedDistribution

from .._arrays import as_float64
from .measure import MASSES, SCORES, Marginal

# A density is integrated on offsets that span these powers of ten, and then again where its mass turned out to be.
_OFFSETS = np.logspace(-30, 30, 6001)
_REFINEMENTS = 3
# A discrete torch distribution has no quantiles, so it is summed over the whole numbers below one of these.
_COUNTS = (1 << 10, 1 << 16, 1 << 22)
_LEVEL_ROUNDING = 1e-14
_EXAMPLE = "such as [Normal(0.0, 1.0), scipy.stats.weibull_min(2), range(5)]"


def entries_of(measure: Any) -> list[Any]:
    """The user's measure as a list with one entry per mode."""
    if isinstance(measure, Distribution) or _is_scipy(measure):
        raise ValueError(
            f"measure must be a list with one scalar distribution per mode, {_EXAMPLE}; got a single {measure}. "
            "For D modes that are alike, pass [distribution] * D."
        )
    if not isinstance(measure, Iterable):
        raise TypeError(f"measure must be a list of distributions, {_EXAMPLE}; got {measure!r}.")
    entries = list(measure)
    if not entries:
        raise ValueError(f"measure is empty; expected one scalar distribution per mode, {_EXAMPLE}.")
    if all(isinstance(entry, tuple) and len(entry) == 2 and all(map(np.isscalar, entry)) for entry in entries):
        warnings.warn(
            f"Each entry of measure is a pair, such as {entries[0]}, which stands for those two values alone. For the "
            "range between them, pass Uniform(low, high). If two levels are meant, write them as a list.",
            RuntimeWarning,
            stacklevel=3,
        )
    return entries


def marginals_of(entries: list[Any]) -> list[Marginal]:
    """One per entry. An entry that is repeated is read once."""
    read: dict[int, Marginal] = {}
    for mode, entry in enumerate(entries):
        if id(entry) not in read:
            read[id(entry)] = marginal_of(entry, mode)
    return [read[id(entry)] for entry in entries]


def marginal_of(entry: Any, mode: int) -> Marginal:
    """The table of one entry of a measure."""
    name = f"measure[{mode}]"
    if isinstance(entry, Distribution):
        values, weights = _torch_table(entry, name)
    elif _is_scipy(entry):
        values, weights = _scipy_table(entry, name)
    else:
        values, weights = _listed_levels(entry, name)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} must have finite values; {entry} reaches from {values.min():g} to {values.max():g}. Check its "
            "parameters."
        )
    return Marginal.of_quantiles(values) if weights is None else Marginal.of_levels(values, weights)


def centre(entry: Any, marginal: Marginal) -> float:
    """The mean, or the median where there is none. Of levels, the one nearest to the mean."""
    points = marginal.points
    mean = float(marginal.masses @ points)
    if marginal.is_discrete:
        # Rounded, so that of two that are equally near every machine takes the lower.
        return float(points[np.abs((points - mean) / marginal.scale).round(9).argmin()])
    with suppress(AttributeError, NotImplementedError):
        mean = float(entry.mean.detach() if isinstance(entry, Distribution) else entry.mean())
    return mean if points[0] <= mean <= points[-1] else float(np.median(points))


def in_support(entry: Any, marginal: Marginal, values: np.ndarray) -> np.ndarray:
    """Whether the entry can take each value. The table alone may lack its tails, or some of its levels."""
    points = marginal.points
    if marginal.is_discrete:
        return np.isin(values, points) | _is_level(entry, values)
    # Bounds in float32 may fall just short of the number that the user wrote.
    slack = 1e-4 * marginal.scale_near(points[[0, -1]])
    return _is_declared(entry, values) | ((values >= points[0] - slack[0]) & (values <= points[-1] + slack[1]))


def _is_level(entry: Any, values: np.ndarray) -> np.ndarray:
    if isinstance(entry, Distribution):
        return _is_declared(entry, values)
    if isinstance(entry, range):
        return np.array([value.is_integer() and int(value) in entry for value in values.tolist()])
    return entry.pmf(values) > 0 if _is_scipy(entry) else np.isin(values, _listed_levels(entry, "measure")[0])


def _is_declared(entry: Any, values: np.ndarray) -> np.ndarray:
    if _is_scipy(entry):
        low, high = entry.support()
        return (values >= low) & (values <= high)
    points = torch.tensor(values, dtype=torch.float64)
    # A transformed distribution declares the range of its last transform, which may be far more than it reaches.
    while isinstance(entry, TransformedDistribution):
        for transform in reversed(entry.transforms):
            points = transform.inv(points)
        entry = entry.base_dist
    support = _support(entry)
    return np.ones(len(values), bool) if support is None else support.check(points).numpy()


def _listed_levels(entry: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(entry, range) and len(entry) > len(SCORES):  # it may be too long to list
        return np.sort(entry.start + entry.step * np.floor(ndtr(SCORES) * len(entry))), MASSES
    try:
        values = as_float64(list(entry) if isinstance(entry, set | frozenset) else entry, name).detach().numpy()
    except ValueError:
        values = np.zeros(0)
    if values.ndim != 1 or not len(values):
        raise TypeError(
            f"{name} must be a torch distribution, a frozen scipy.stats one, or a sequence of equally likely numbers, "
            f"in a list {_EXAMPLE}; got {entry!r}. Give names of categories as numbers."
        )
    return values, np.ones(len(values))


def _is_scipy(entry: Any) -> bool:
    """By its methods, since scipy.stats is slow to import and does not export its frozen classes."""
    return not isinstance(entry, Distribution) and (hasattr(entry, "ppf") or hasattr(entry, "icdf"))


def _scipy_table(distribution: Any, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    quantile = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    try:
        median = quantile(0.5)
    except TypeError:
        raise TypeError(
            f"{name} must be frozen with its parameters, as scipy.stats.gamma(2.0) is; got {distribution!r}."
        ) from None
    _require_scalar(distribution, np.shape(median), name)
    values = np.asarray(quantile(ndtr(SCORES)), float)
    if not _is_discrete(distribution):
        return values, None
    # Shifted by a fraction, a level can be rounded to just below itself, where it would have no mass.
    levels, rounding = np.unique(values), _LEVEL_ROUNDING * np.abs(values).max(initial=1.0)
    if levels[-1] - levels[0] < len(SCORES):  # the quantiles step over levels that are rare
        steps = np.arange(levels[0], levels[-1])
        levels = np.union1d(levels, steps[np.abs(steps[:, None] - levels).min(1) > rounding])
    return levels, np.diff(distribution.cdf(levels + rounding), prepend=0.0)


def _is_discrete(distribution: Any) -> bool:
    """By its class. SciPy's newer continuous distributions have a pmf too, which for some never returns."""
    family = type(getattr(distribution, "dist", distribution))
    return any(kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in family.__mro__)


@torch.no_grad()
def _torch_table(distribution: Distribution, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    _require_scalar(distribution, tuple(distribution.batch_shape + distribution.event_shape), name)
    try:
        return _torch_values(distribution)
    except NotImplementedError:
        raise ValueError(
            f"{name}, a {type(distribution).__name__}, needs an icdf, or a log_prob whose density integrates to 1 over "
            f"the real line or sums to 1 over the whole numbers below {_COUNTS[-1]:,}. For an angle, pass a Uniform or "
            "a Beta on one period."
        ) from None


def _require_scalar(distribution: Any, shape: tuple[int, ...], name: str) -> None:
    if shape:
        raise ValueError(
            f"{name} must be a scalar distribution; got {distribution}, whose samples have shape {shape}. Pass one "
            f"distribution per mode, {_EXAMPLE}."
        )


def _support(distribution: Distribution) -> Any:
    try:
        return distribution.support
    except NotImplementedError:
        return None


def _torch_values(distribution: Distribution) -> tuple[np.ndarray, np.ndarray | None]:
    """The quantiles, or the levels and their masses."""
    if isinstance(distribution, TransformedDistribution):
        base, masses = _torch_values(distribution.base_dist)
        values = torch.from_numpy(base)
        for transform in distribution.transforms:
            values = transform(values)
        return np.sort(values.double().numpy()) if masses is None else values.double().numpy(), masses
    if getattr(_support(distribution), "is_discrete", False):
        return _summed_levels(distribution)
    try:
        return distribution.icdf(torch.from_numpy(ndtr(SCORES))).double().numpy(), None
    except NotImplementedError:
        return _integrated_quantiles(distribution), None


def _summed_levels(distribution: Distribution) -> tuple[np.ndarray, np.ndarray]:
    for count in _COUNTS:
        levels = torch.arange(count, dtype=torch.float64)
        levels = levels[_support(distribution).check(levels)]
        masses = distribution.log_prob(levels).double().exp().numpy()
        # The sum is inexact in float32, so the sign that all is there is that the upper half adds nothing.
        if masses.sum() > 0.5 and masses[levels.numpy() >= count / 2].sum() < ndtr(SCORES[0]):
            shares = masses.cumsum() / masses.sum()
            first, last = np.searchsorted(shares, ndtr(SCORES[[0, -1]]))
            return levels.numpy()[first : last + 1], masses[first : last + 1]
    raise NotImplementedError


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
