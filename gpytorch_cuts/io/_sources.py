"""What a file is written from: a model, or a function of the displacements from a reference."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, hermite

from .._arrays import as_float64
from .._grid.grid import NODE_TOLERANCE
from .._models.model import CutsGP
from ._increments import Cut, Nodes
from ._tabulating import tabulate
from ._units import checked_frequencies

#: SINDO's usual nodes, in dimensionless coordinates.
HERMITE_NODES, _HERMITE_WEIGHTS = hermite.hermgauss(11)
# A function's polynomial is fitted out to the turning point of the tenth excited state.
_FITTED_REACH = 21**0.5
# A model is no polynomial through its nodes, so a mode's degree may exceed their number: by this much on a line, a pair
# and so on. Higher cuts are small, and their terms multiply.
_SPARE_DEGREES = {1: 12, 2: 4, 3: 2, 4: 2, 5: 1}
# Beyond this, the powers cancel each other to more digits than a float64 can spare.
_HIGHEST_POWER = 20
# A function has cuts of every order, and by default those up to this one are written.
_USUAL_ORDER = 3


class Rule(NamedTuple):
    """Where a polynomial is fitted along one mode, and the weights of its errors there, which sum to 1."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]

    @classmethod
    def even(cls, nodes: np.ndarray) -> "Rule":
        return cls(tuple(nodes), (1 / len(nodes),) * len(nodes))


class Source(ABC):
    """All coordinates are displacements from the reference."""

    frequencies: Any
    reference: np.ndarray
    #: Each mode's largest displacement.
    reaches: np.ndarray
    #: The most modes in a cut that was sampled.
    highest_cut: int
    #: Whether a polynomial is to follow it equally well over all its range. If not, far out it only has to stay high.
    is_fitted_evenly: bool

    @property
    def num_modes(self) -> int:
        return len(self.reference)

    @property
    def num_outputs(self) -> int:
        return len(self.at_reference)

    @cached_property
    def at_reference(self) -> np.ndarray:
        return self.values(np.zeros((1, self.num_modes)))[0]

    @property
    @abstractmethod
    def lowest(self) -> float:
        """The lowest value that is known to be real."""

    @abstractmethod
    def values(self, displacements: np.ndarray) -> np.ndarray:
        """m x k."""

    @abstractmethod
    def increments(self, nodes: Nodes) -> dict[Cut, np.ndarray]:
        """With a last axis of outputs."""

    @abstractmethod
    def own_nodes(self, max_order: int | None) -> dict[Cut, list[np.ndarray]]:
        """For each cut, ascending and with 0. The empty cut comes first."""

    @abstractmethod
    def rules(self, max_order: int | None) -> dict[Cut, list[Rule]]:
        """For each cut but the empty one."""

    @abstractmethod
    def check_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points on the cuts, and points of the harmonic ground state."""

    def hermite_nodes(self) -> list[np.ndarray] | None:
        """For each mode, if its width is known."""
        return None if self.frequencies is None else [HERMITE_NODES / root for root in np.sqrt(self.frequencies)]

    def _ground_state(self, count: int) -> np.ndarray:
        return np.random.default_rng(1).normal(0, (2 * self.frequencies) ** -0.5, (count, self.num_modes))


def source_of(model: Any, frequencies: Any, progress: bool) -> Source:
    if isinstance(model, CutsGP):
        return _Model(model, frequencies)
    if callable(model) and not hasattr(model, "likelihood") and frequencies is not None:
        return _Function(model, frequencies, progress)
    raise TypeError(
        f"model must be a CutsGP, or with frequencies a function; got a {type(model).__name__}. Fit one first: "
        "CutsGP(data).fit()."
    )


class _Model(Source):
    is_fitted_evenly = True

    def __init__(self, model: CutsGP, frequencies: Any) -> None:
        self._model, self._grid = model, model.data.grid
        self.reference = self._grid.reference.numpy()
        self.frequencies = None if frequencies is None else checked_frequencies(frequencies, self.num_modes)
        self._shifts = self._grid.slots.numpy() - self.reference[:, None]
        self.reaches = np.abs(self._shifts).max(1)
        self.highest_cut = self._grid.cut_level

    @property
    def lowest(self) -> float:
        return float(self._model.data.train_y.min())

    def values(self, displacements: np.ndarray) -> np.ndarray:
        return self._model.predict(displacements + self.reference).detach().numpy().reshape(len(displacements), -1)

    def increments(self, nodes: Nodes) -> dict[Cut, np.ndarray]:
        tables = self._model.increments(
            {
                cut: [self.reference[mode] + axis for mode, axis in zip(cut, axes, strict=True)]
                for cut, axes in nodes.items()
            }
        )
        return {cut: tables[cut].numpy().reshape(*map(len, axes), -1) for cut, axes in nodes.items()}

    def own_nodes(self, max_order: int | None) -> dict[Cut, list[np.ndarray]]:
        """Those that each cut's points use. A cut that only slopes tell of has the nodes of its modes' lines."""
        layout, nodes = self._grid.layout, {}
        has_gradients = self._model.data.has_gradients and self.num_outputs == 1
        family = layout.family.raised() if has_gradients else layout.family
        boxes = {} if layout.is_cut_grid else dict(zip(layout.family, itertools.chain(*layout.boxes), strict=True))
        highest = checked_order(max_order) or family.level
        for cut in family:
            if len(cut) <= highest and self.reaches[list(cut)].all():
                box = boxes.get(cut, layout.sizes[list(cut)])
                nodes[cut] = [np.sort(self._shifts[mode, : size + 1]) for mode, size in zip(cut, box, strict=True)]
        return nodes

    def hermite_nodes(self) -> list[np.ndarray] | None:
        """A design's reach as far into its measure as they would into a ground state."""
        measure = self._model.data.measure
        if self.frequencies is not None or measure is None:
            return super().hermite_nodes()
        # A measure's table ends before the outermost node, so its last stretch is continued.
        inner, outer = np.stack([marginal.at_scores(np.array([[-3, 3], [-4, 4]])) for marginal in measure], 1)
        ends = outer + (outer - inner) * (2**0.5 * HERMITE_NODES[-1] - 4)
        return [HERMITE_NODES / HERMITE_NODES[-1] * reach for reach in np.abs(ends.T - self.reference).max(0)]

    def rules(self, max_order: int | None) -> dict[Cut, list[Rule]]:
        """Chebyshev's points over each cut's range."""
        rules = {}
        for cut, axes in self.own_nodes(max_order).items():
            if cut:
                degrees = [min(len(axis) - 1 + _SPARE_DEGREES.get(len(cut), 0), _HIGHEST_POWER) for axis in axes]
                rules[cut] = [_chebyshev(ends, degree) for ends, degree in zip(self._ranges[cut], degrees, strict=True)]
        return rules

    def check_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Training points, and as many points between the nodes of the same cuts."""
        grid, random = self._grid, np.random.default_rng(0)
        positions = random.choice(len(grid), min(len(grid), count), replace=False)
        at_nodes = (grid.points_at(positions) - grid.reference).numpy()
        between = np.resize(at_nodes, (count, grid.num_modes))
        for point in between:
            if cut := tuple(np.flatnonzero(point).tolist()):
                point[list(cut)] = random.uniform(*self._ranges[cut].T)
        ground_state = self._ground_state(count).clip(self._shifts.min(1), self._shifts.max(1))
        return np.concatenate([at_nodes, between]), ground_state

    @cached_property
    def _ranges(self) -> dict[Cut, np.ndarray]:
        """A cut of a design may have nodes on one side only. Its range is mirrored, as far as the mode's line goes."""
        lines, ranges = np.column_stack([self._shifts.min(1), self._shifts.max(1)]), {}
        for cut, axes in self.own_nodes(None).items():
            reaches = np.array([np.abs(axis).max() for axis in axes])[:, None]
            ranges[cut] = lines[list(cut)].clip(-reaches, reaches)
        return ranges


