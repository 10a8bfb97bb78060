"""The posterior on a full grid whose kernel is diagonal in a Kronecker basis."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors
from .._contractions.cross import BLOCK_ENTRIES, column_blocks
from .._contractions.tensors import along_axes, in_grid_order
from .._kernels.function import KernelFunction
from .._memory import memory_limit
from .._solvers.corrections.border import Border
from .._solvers.kronecker.matrix import KroneckerMatrix, KroneckerProduct, KroneckerSum
from .._solvers.kronecker.solver import KroneckerSolver
from .._solvers.problem import Weights
from .bounds import ACCURACY
from .grid import GridPosterior
from .kernel_sum import ColumnSum, kernel_sum_of

_EPSILON = torch.finfo(torch.float64).eps
#: An estimated error is taken to be this many times larger.
_MARGIN = 16
#: Per point of a lattice that is sampled on: the draw, and two stages of its product with the roots.
_SAMPLING_BYTES = 3 * 8


class Lattice(NamedTuple):
    """The smallest full grid that holds some points."""

    nodes: list[Tensor]  # per mode, the distinct coordinates
    slots: list[Tensor]  # per mode, each point's place among those

    @classmethod
    def through(cls, x: Tensor, most: float) -> "Lattice | None":
        """None if it has more than `most` points."""
        lattice = cls([], [])
        for coordinates in x.detach().T:
            nodes, slots = coordinates.unique(return_inverse=True)
            lattice.nodes.append(nodes)
            lattice.slots.append(slots)
            if lattice.size > most:
                return None
        return lattice

    @property
    def size(self) -> int:
        return math.prod(map(len, self.nodes))

    def table(self) -> Tensor:
        """The nodes as the rows of points, with each mode's last repeated as often as needed."""
        count = max(map(len, self.nodes))
        return torch.stack([nodes[torch.arange(count).clamp_max(len(nodes) - 1)] for nodes in self.nodes], 1)

    def places(self, modes: list[int]) -> Tensor:
        """Each point's place in a tensor with these modes as its axes."""
        places = torch.zeros_like(self.slots[0])
        for mode in modes:
            places = places * len(self.nodes[mode]) + self.slots[mode]
        return places


def column_sums(
    function: KernelFunction, matrix: KroneckerMatrix, x: Tensor, weights: Tensor, power: int = 1
) -> Tensor:
    """m x k: the increment columns at x, or their squares, times N x k weights. Differentiable."""
    if not weights.shape[1]:
        return x.new_zeros(len(x), 0)
    # A lattice of N points takes as long as one point per node does.
    if isinstance(matrix, KroneckerProduct) and len(x) > sum(matrix.shape) and not torch.is_grad_enabled():
        lattice = Lattice.through(x, max(len(weights), BLOCK_ENTRIES, 2 * len(x)))
        if lattice is not None and lattice.size * sum(matrix.shape) < len(x) * len(weights):
            return _sums_on_lattice(function, matrix, lattice, weights, power)

    def piece(rows: slice) -> Tensor:
        cross = function.cross(x[rows])
        return matrix.cross_product(cross, weights) if power == 1 else matrix.separated(cross).squared().times(weights)

    # The first contraction takes off one axis, but leaves two sums of an additive kernel's.
    left = len(weights) * min(2 * weights.shape[1], matrix.shape[0]) // matrix.shape[0]
    return in_pieces(piece, column_blocks(left + matrix.base[..., 0].numel(), len(x)))


def _sums_on_lattice(
    function: KernelFunction, matrix: KroneckerProduct, lattice: Lattice, weights: Tensor, power: int
) -> Tensor:
    cross = function.cross(lattice.table())
    pairs = zip(matrix.modes, matrix.rotated(cross), strict=True)
    factors = [rotated[: len(lattice.nodes[mode])] ** power for mode, rotated in pairs]
    # Axes that shrink go first, so that no stage is larger than both the grid and the lattice.
    axes = sorted(range(len(factors)), key=lambda axis: factors[axis].shape[0] / factors[axis].shape[1])
    places = lattice.places([matrix.modes[axis] for axis in axes])
    scales = matrix.variances[0]
    for mode in np.flatnonzero(matrix.layout.sizes == 0):
        scales = scales * cross[lattice.slots[mode], mode, :1]

    def piece(block: slice) -> Tensor:
        ordered = weights[:, block].unflatten(0, matrix.shape).permute(*axes, -1).flatten(0, -2)
        return along_axes([factors[axis] for axis in axes], ordered)[places]

    return scales**power * in_pieces(piece, column_blocks(max(len(weights), lattice.size), weights.shape[1]), 1)


