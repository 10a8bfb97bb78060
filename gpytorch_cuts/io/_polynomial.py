"""A model's increments as polynomials in the displacements, each of the lowest degree that is close enough."""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ._holes import DEEP, total
from ._increments import Cut, along_each_axis, on_reference
from ._sources import Rule, Source
from ._units import WAVENUMBERS

QUARTIC = 4
# Taylor's series comes from a polynomial through this many nodes a side, on a line, a pair and so on. They are this
# share of each mode's reach apart, which balances the higher terms against the rounding.
_TAYLOR_NODES = {1: 4, 2: 3, 3: 2, 4: 1}
_TAYLOR_SHARE = 0.12
# A term that stays below this share of the tolerance is a zero by symmetry.
_NEGLIGIBLE = 1e-4
# Holes are closed on this many points for each gap between two nodes, in at most this many steps a cut.
_FINER = 4
_MOST_LIFTS = 20_000


@dataclass(frozen=True)
class Terms:
    """One cut's polynomial. Every term has each of the cut's modes, so it vanishes where an increment does."""

    powers: np.ndarray  # terms x modes of the cut
    coefficients: np.ndarray

    def at(self, displacements: np.ndarray) -> np.ndarray:
        """The values at points that have one column per mode of the cut."""
        products = np.ones((len(displacements), len(self.powers)))
        for column, powers in zip(displacements.T, self.powers.T, strict=True):
            products *= np.vander(column, powers.max(initial=0) + 1, increasing=True)[:, powers]
        return products @ self.coefficients

    def on(self, nodes: list[np.ndarray]) -> np.ndarray:
        """The table on one sequence of nodes per mode of the cut."""
        table = np.zeros(self.powers.max(0, initial=0) + 1)
        table[tuple(self.powers.T)] = self.coefficients
        powers = [np.vander(axis, count, increasing=True) for axis, count in zip(nodes, table.shape, strict=True)]
        return along_each_axis(powers, table)


def fit_polynomial(
    source: Source, output: int, tolerance: float, max_degree: int | None, max_order: int | None
) -> dict[Cut, Terms]:
    """Each cut's least-squares polynomial under the source's rules."""
    rules = {cut: own for cut, own in source.rules(max_order).items() if len(cut) <= (max_degree or len(cut))}
    tables, polynomial = _tables(source, output, rules), {}
    closes_holes = not source.is_fitted_evenly and source.num_outputs == 1 and max_degree is None
    for cut, own in rules.items():
        axes = list(map(_Axis.of, own))
        coefficients = along_each_axis([axis.projection for axis in axes], tables[cut])
        coefficients, is_kept = _truncated(coefficients, tolerance, max_degree)
        polynomial[cut] = _significant(coefficients, is_kept, axes, tolerance)
        if closes_holes:
            fine = [np.linspace(axis.nodes[0], axis.nodes[-1], _FINER * (len(axis.nodes) - 1) + 1) for axis in axes]
            written = total(cut, fine, polynomial, lambda face, nodes: polynomial[face].on(nodes))
            true = total(cut, [axis.nodes for axis in axes], tables, lambda face, _: tables[face])
            if (lift := _lift(_floor(true, axes, fine) - written, axes, fine)).any():
                polynomial[cut] = _significant(coefficients + lift, np.ones_like(is_kept), axes, tolerance)
    return polynomial


def taylor_polynomial(source: Source, output: int, degree: int, max_order: int | None) -> dict[Cut, Terms]:
    """Each cut's terms up to a total degree of at most `QUARTIC`."""
    rules = {}
    for cut in source.own_nodes(max_order):
        if 0 < len(cut) <= degree:
            steps = _TAYLOR_SHARE * np.arange(-_TAYLOR_NODES[len(cut)], _TAYLOR_NODES[len(cut)] + 1)
            rules[cut] = [Rule.even(steps * source.reaches[mode]) for mode in cut]
    polynomial = {}
    for cut, table in _tables(source, output, rules).items():
        monomials = along_each_axis([axis.to_powers @ axis.projection for axis in map(_Axis.of, rules[cut])], table)
        polynomial[cut] = _terms(monomials, _powers(monomials).sum(-1) <= degree)
    return polynomial


def _tables(source: Source, output: int, rules: dict[Cut, list[Rule]]) -> dict[Cut, np.ndarray]:
    tables = source.increments({cut: [np.array(rule.nodes) for rule in own] for cut, own in rules.items()})
    return {cut: tables[cut][..., output] for cut in rules}