class _Function(Source):
    highest_cut = 0
    is_fitted_evenly = False

    def __init__(self, function: Callable[[np.ndarray], Any], frequencies: Any, progress: bool) -> None:
        self._function = function
        self._progress = progress
        self.frequencies = checked_frequencies(frequencies, max(np.size(frequencies), 1))
        self.reference = np.zeros(len(self.frequencies))
        self.reaches = HERMITE_NODES[-1] / np.sqrt(self.frequencies)

    @property
    def lowest(self) -> float:
        return float(self.at_reference[0])

    def values(self, displacements: np.ndarray) -> np.ndarray:
        values = as_float64(self._function(displacements), "The function's result").detach().numpy()
        if values.ndim not in (1, 2) or len(values) != len(displacements) or not np.isfinite(values).all():
            raise ValueError(
                f"The function must return a finite value, or a row of them, for each of {len(displacements):,} "
                f"points; got shape {values.shape}, with {np.count_nonzero(~np.isfinite(values)):,} not finite."
            )
        return values.reshape(len(displacements), -1)

    def increments(self, nodes: Nodes) -> dict[Cut, np.ndarray]:
        return dict(tabulate(self.values, self.num_modes, nodes, None, self._progress))

    def own_nodes(self, max_order: int | None) -> dict[Cut, list[np.ndarray]]:
        nodes, orders = self.hermite_nodes() or [], range((checked_order(max_order) or _USUAL_ORDER) + 1)
        cuts = (cut for order in orders for cut in itertools.combinations(range(self.num_modes), order))
        return {cut: [nodes[mode] for mode in cut] for cut in cuts}

    def rules(self, max_order: int | None) -> dict[Cut, list[Rule]]:
        """Gauss-Hermite's rule, widened. Its weights then fall about as those of the lowest few states together."""
        nodes, weights = HERMITE_NODES * _FITTED_REACH / HERMITE_NODES[-1], _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()
        rules = [Rule(tuple(nodes / root), tuple(weights)) for root in np.sqrt(self.frequencies)]
        return {cut: [rules[mode] for mode in cut] for cut in self.own_nodes(max_order) if cut}

    def check_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Those on the cuts are points of the ground state with a few modes displaced."""
        ground_state = self._ground_state(count)
        is_displaced = np.random.default_rng(0).random(ground_state.shape).argsort(1) < _USUAL_ORDER
        return ground_state * is_displaced, ground_state


def _chebyshev(ends: np.ndarray, degree: int) -> Rule:
    low, high = ends
    nodes = (low + high) / 2 + (high - low) / 2 * chebyshev.chebpts2(degree + 1)
    nodes[np.abs(nodes) <= NODE_TOLERANCE * (high - low)] = 0.0  # as a grid would take it
    return Rule.even(nodes)


def checked_order(max_order: int | None) -> int | None:
    if max_order is not None and not (isinstance(max_order, int | np.integer) and max_order >= 1):
        raise ValueError(f"max_order must be a whole number, 1 or more; got {max_order!r}.")
    return max_order
