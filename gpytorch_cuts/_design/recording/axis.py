"""One mode's nodes, in order of use, and the Newton polynomials on them."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._arrays import as_float64
from ..._data.coordinates import Coordinate
from ..._data.distributions import centre, in_support, marginals_of
from ..._data.measure import Marginal
from ..._kernels.polynomial import newton_polynomials, to_coefficients
from .nodes import WIDTH, Route, routes_of


class Axis:
    """Never changed in place, since modes that are alike share one.

    Basis function j is the polynomial in the marginal's coordinate that vanishes at the nodes before node j, with a
    mean square of 1 under the measure. Where the nodes run out, the basis functions are zero.

    Args:
        marginal: the measure.
        reference: the first node.
        given: groups of nodes, to be used up one group after the other.

    Attributes:
        routes: the sequences that `nodes` may be.
    """

    def __init__(self, marginal: Marginal, reference: float, given: Sequence[np.ndarray] = ()) -> None:
        self.routes = routes_of(marginal, reference, given)
        self.marginal = marginal
        self._use(*self.routes[0])

    def along(self, route: Route) -> "Axis":
        """A copy with these nodes, and polynomials in this coordinate."""
        axis = copy.copy(self)
        axis._use(*route)
        return axis

    def under(self, coordinate: Coordinate) -> "Axis":
        """With the same nodes, and polynomials in this coordinate."""
        return self if coordinate == self.marginal.coordinate else self.along(Route(coordinate, self.nodes))

    def with_last(self, slot: int) -> "Axis":
        """A copy in which this node comes last, on every route that has led to it."""
        axis = self.along(Route(self.marginal.coordinate, _moved_last(self.nodes, slot)))
        axis.routes = [route._replace(nodes=_moved_last(route.nodes, slot)) for route in self.open_routes(slot + 1)]
        return axis

    def open_routes(self, used: int) -> list[Route]:
        """Those that begin with the first `used` nodes."""
        return [route for route in self.routes if np.array_equal(route.nodes[:used], self.nodes[:used])]

    def basis(self, x: np.ndarray, width: int) -> np.ndarray:
        """The first `width` basis functions, one row per coordinate. They are constant beyond the table and nodes."""
        ends = np.r_[self.marginal.points[[0, -1]], self.nodes]
        variable = self.marginal.standardised(x.clip(ends.min(), ends.max()))
        roots, gains = self._roots[:, : width - 1], self._gains[:, : width - 1]
        polynomials = newton_polynomials(roots, gains, torch.from_numpy(variable)[None])[0]
        return np.hstack([np.ones((len(x), 1)), polynomials.numpy()])

    def _use(self, coordinate: Coordinate, nodes: np.ndarray) -> None:
        self.marginal = replace(self.marginal, coordinate=coordinate)
        table = self.marginal.standardised(self.marginal.points)
        self.nodes, count = nodes, len(nodes)
        roots, gains = np.resize(self.marginal.standardised(nodes), WIDTH), np.zeros(WIDTH)
        column = np.ones(len(table))
        for slot, root in enumerate(roots[: count - 1]):
            column *= table - root
            gains[slot] = 1 / (np.sqrt(self.marginal.masses @ column**2) or 1.0)
            column *= gains[slot]
        #: Basis function j + 1 is function j times gains[j], times the standardised distance from node j.
        self.gains = gains
        self._roots, self._gains = torch.from_numpy(roots)[None], torch.from_numpy(gains)[None]
        #: Lower triangular: from the values at the first nodes to the coefficients of the basis.
        self.to_coefficients = to_coefficients(self._roots, self._gains, np.array([count - 1]))[0].numpy()


def axes_of_measure(measure: list[Any], reference: Any) -> list[Axis]:
    """One axis per entry of the user's measure. Modes that are alike share theirs."""
    marginals = marginals_of(measure)
    for mode, marginal in enumerate(marginals):
        if not marginal.scale:
            raise ValueError(
                f"measure[{mode}] must have a width above zero; {measure[mode]} takes only the value "
                f"{marginal.points[0]:g}. Leave a constant input out of the design."
            )
    if reference is None:
        references = list(map(centre, measure, marginals))
    else:
        given = as_float64(reference, "reference").detach()
        if given.shape not in ((), (len(measure),)) or not given.isfinite().all():
            raise ValueError(f"reference must be a finite number or one per mode ({len(measure)}); got {reference!r}.")
        references = given.expand(len(measure)).tolist()
    shared: dict[tuple[bytes, bytes, float], Axis] = {}
    axes = []
    for mode, (entry, marginal, value) in enumerate(zip(measure, marginals, references, strict=True)):
        if not in_support(entry, marginal, np.array([value]))[0]:
            raise ValueError(
                f"The reference of mode {mode}, {value:g}, is outside the support of {entry}. Pass one "
                "inside it, or leave out reference= to start from the means."
            )
        key = marginal.points.tobytes(), marginal.masses.tobytes(), value
        if key not in shared:
            shared[key] = Axis(marginal, value)
        axes.append(shared[key])
    return axes


def _moved_last(nodes: np.ndarray, slot: int) -> np.ndarray:
    return np.append(np.delete(nodes, slot), nodes[slot])