@dataclass(frozen=True)
class _Axis:
    """Polynomials of degree 1, 2, ... that vanish at 0 and are orthonormal under a rule's weights."""

    nodes: np.ndarray
    projection: np.ndarray  # from values at the nodes to the polynomials' coefficients
    to_powers: np.ndarray  # from those to the coefficients of x, x², ...

    @staticmethod
    @lru_cache(1024)
    def of(rule: Rule) -> "_Axis":
        nodes, roots = np.array(rule.nodes), np.sqrt(rule.weights)
        # One fewer than there are nodes, since a node at 0 tells nothing.
        degree = len(nodes) - 1
        basis = [Chebyshev.basis(index, (nodes.min(), nodes.max())) for index in range(degree)]
        values, triangle = np.linalg.qr(np.stack([roots * nodes * function(nodes) for function in basis], 1))
        powers = np.zeros((degree, degree))
        for index, function in enumerate(basis):
            powers[: index + 1, index] = function.convert(kind=Polynomial).coef
        return _Axis(nodes, values.T * roots, powers @ np.linalg.inv(triangle))

    def at(self, points: np.ndarray) -> np.ndarray:
        """One row for each point."""
        return np.vander(points, len(self.nodes), increasing=True)[:, 1:] @ self.to_powers


def _truncated(coefficients: np.ndarray, tolerance: float, max_degree: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Those up to the lowest total degree that is close enough, and which they are."""
    # In an orthonormal basis, a fit of lower degree drops coefficients, and their squares are its mean squared error.
    degrees = _powers(coefficients).sum(-1)
    from_degree_on = np.cumsum(np.bincount(degrees.ravel(), coefficients.ravel() ** 2)[::-1])[::-1]
    degree = np.count_nonzero(from_degree_on > tolerance**2) - 1
    is_kept = degrees <= min(degree, max_degree or degree)
    return coefficients * is_kept, is_kept


def _significant(coefficients: np.ndarray, is_kept: np.ndarray, axes: list[_Axis], tolerance: float) -> Terms:
    monomials = along_each_axis([axis.to_powers for axis in axes], coefficients)
    reaches = np.array([np.abs(axis.nodes).max() for axis in axes])
    sizes = np.abs(monomials) * (reaches ** _powers(monomials)).prod(-1)
    return _terms(monomials, is_kept & (sizes > _NEGLIGIBLE * tolerance))


def _floor(energies: np.ndarray, axes: list[_Axis], fine: list[np.ndarray]) -> np.ndarray:
    """Between the nodes, a polynomial may fall to half of the least energy at those around it."""
    for place, (axis, points) in enumerate(zip(axes, fine, strict=True)):
        above = np.searchsorted(axis.nodes, points).clip(1, len(axis.nodes) - 1)
        energies = np.minimum(energies.take(above - 1, place), energies.take(above, place))
    return energies - np.abs(energies) / 2


def _lift(shortfalls: np.ndarray, axes: list[_Axis], fine: list[np.ndarray]) -> np.ndarray:
    """Coefficients that make up the shortfalls. The deepest is removed in turn, by the change of least weighted size.

    Far from the reference the weights are tiny, so such a change is nearly nothing where the low states lie.
    """
    bases = [axis.at(points) for axis, points in zip(axes, fine, strict=True)]
    # An increment vanishes where one of its modes is at rest. Those points belong to the cut's faces.
    shortfalls[on_reference(fine)] = -np.inf
    lift = np.zeros([basis.shape[1] for basis in bases])
    for _ in range(_MOST_LIFTS):
        slots = np.unravel_index(shortfalls.argmax(), shortfalls.shape)
        if (depth := shortfalls[slots]) < DEEP / WAVENUMBERS / 2:
            break
        factors = [basis[slot] / (basis[slot] @ basis[slot]) for basis, slot in zip(bases, slots, strict=True)]
        lift += depth * reduce(np.multiply.outer, factors)
        shortfalls -= depth * reduce(np.multiply.outer, map(np.matmul, bases, factors))
    return lift


def _powers(table: np.ndarray) -> np.ndarray:
    """Of each entry in a table of coefficients, along a new last axis."""
    return np.moveaxis(np.indices(table.shape) + 1, 0, -1)


def _terms(monomials: np.ndarray, is_kept: np.ndarray) -> Terms:
    powers = _powers(monomials)[is_kept]
    order = np.argsort(powers.sum(1), kind="stable")
    return Terms(powers[order], monomials[is_kept][order])
