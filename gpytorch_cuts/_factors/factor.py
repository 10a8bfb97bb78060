"""The interface that every factorisation has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._operators.bordered import BorderedOperator
from .._operators.operator import Operator, Parameters
from .cholesky import Cholesky

#: A solve warns if its residual, relative to the right-hand side, is larger.
ACCEPTABLE_RESIDUAL = 1e-6


@dataclass(frozen=True)
class SolverInfo:
    """Which solver a covariance uses, and how exact it is.

    Attributes:
        name: "direct" (exact), "iterative" (converged solves, estimated log-determinant), "gpytorch" (the
            library's own methods on the fast product) or "dense" (no grid structure).
        detail: the same in words, with sizes or the cause.
        logdet_error: the standard error of the log-determinant: 0 if it is exact, NaN if unknown.
        residual: the relative residual of the latest solve on the grid, NaN if unknown.
    """

    name: str
    detail: str
    logdet_error: float = float("nan")
    residual: float = float("nan")


class Solved(NamedTuple):
    """For n x k values y: the n x k weights L' C^-1 y, and each column's y' C^-1 y."""

    weights: Tensor
    quadratic: Tensor


class Factor(ABC):
    """A factorisation of the observations' covariance, C = K + diag(noise). The constructor does all shared work.

    K = L M L' is an `Operator`. The noise has one variance for each of its n rows, and is infinite where an observation
    is missing. C then lacks that row: its value is ignored, and its weight on values is zero.

    A GP needs three things of C. With c = L^-1 y, and x the coefficients of a new point's covariances:

        the mean              x' w,  where w = solve(c).weights
        the variance          k - solve(x).quadratic
        the log likelihood    -(solve(c).quadratic + logdet + n log(2 pi)) / 2
    """

    #: K. It may be another form of the operator that the factor was given, and defines the basis of all vectors.
    operator: Operator
    #: If there are extra rows: that of their covariance given the grid, or of an approximation to it.
    extra_factor: Cholesky | None = None

    def coefficients_of(self, values: Tensor) -> Tensor:
        """L^-1 values, for `solve`. A factor may first fill in the missing values, which must be finite."""
        return self.operator.to_coefficients(values)

    @abstractmethod
    def solve(self, coefficients: Tensor) -> Solved:
        """For n x k coefficients. The weights are a new tensor, which the caller may overwrite."""

    @property
    @abstractmethod
    def logdet(self) -> float:
        """log |C|. An iterative factor estimates it, and its gradients too."""

    def logdet_gradient(self) -> Parameters:
        """Its gradient with respect to the operator's parameters. Factors that take only slopes need not have it."""
        raise NotImplementedError(f"A {type(self).__name__} has no gradient of its log-determinant.")

    def inverse_diagonal(self) -> Tensor:
        """diag(C^-1), which is its gradient with respect to the noise. The same holds for this."""
        raise NotImplementedError(f"A {type(self).__name__} has no diagonal of its inverse.")

    @abstractmethod
    def info(self) -> SolverInfo:
        """What was done, and how exact it is."""

    def explained(self, bordered: BorderedOperator) -> Tensor | None:
        """The share of the extra rows' covariance that these rows explain, if that takes no solve for each."""
        return None
