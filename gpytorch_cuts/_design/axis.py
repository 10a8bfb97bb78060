"""One mode's nodes, in order of use, and the Newton polynomials on them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from torch.distributions import Distribution

from .._arrays import as_float64
from .measure import MASSES, SCORES, centre, in_support, quantile_table

#: The nodes of one mode. Past this, polynomials gain too little on a function that has not converged yet.
WIDTH = 65
# A measure is symmetric about the reference if its quantiles mirror to this share of their range.
_SYMMETRY = 1e-4
# An exponential tail ends 14 scales from the median. Under a longer one, polynomials would attend to nothing else.
_HEAVY_TAIL = 15.0


class Axis:
    """Nodes that follow from a table of quantiles, starting with the reference and then any that are `given`.

    Each node is where the polynomial that vanishes at those before it is largest, relative to what polynomials of
    the next degree can reach there under the measure (a Leja sequence, weighted by the Christoffel function). That
    needs no density, and keeps off the ends of a bounded measure. A symmetric measure gets mirror pairs.

    Basis function j is that polynomial for node j, with a mean square of 1 under the measure.

    Args:
        table: the quantiles of the measure.
        reference: the first node.
        given: groups of nodes, to be used up one group after the other.
    """

    def __init__(self, table: np.ndarray, reference: float, given: Sequence[np.ndarray] = ()) -> None:
        self.table = table
        #: The standard deviation of a normal measure with the same central 68%; the unit of all tolerances.
        self.scale = float(np.diff(np.interp([-1, 1], SCORES, table))[0] / 2) or float(np.ptp(table))
        self._median = float(np.median(table))
        self._is_heavy = np.abs(table - self._median).max() > _HEAVY_TAIL * self.scale
        self._use(self._leja_sequence(reference, list(given)))

    def with_last(self, slot: int) -> "Axis":
        """A copy in which this node comes last."""
        axis = copy.copy(self)
        axis._use(np.append(np.delete(self.nodes, slot), self.nodes[slot]))
        return axis

    def basis(self, x: np.ndarray, width: int) -> np.ndarray:
        """The first `width` basis functions, one row per coordinate. They are constant beyond the table and nodes."""
        ends = np.r_[self.table[[0, -1]], self.nodes]
        variable = self._variable(x.clip(ends.min(), ends.max()))
        factors = np.ones((len(x), width))
        factors[:, 1:] = (variable[:, None] - self._variable(self.nodes[: width - 1])) * self._growth[: width - 1]
        return factors.cumprod(1)

    def _use(self, nodes: np.ndarray) -> None:
        self.nodes = nodes
        self._growth = np.ones(WIDTH - 1)
        column = np.ones(len(self.table))
        for slot, root in enumerate(self._variable(self.nodes[:-1])):
            column *= self._variable(self.table) - root
            self._growth[slot] = 1 / np.sqrt(MASSES @ column**2)
            column *= self._growth[slot]
        #: Lower triangular: from the values at the first nodes to the coefficients of the basis.
        self.to_coefficients = solve_triangular(self.basis(self.nodes, WIDTH), np.eye(WIDTH), lower=True)

    def _variable(self, x: np.ndarray) -> np.ndarray:
        """What the polynomials are of: the standardised coordinate, with a heavy tail drawn in."""
        standard = (x - self._median) / self.scale
        return np.arcsinh(standard) if self._is_heavy else standard

    def _leja_sequence(self, reference: float, groups: list[np.ndarray]) -> np.ndarray:
        shifts = self.table - reference
        is_symmetric = np.abs(shifts + shifts[::-1]).max() <= _SYMMETRY * np.ptp(shifts)
        # Only the upper half of a symmetric measure, so that rounding never decides between mirror images.
        own = self.table[len(shifts) // 2 :] if is_symmetric else self.table
        reach = _log_reach(self._variable(self.table))
        nodes = np.array([reference])
        while len(nodes) < WIDTH:
            groups = [group for group in groups if len(group)]
            mirror = np.clip(2 * reference - nodes[-1], *self.table[[0, -1]])
            if is_symmetric and not groups and np.abs(nodes - mirror).min() > _SYMMETRY * np.ptp(nodes):
                nodes = np.append(nodes, mirror)
                continue
            choices = groups[0] if groups else own
            with np.errstate(divide="ignore"):
                size = np.log(np.abs(self._variable(choices)[:, None] - self._variable(nodes))).sum(1)
            best = np.argmax(size - np.interp(choices, self.table, reach[len(nodes) + 1]))
            nodes = np.append(nodes, choices[best])
            if groups:
                groups[0] = np.delete(choices, best)
        return nodes


def axes_of_measure(measure: Sequence[Distribution], reference: Any) -> list[Axis]:
    """One axis per mode. Modes that are alike share theirs."""
    tables = [quantile_table(distribution, mode) for mode, distribution in enumerate(measure)]
    if reference is None:
        references = list(map(centre, measure, tables))
    else:
        given = as_float64(reference, "reference").detach()
        if given.shape not in ((), (len(measure),)) or not given.isfinite().all():
            raise ValueError(f"reference must be a finite number or one per mode ({len(measure)}); got {reference!r}.")
        references = given.expand(len(measure)).tolist()
    shared: dict[tuple[bytes, float], Axis] = {}
    for mode, (distribution, table, value) in enumerate(zip(measure, tables, references, strict=True)):
        if not in_support(distribution, table, np.array([value]))[0]:
            raise ValueError(
                f"The reference of mode {mode}, {value:g}, is outside the support of {distribution}. Pass one "
                "inside it, or leave out reference= to start from the means."
            )
        if (table.tobytes(), value) not in shared:
            shared[table.tobytes(), value] = Axis(table, value)
    return [shared[table.tobytes(), value] for table, value in zip(tables, references, strict=True)]


def _log_reach(variable: np.ndarray) -> np.ndarray:
    """Row n: the log of the largest value at each entry that a polynomial of degree n and mean square 1 can take."""
    roots = np.sqrt(MASSES)
    orthonormal = np.empty((WIDTH + 1, len(variable)))
    orthonormal[0] = roots
    for degree in range(1, len(orthonormal)):
        column = variable * orthonormal[degree - 1]
        for _ in range(2):  # once leaves rounding errors that grow with the degree
            column -= (orthonormal[:degree] @ column) @ orthonormal[:degree]
        orthonormal[degree] = column / np.linalg.norm(column)
    return 0.5 * np.log(np.cumsum((orthonormal / roots) ** 2, axis=0))
