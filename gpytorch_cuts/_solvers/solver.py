"""The interface that every solver has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._contractions.matrix import GridMatrix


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


class Solver(ABC):
    """C = K + diag(noise) on the points of a grid. The constructor prepares all that solves share.

    Args:
        matrix: K. A solver may put another form of the same matrix in its place, to work in that one's increments.
        noise: one entry per grid point. It is infinite at a missing point, which C then lacks.
        method: "auto", "direct" or "iterative".
        mirror: D x width, the grid's `reflection` or its `mirror`, for solvers that gain from symmetry.
    """

    def __init__(self, matrix: GridMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        self.matrix = matrix

    @abstractmethod
    def solve(self, increments: Tensor) -> tuple[Tensor, Tensor]:
        """For y = L increments (N x k): the weights L' C^-1 y, and each column's y' C^-1 y.

        Values at missing points are ignored. The weights are a new tensor, which the caller may overwrite.
        """

    @property
    @abstractmethod
    def logdet(self) -> float:
        """log |C|."""

    @abstractmethod
    def logdet_gradient(self, with_diagonal: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """The gradients with respect to the matrix's `base` and `variances`, and if asked for, diag(C^-1)."""

    @abstractmethod
    def info(self) -> SolverInfo:
        """What was done, and how exact it is."""
