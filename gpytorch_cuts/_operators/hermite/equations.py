"""The linear map from values and slopes to independent equations, each of which has its cut's variance."""

from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.functional import pad

from ..._compilation import lean_loop
from ..._contractions.autograd import linear
from ..._contractions.series import basis_products
from ..._threads import run_split, thread_count
from .basis import HermiteBasis
from .stages import Stage, back_through, through
from .structure import Structure

#: Added to the unit diagonal of a block. Two lines may see so nearly the same coefficient that rounding decides.
_RIDGE = 1e-13


class Equations:
    """Vectors have one row for each of the grid's numbers.

    Args:
        backgrounds: for a product kernel, N x (D + 1): the logarithm of each point's covariance with the reference,
            and its slopes. The function over that covariance has an anchored kernel with a term for every cut.
    """

    def __init__(self, structure: Structure, gram: Tensor, backgrounds: Tensor | None = None) -> None:
        self.structure = structure
        self.basis = HermiteBasis(structure, gram)
        self._backgrounds = backgrounds

    def covariance_times(self, weights: Tensor) -> Tensor:
        """For the grid's numbers, where every cut has the variance 1. It factorises no block. Differentiable."""
        stages, shared, pattern = self._inverse_line_stages, self._shared(), self.structure.crossings
        crossings = Stage(pattern, torch.cat([shared, shared, shared.new_ones(len(pattern.written))]))
        return through([crossings, *stages], back_through(stages, weights))

    def of(self, numbers: Tensor) -> Tensor:
        """The equations of n x k numbers. Differentiable."""
        return through(self._stages, numbers)

    def variances(self, noise: Tensor) -> Tensor:
        """About those that independent errors of n x k variances give the equations. Differentiable."""
        return through([stage.squared() for stage in self._stages], noise)

    def precisions(self, of_equations: Tensor) -> Tensor:
        """About those of the numbers, each given all the others, if the equations have these n x k precisions."""
        return back_through([stage.squared() for stage in self._stages], of_equations)

    def transposed(self, weights: Tensor) -> Tensor:
        return back_through(self._stages, weights)

    def numbers(self, equations: Tensor) -> Tensor:
        """The inverse of `of`."""
        return through(self._inverse_stages, equations)

    def numbers_transposed(self, weights: Tensor) -> Tensor:
        return back_through(self._inverse_stages, weights)

    def columns(self, numbers: np.ndarray) -> scipy.sparse.csr_array:
        """What a unit change in each of these numbers of the grid does to its equations."""
        entries = np.ones(len(numbers)), (numbers, np.arange(len(numbers)))
        columns = scipy.sparse.csr_array(entries, (self.structure.size, len(numbers)))
        for stage in self._stages:
            columns = stage.times_sparse(columns)
        return columns

    def logdet(self) -> Tensor:
        """Of `numbers`, among the kept equations. Differentiable."""
        structure, basis = self.structure, self.basis
        uses = torch.from_numpy(structure.function_counts)
        total = (torch.from_numpy(structure.slot_counts) * basis.pivots.log()).sum()
        total = total + uses @ basis.roots.diagonal(dim1=1, dim2=2).abs().log().flatten()
        total = total + sum(one.diagonal(dim1=1, dim2=2).log().sum() for one in self._block_factors)
        if self._backgrounds is None:
            return total
        return (
            total
            + self._backgrounds[:, 0] @ torch.from_numpy(structure.is_kept).view_as(self._backgrounds).sum(1).double()
        )

    def features(self, basis: Tensor) -> Tensor:
        """n x m: each equation's own function at the points of `HermiteBasis.functions`. Differentiable in that."""
        at_feet, along = self._tables(basis)
        feet, functions = map(torch.from_numpy, (self.structure.feet, self.structure.functions))
        blocks = self._stages[-1:]
        raw = at_feet.index_select(0, feet) * along.index_select(0, functions)
        return linear(lambda vectors: through(blocks, vectors), lambda vectors: back_through(blocks, vectors), raw)

    def some_features(self, basis: Tensor, equations: np.ndarray) -> Tensor:
        """Those rows of `features`, without a gradient."""
        at_feet, along = (table.detach().contiguous().numpy() for table in self._tables(basis))
        mixing, result = self._block_matrix[equations], np.zeros((len(equations), basis.shape[2]))
        tables = mixing.indptr, self.structure.feet[mixing.indices], self.structure.functions[mixing.indices]
        parts = thread_count(result.size)
        run_split(lambda _, *rows: _mix(*tables, mixing.data, at_feet, along, result, *rows), 0, len(result), parts)
        return torch.from_numpy(result)

    @cached_property
    def _block_matrix(self) -> scipy.sparse.csr_array:
        return self._stages[-1].times_sparse(scipy.sparse.eye_array(self.structure.size, format="csr"))

    def on_lines(self, weights: Tensor) -> scipy.sparse.csr_array:
        """A weighted sum of `features`, as a weight for each foot and each function along a line."""
        structure = self.structure
        raw = back_through(self._stages[-1:], weights[:, None])[:, 0].numpy()
        shape = structure.layout.num_points, 2 + len(structure.function_counts)
        return scipy.sparse.csr_array((raw, (structure.feet, structure.functions)), shape)

    def summed(self, weights: scipy.sparse.csr_array, basis: Tensor) -> Tensor:
        """m: the sum that `on_lines` stands for. Differentiable in `basis`."""
        at_feet, along = self._tables(basis)
        forward, transpose = (
            lambda vectors, matrix=matrix: torch.from_numpy(matrix @ vectors.numpy()) for matrix in (weights.T, weights)
        )
        return (linear(forward, transpose, at_feet) * along).sum(0)

    def _tables(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        layout = self.structure.layout
        at_feet = basis_products(layout, basis[:, : layout.width].permute(2, 0, 1), np.arange(layout.num_points))
        return at_feet.T, self.basis.along_lines(basis)

    def _shared(self) -> Tensor:
        """The covariance of each pair of equations whose lines cross."""
        structure = self.structure
        return self.basis.lines.flatten(0, 1)[structure.functions[structure.pairs] - 2, structure.pair_slots].prod(0)

    @cached_property
    def _block_factors(self) -> list[Tensor]:
        blocks, shared = self.structure.blocks, self._shared()
        lengths = [count * size**2 for count, size in blocks.shapes]
        flat = shared.new_zeros(sum(lengths)).index_fill_(0, torch.from_numpy(blocks.diagonal), 1 + _RIDGE)
        flat = flat.index_put((torch.from_numpy(blocks.places),), shared)
        factors = []
        for part, (count, size) in zip(flat.split(lengths), blocks.shapes, strict=False):
            factor, failed = torch.linalg.cholesky_ex(part.view(count, size, size))
            if failed.any():
                raise NotPSDError("The slopes' covariance is singular in float64. Shorten the length scales.")
            factors.append(factor)
        return factors

    @cached_property
    def _stages(self) -> list[Stage]:
        basis = self.basis
        inverse, *blocks = (
            torch.linalg.solve_triangular(one, _identity(one), upper=False)
            for one in (basis.roots, *self._block_factors)
        )
        return [
            *self._line_stages(basis.from_values, [-inverse @ basis.known, inverse], -1),
            self._stage_of(blocks),
        ]

    @cached_property
    def _inverse_line_stages(self) -> list[Stage]:
        basis = self.basis
        return self._line_stages(basis.to_values, [basis.known, basis.roots], 1)[::-1]

    @cached_property
    def _inverse_stages(self) -> list[Stage]:
        return [self._stage_of(self._block_factors), *self._inverse_line_stages]

    def _line_stages(self, sweeps: Tensor, lines: list[Tensor], sign: int) -> list[Stage]:
        """The background, each mode's differences, and then each line's equations; or their inverses."""
        stages = [Stage(one.pattern, sweeps.flatten()[one.sources]) for one in self.structure.sweeps]
        stages.append(
            Stage(self.structure.lines.pattern, torch.stack(lines, 2).flatten()[self.structure.lines.sources])
        )
        return stages if self._backgrounds is None else [self._times_exponential(sign * self._backgrounds), *stages]

    def _times_exponential(self, logs: Tensor) -> Stage:
        """For a factor whose logarithm has these N x (D + 1) values and slopes."""
        of_slopes = torch.stack([torch.ones_like(logs[:, 1:]), logs[:, 1:]], 2).flatten(1)
        values = logs[:, :1].exp() * pad(of_slopes, (1, 0), value=1.0)
        return Stage(self.structure.product_rule, values.flatten())

    def _stage_of(self, blocks: list[Tensor]) -> Stage:
        pattern, sources = self.structure.blocks.entries
        return Stage(pattern, torch.cat([torch.zeros(0).double(), *(block.flatten() for block in blocks)])[sources])


@lean_loop
def _mix(
    starts: np.ndarray,
    feet: np.ndarray,
    functions: np.ndarray,
    weights: np.ndarray,
    at_feet: np.ndarray,
    along: np.ndarray,
    result: np.ndarray,
    low: int,
    high: int,
) -> None:
    for row in range(low, high):
        target = result[row]
        for entry in range(starts[row], starts[row + 1]):
            weight, foot, function = weights[entry], at_feet[feet[entry]], along[functions[entry]]
            for point in range(len(target)):
                target[point] += weight * foot[point] * function[point]


def _identity(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=torch.float64)
