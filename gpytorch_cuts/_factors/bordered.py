"""Conditioning on the rows off the grid, exactly and for any factor."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from .._memory import require_memory
from .._operators.bordered import BorderedOperator
from .._operators.operator import Parameters, added
from .cholesky import EXTRA_SINGULAR, JITTER, Cholesky
from .factor import Factor, Solved, SolverInfo


class Bordered(Factor):
    """The `inner` factor of the grid, and E extra rows with this `noise`.

    Let X be the operator's border. The *response* R = inner.solve(X) has a column for each extra row: the weights that
    predict it from the grid. What the grid leaves open of those rows is the Schur complement

        S = their covariance + noise - X' R,

    whose Cholesky factor is `extra_factor`. For the grid's coefficients c and the extra values e,

        the extra weights are    v = S^-1 (e - R' c),
        and the grid's are       inner.solve(c) - R v.

    R takes E solves and N E numbers. It is not kept if the inner factor has X' R in closed form. Those factors are for
    values without noise, which may leave no more open than rounding, so S then gets jitter.
    """

    operator: BorderedOperator
    extra_factor: Cholesky

    def __init__(self, inner: Factor, operator: BorderedOperator, noise: Tensor) -> None:
        self.inner = inner
        self.operator = operator = operator.on(inner.operator)
        covariance = operator.covariance
        self._response = None
        if (explained := inner.explained(operator)) is not None:
            # Saved models depend on the order of this sum, since what is left of it may be near its rounding.
            prior = covariance + (JITTER * covariance.diagonal() + noise).diag()
            self.extra_factor = Cholesky(prior - explained, None)
            return
        schur = covariance + noise.diag()
        self._response = self._solved_border(schur)
        self.extra_factor = Cholesky(schur, EXTRA_SINGULAR)

    def _solved_border(self, schur: Tensor | None = None) -> Tensor:
        """R. If given, `schur` loses X' R in its lower triangle."""
        length, count = self.inner.operator.size, len(self.operator.covariance)
        what = f"Adding {count:,} off-grid points to a grid of {length:,}"
        require_memory(16.0 * length * count, what, "Keep fewer of the off-grid points.")
        response = torch.empty(length, count, dtype=torch.float64)
        for block in self.operator.border_blocks():
            border = self.operator.border(block)
            response[:, block] = self.inner.solve(border).weights
            if schur is not None:
                schur[block, : block.stop] -= border.T @ response[:, : block.stop]
        return response

    def on(self, inner: Factor) -> "Bordered":
        """The same, with another factor of the same grid in the same basis."""
        other = copy.copy(self)
        other.inner = inner
        return other

    def response(self) -> Tensor:
        return self._solved_border() if self._response is None else self._response

    def coefficients_of(self, values: Tensor) -> Tensor:
        on_grid, extra = self.operator.split(values)
        return torch.cat([self.inner.coefficients_of(on_grid), extra])

    def solve(self, coefficients: Tensor) -> Solved:
        on_grid, extra = self.operator.split(coefficients)
        weights, quadratic = self.inner.solve(on_grid)
        response = self._response
        surprise = extra - (self.operator.border_transposed(weights) if response is None else response.T @ on_grid)
        extra_weights = self.extra_factor.solve(surprise)
        if response is None:
            weights -= self.inner.solve(self.operator.border_times(extra_weights)).weights
        else:
            weights.addmm_(response, extra_weights, alpha=-1)
        return Solved(torch.cat([weights, extra_weights]), quadratic + (surprise * extra_weights).sum(0))

    @property
    def logdet(self) -> float:
        return self.inner.logdet + self.extra_factor.logdet

    def logdet_gradient(self) -> Parameters:
        grid, cross = self.operator.grid, self.operator.cross
        response, inverse = self.response(), self.extra_factor.inverse()
        by_grid, by_cross = self.inner.logdet_gradient(), torch.zeros_like(cross)
        for block in self.operator.border_blocks():
            left = response @ inverse[:, block]
            by_cross[block], through_border = grid.column_gradient(cross[block], -2 * left)
            by_grid = added(added(by_grid, through_border), grid.coefficient_gradient(left, response[:, block]))
        return *by_grid, by_cross, inverse

    def inverse_diagonal(self) -> Tensor:
        response = self.response()
        root = self.extra_factor.whiten(torch.eye(response.shape[1], dtype=torch.float64)).T
        diagonal = self.inner.inverse_diagonal()
        for block in self.operator.border_blocks():
            diagonal += self.operator.grid.to_point_weights(response @ root[:, block]).square().sum(1)
        return torch.cat([diagonal, root.square().sum(1)])

    def info(self) -> SolverInfo:
        info = self.inner.info()
        return replace(info, detail=f"{info.detail}; {len(self.operator.covariance):,} extra points bordered on")
