"""A model's increments as polynomials in the displacements, each of the lowest degree that is close enough."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from .._grid.grid import NODE_TOLERANCE
from .._models.model import CutsGP
from ._increments import Cut, increments, training_nodes

# A model is no polynomial through its nodes, so a mode's degree may exceed their number: by this much on a line, a pair
# and so on. Higher cuts are small, and their terms multiply.
_SPARE_DEGREES = {1: 12, 2: 4, 3: 2, 4: 2, 5: 1}
# Beyond this, the powers cancel each other to more digits than a float64 can spare.
_HIGHEST_POWER = 20
# A term that stays below this share of the tolerance is a zero by symmetry.
_NEGLIGIBLE = 1e-4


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


def ranges(model: CutsGP) -> dict[Cut, np.ndarray]:
    """Per cut, the least and greatest displacement of each mode over which it is fitted.

    A cut of an adaptive design may have nodes on one side only. Its range is mirrored, as far as the mode's line goes.
    """
    nodes = training_nodes(model, None)
    del nodes[()]
    lines = {cut[0]: axes[0][[0, -1]] for cut, axes in nodes.items() if len(cut) == 1}
    limits = {}
    for cut, axes in nodes.items():
        reaches = np.array([np.abs(axis).max() for axis in axes])
        limits[cut] = np.clip([lines[mode] for mode in cut], -reaches[:, None], reaches[:, None])
    return limits


def fit_polynomial(
    model: CutsGP,
    limits: dict[Cut, np.ndarray],
    output: int,
    tolerance: float,
    max_degree: int | None,
    max_order: int | None,
) -> dict[Cut, Terms]:
    """Each cut's least-squares polynomial at Chebyshev points of its range."""
    axes: dict[Cut, list[_Axis]] = {}
    for cut, nodes in training_nodes(model, max_order).items():
        if cut and len(cut) <= (max_degree or len(cut)):
            degrees = [min(len(axis) - 1 + _SPARE_DEGREES.get(len(cut), 0), _HIGHEST_POWER) for axis in nodes]
            axes[cut] = [_Axis.of(*limit, degree) for limit, degree in zip(limits[cut].tolist(), degrees, strict=True)]
    tables = increments(model, {cut: [axis.nodes for axis in own] for cut, own in axes.items()})
    return {cut: _fit(table[..., output], axes[cut], tolerance, max_degree) for cut, table in tables.items()}


@dataclass(frozen=True)
class _Axis:
    """Polynomials of degree 1, 2, ... that vanish at 0 and are orthonormal in the mean over `nodes`."""

    nodes: np.ndarray
    projection: np.ndarray  # from values at the nodes to the polynomials' coefficients
    to_powers: np.ndarray  # from those to the coefficients of x, x², ...

    @staticmethod
    @cache
    def of(low: float, high: float, degree: int) -> "_Axis":
        # One more than there are polynomials, since a node at 0 tells nothing.
        nodes = (low + high) / 2 + (high - low) / 2 * chebyshev.chebpts2(degree + 1)
        nodes[np.abs(nodes) <= NODE_TOLERANCE * (high - low)] = 0.0  # as a grid would take it
        basis = [Chebyshev.basis(index, (low, high)) for index in range(degree)]
        values, triangle = np.linalg.qr(np.stack([nodes * function(nodes) for function in basis], 1))
        powers = np.zeros((degree, degree))
        for index, function in enumerate(basis):
            powers[: index + 1, index] = function.convert(kind=Polynomial).coef
        norm = np.sqrt(len(nodes))
        return _Axis(nodes, values.T / norm, powers @ np.linalg.inv(triangle) * norm)


def _fit(table: np.ndarray, axes: list[_Axis], tolerance: float, max_degree: int | None) -> Terms:
    # In an orthonormal basis, a fit of lower degree drops coefficients, and their squares are its mean squared error.
    coefficients = _along_each_axis([axis.projection for axis in axes], table)
    powers = np.moveaxis(np.indices(coefficients.shape) + 1, 0, -1)
    degrees = powers.sum(-1)
    from_degree_on = np.cumsum(np.bincount(degrees.ravel(), coefficients.ravel() ** 2)[::-1])[::-1]
    degree = np.count_nonzero(from_degree_on > tolerance**2) - 1
    is_kept = degrees <= min(degree, max_degree or degree)
    monomials = _along_each_axis([axis.to_powers for axis in axes], coefficients * is_kept)
    reaches = np.array([np.abs(axis.nodes).max() for axis in axes])
    is_kept &= np.abs(monomials) * (reaches**powers).prod(-1) > _NEGLIGIBLE * tolerance
    order = np.argsort(degrees[is_kept], kind="stable")
    return Terms(powers[is_kept][order], monomials[is_kept][order])


def _along_each_axis(matrices: list[np.ndarray], table: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        table = np.tensordot(table, matrix, (0, 1))
    return table
