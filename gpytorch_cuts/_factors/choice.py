"""The rule that picks a factor."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._operators.bordered import BorderedOperator
from .._operators.cut import CutOperator
from .._operators.general import GeneralOperator
from .._operators.hermite.operator import HermiteOperator
from .._operators.kronecker import kronecker_form
from .._operators.operator import Operator
from .._operators.sum import MatrixOperator, SumOperator
from .bordered import Bordered
from .dense import DenseFactor
from .elimination.factor import EliminationFactor
from .elimination.folded import FoldedFactor, modes_to_fold
from .factor import Factor
from .hermite.factor import HermiteFactor
from .hermite.iterative import IterativeHermiteFactor
from .iterative.factor import IterativeFactor
from .kronecker import KroneckerFactor
from .masked import EvenFactor, Masked, are_few, choose_noise
from .newton import NewtonFactor

#: The method that ignores the correlations which noise gives the equations of slopes. It serves to rank kernels.
ROUGH = "rough"
#: Up to this many points, a dense likelihood and its gradient take under a second, which exactness is worth.
MOST_DENSE_POINTS = 2000
#: Up to this many observed values and slopes, a dense factor takes seconds and under 2 GB.
MOST_DENSE_NUMBERS = 10_000
#: An axis of n nodes is diagonalised in the time of n^3 units. These are a second, and a point's share of iterating.
_CUBES_A_SECOND = 2e9
_CUBES_PER_ITERATED_POINT = 1e5
#: Exceptions whose columns have fewer entries than this take a few milliseconds.
_NEGLIGIBLE_ENTRIES = 50_000
#: Relative to its diagonal entry. A smaller pivot has lost all but two or three of its digits.
_LEAST_PIVOT = 1e-13


def choose_factor(
    operator: Operator, noise: Tensor, method: str = "auto", mirror: np.ndarray | None = None, rounding: float = 0.0
) -> Factor:
    """The quickest factor of operator + diag(noise) that is as exact as `method` asks.

    Args:
        noise: a variance for each of the operator's rows, which is infinite where one on the grid is missing.
        method: "auto", "direct", "iterative" or `ROUGH`.
        mirror: D x width, the grid's `reflection` or its `mirror`. Cut grids with noise need it.
        rounding: as in `NewtonFactor`.
    """
    grid: Any = operator.grid
    on_grid = noise[: grid.size]

    def with_extra_rows(factor: Factor) -> Any:
        return Bordered(factor, operator, noise[grid.size :]) if isinstance(operator, BorderedOperator) else factor

    if isinstance(grid, HermiteOperator):
        is_exact = not on_grid[on_grid.isfinite()].any()
        if not is_exact and _is_dense(method, int(noise.isfinite().sum()), MOST_DENSE_NUMBERS):
            # Where the noise is too faint for a dense factor, the rough one is a nearly exact preconditioner.
            with suppress(NotPSDError):
                return with_extra_rows(DenseFactor(grid, on_grid, _LEAST_PIVOT))
        rough = with_extra_rows(HermiteFactor(grid, on_grid))
        return rough if is_exact or method == ROUGH else IterativeHermiteFactor(rough, on_grid)
    if on_grid.min() == 0:
        if not grid.has_newton_form or on_grid.nan_to_num(posinf=0.0).any():
            raise NotPSDError(
                "A noise of 0 is solved only for an anchored or a product kernel, and only if every point has it. Add "
                "a small noise, as in op.add_jitter(1e-8)."
            )
        return with_extra_rows(NewtonFactor(grid, on_grid, rounding))
    if isinstance(grid, SumOperator) and not isinstance(grid.terms[0], MatrixOperator):
        return IterativeFactor(operator, noise)
    if isinstance(grid, CutOperator):
        assert mirror is not None
        usual = choose_noise(on_grid, method == "direct")
        if method == "auto" and _is_quicker_dense(on_grid, usual):
            return with_extra_rows(DenseFactor(grid, on_grid))
        even = _on_a_cut_grid(grid, usual, method, mirror)
        return with_extra_rows(even if (on_grid == even.noise).all() else Masked(even, on_grid, method == "direct"))
    if isinstance(grid, GeneralOperator) and not _is_dense(method, grid.size, MOST_DENSE_POINTS):
        return IterativeFactor(operator, noise)
    return with_extra_rows(DenseFactor(grid, on_grid))


def is_worth_diagonalising(shape: Sequence[int]) -> bool:
    """Whether the eigenvectors of a full grid's axes take no longer than a second more than iterating would."""
    return sum(length**3 for length in shape) <= _CUBES_A_SECOND + _CUBES_PER_ITERATED_POINT * math.prod(shape)


def _is_quicker_dense(noise: Tensor, usual: float) -> bool:
    """To factorise a point that is missing or has another noise costs about as much as four dense rows."""
    count, exceptions = int(noise.isfinite().sum()), int((noise != usual).sum())
    is_dear = exceptions * len(noise) > _NEGLIGIBLE_ENTRIES and are_few(exceptions, len(noise), is_exact=True)
    return is_dear and count <= min(MOST_DENSE_POINTS, 4 * exceptions)


def _is_dense(method: str, count: int, most: int) -> bool:
    return method == "direct" or (method == "auto" and count <= most)


def _on_a_cut_grid(operator: CutOperator, noise: float, method: str, mirror: np.ndarray) -> EvenFactor:
    if method != "iterative" and (form := kronecker_form(operator)):
        return KroneckerFactor(operator, form, noise)
    can_fold = not operator.has_newton_form and modes_to_fold(operator, mirror)
    return (FoldedFactor if can_fold else EliminationFactor)(operator, noise, method, mirror)