class ProductSum(ColumnSum):
    """Points that share their coordinates, as those of another grid do, take one Kronecker product together."""

    matrix: KroneckerProduct

    def _anywhere(self, x: Tensor) -> Tensor:
        return column_sums(self.function, self.matrix, x, self.weights.grid)


class KroneckerPosterior(GridPosterior):
    """A variance is a weighted sum of squares, plus low-rank corrections for the rows that depart from the grid."""

    @property
    def _solver(self) -> KroneckerSolver:
        assert isinstance(self.system.solver, KroneckerSolver)
        return self.system.solver

    @property
    def matrix(self) -> KroneckerMatrix:
        return self._solver.matrix.with_variances(self.function.variances)

    def kernel_sum(self, weights: Weights) -> ColumnSum:
        matrix = self.matrix
        if not isinstance(matrix, KroneckerSum):
            return ProductSum(self.function, matrix, weights, self.extra_x)
        # An additive function has quicker routes in its increments, and is explained by them.
        return kernel_sum_of(self.function, Weights(matrix.to_plain_weights(weights.grid), weights.extra), self.extra_x)

    def variance(self, x: Tensor) -> Tensor:
        if torch.is_grad_enabled() or not self._solver.uneven.is_direct:
            return super().variance(x)
        with plain_tensors():
            rank = len(self._solver.uneven.positions) + len(self.extra_x)
            result = in_pieces(lambda rows: self._without_solve(x[rows]), column_blocks(rank, len(x)))
            rest = result.isnan()
            if rest.any():
                result[rest] = super().variance(x[rest])
        return result

    def _without_solve(self, x: Tensor) -> Tensor:
        """The variances, or NaN where rounding may have spoilt one more than it would a solve's."""
        function, matrix, uneven = self.function, self.matrix, self._solver.uneven
        spectrum, border = self._solver.spectrum, self.system.border
        assert isinstance(border, Border)
        prior = function.paired(x, x)
        variance = prior - column_sums(function, matrix, x, spectrum.precision, power=2)[:, 0]
        error = torch.zeros_like(variance)
        if len(uneven.positions):
            influences = column_sums(function, matrix, x, uneven.columns)
            multipliers = uneven.multipliers(influences)
            variance += (multipliers * influences).sum(1)
            # The exceptions' system was rounded among numbers of the size of the largest precision.
            error = _MARGIN * _EPSILON * spectrum.precision.max() * multipliers.square().sum(1)
        if len(self.extra_x):
            covariances = function.dense(x, self.extra_x) - column_sums(function, matrix, x, border.response)
            variance -= (border.multipliers(covariances) * covariances).sum(1)
        return torch.where((error <= ACCURACY * variance) & (variance <= prior), variance, torch.nan)

    @plain_tensors()
    def deviations(self, x: Tensor, count: int) -> Tensor | None:
        """m x count exact draws less their mean, or None if a dense factor of their covariance is quicker.

        They are the prior's draws on a lattice through the points and the rows, with Matheron's update.
        """
        function, matrix, system = self.function, self.matrix, self.system
        if not isinstance(matrix, KroneckerProduct):
            return None
        assert function.nodes is not None
        lattice = Lattice.through(torch.cat([x, self.extra_x, function.nodes.T]), memory_limit() / _SAMPLING_BYTES / 2)
        if lattice is None:
            return None
        lengths = list(map(len, lattice.nodes))
        work = sum(length**3 for length in lengths) + count * lattice.size * sum(lengths)
        if work > len(x) ** 2 * (len(x) + system.layout.num_points):
            return None
        among_nodes = function.factors(lattice.table(), lattice.table())
        roots = [_root(among_nodes[mode, :length, :length]) for mode, length in enumerate(lengths)]
        at_x, at_extra, _ = lattice.places(list(range(len(lengths)))).split(
            [len(x), len(self.extra_x), system.layout.width]
        )
        at_grid = torch.zeros(1, dtype=torch.long)
        for slots, length, size in zip(lattice.slots, lengths, system.layout.sizes, strict=True):
            at_grid = (at_grid[:, None] * length + slots[-system.layout.width :][: size + 1]).flatten()
        at_rows = system.rows.distribute(in_grid_order(matrix.layout, at_grid), at_extra)

        def piece(block: slice) -> Tensor:
            normal = torch.randn(lattice.size, block.stop - block.start, dtype=torch.float64)
            prior = along_axes(roots, normal).mul_(matrix.variances[0].sqrt())
            observed = prior[at_rows]
            observed.addcmul_(system.noise.sqrt()[:, None], torch.randn_like(observed))
            return prior[at_x] - self.kernel_sum(system.solve(observed).weights).at_points(x)

        return in_pieces(piece, column_blocks(max(lattice.size, len(x)), count), 1)


def _root(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt()
