"""The solvers for values and slopes with noise, which correlates the equations."""

from functools import cached_property

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._contractions.autograd import slices
from ..._memory import require_memory
from ..minres import Estimate, estimate_logdet, minres
from ..solver import SolverInfo
from .by_cut import CutBlocks
from .equations import Equations
from .extra import ExtraNumbers
from .independent import IndependentSystem

#: Up to this many observed numbers, a Cholesky factor takes seconds and under 2 GB.
MOST_DENSE_NUMBERS = 10_000
_TOLERANCE = 1e-10
#: Relative to its diagonal entry. A smaller pivot has lost all but two or three of its digits.
_LEAST_PIVOT = 1e-13
#: Entries of the columns that pass through the stages together, so as to stay in the cache.
_BLOCK_ENTRIES = 1 << 19


class DenseSystem:
    """The methods of `IndependentSystem`, by a Cholesky factor among the observed numbers. `noise` has one for each."""

    def __init__(
        self, equations: Equations, variances: Tensor, extra: ExtraNumbers, is_observed: Tensor, noise: Tensor
    ) -> None:
        self.equations = equations
        self.extra = extra
        self._variances = variances[:, None]
        self._size = len(is_observed)
        self._places = places = torch.cat([is_observed[: len(variances)].nonzero()[:, 0], extra.places])
        require_memory(16.0 * len(places) ** 2, f"A dense solve of {len(places):,} numbers", 'Use solver="auto".')
        matrix = noise.new_empty(len(places), len(places))
        for block in slices(len(places), max(_BLOCK_ENTRIES // self._size, 16)):
            units = noise.new_zeros(self._size, block.stop - block.start)
            units[places[block], torch.arange(units.shape[1])] = 1.0
            matrix[block] = equations.numbers(self._prior(equations.numbers_transposed(units)))[places].T
        matrix.diagonal().add_(noise[places])
        self._factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed or (self._factor.diagonal().square() < _LEAST_PIVOT * matrix.diagonal()).any():
            raise NotPSDError("The covariance of the values and slopes is singular in float64. Raise the noise.")
        self.logdet = 2 * float(self._factor.diagonal().log().sum())

    def _prior(self, weights: Tensor) -> Tensor:
        extra, result = self.extra, torch.zeros_like(weights)
        top, bottom = weights[: len(self._variances)], weights[extra.places]
        result[: len(top)] = self._variances * (top + extra.times(bottom) if bottom.any() else top)
        result[extra.places] = extra.transposed(self._variances * top) + extra.covariance @ bottom
        return result

    @property
    def extra_factor(self) -> Tensor:
        first = len(self._places) - len(self.extra.places)
        return self.equations.of(self._spread(self._factor[:, first:]))[self.extra.places]

    def equations_of(self, numbers: Tensor) -> Tensor:
        return self.equations.of(numbers)

    def solve(self, vectors: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, self.equations.numbers(vectors)[self._places], upper=False)
        weights = torch.linalg.solve_triangular(self._factor.T, half, upper=True)
        return self.equations.numbers_transposed(self._spread(weights))

    def _spread(self, observed: Tensor) -> Tensor:
        return observed.new_zeros(self._size, observed.shape[1]).index_copy_(0, self._places, observed)

    def info(self) -> SolverInfo:
        return SolverInfo("direct", f"a dense Cholesky factor of {len(self._places):,} values and slopes", 0.0)


class IterativeSystem:
    """The same by MINRES. `blocks` has the noise's variances as its floors, and is the first preconditioner."""

    def __init__(self, blocks: IndependentSystem, noise: Tensor) -> None:
        self.equations = blocks.equations
        self.extra = blocks.extra
        #: That of `blocks`, which is only close.
        self.extra_factor = blocks.extra_factor
        self._blocks = blocks
        self._noise = noise[:, None]
        self._by_cut = CutBlocks(blocks.equations, blocks.variances, blocks.scales[:, 0], noise)
        self._residual = float("nan")

    def _multiply(self, vectors: Tensor) -> Tensor:
        blocks, equations = self._blocks, self.equations
        whitened = self._by_cut.times(vectors, transpose=True)
        weights = blocks.whiten_transposed(whitened)
        excess = equations.of(self._noise * equations.transposed(weights)) - blocks.floors[:, None] * weights
        return self._by_cut.times(whitened + blocks.whiten(excess), transpose=False)

    def equations_of(self, numbers: Tensor) -> Tensor:
        return self._blocks.equations_of(numbers)

    def solve(self, vectors: Tensor) -> Tensor:
        whitened = self._by_cut.times(self._blocks.whiten(vectors), transpose=False)
        solution = minres(self._multiply, whitened, _TOLERANCE).solution
        self._residual = float((self._multiply(solution) - whitened).norm() / whitened.norm().clamp_min(1e-300))
        return self._blocks.whiten_transposed(self._by_cut.times(solution, transpose=True))

    @cached_property
    def _estimate(self) -> Estimate:
        return estimate_logdet(self._multiply, len(self._noise))

    @property
    def logdet(self) -> float:
        return self._blocks.logdet + self._by_cut.logdet + self._estimate.logdet

    def info(self) -> SolverInfo:
        detail = f"MINRES, preconditioned by {self._blocks.info().detail}"
        return SolverInfo("iterative", detail, self._estimate.error, self._residual)
