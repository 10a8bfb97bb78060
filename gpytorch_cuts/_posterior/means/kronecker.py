"""Sums of kernel columns on a full grid whose kernel is diagonal in a Kronecker basis."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import in_pieces
from ..._contractions.cross import BLOCK_ENTRIES, column_blocks
from ..._contractions.tensors import along_axes
from ..._kernels.function import KernelFunction
from ..._operators.kronecker import KroneckerOperator, KroneckerProduct
from .kernel_sum import ColumnSum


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
    function: KernelFunction, operator: KroneckerOperator, x: Tensor, weights: Tensor, power: int = 1
) -> Tensor:
    """m x k: the coefficient columns at x, or their squares, times N x k weights. Differentiable."""
    if not weights.shape[1]:
        return x.new_zeros(len(x), 0)
    # A lattice of N points takes as long as one point per node does.
    if isinstance(operator, KroneckerProduct) and len(x) > sum(operator.shape) and not torch.is_grad_enabled():
        lattice = Lattice.through(x, max(len(weights), BLOCK_ENTRIES, 2 * len(x)))
        if lattice is not None and lattice.size * sum(operator.shape) < len(x) * len(weights):
            return _sums_on_lattice(function, operator, lattice, weights, power)

    def piece(rows: slice) -> Tensor:
        cross = function.cross(x[rows])
        return (
            operator.cross_product(cross, weights) if power == 1 else operator.separated(cross).squared().times(weights)
        )

    # The first contraction takes off one axis, but leaves two sums of an additive kernel's.
    left = len(weights) * min(2 * weights.shape[1], operator.shape[0]) // operator.shape[0]
    return in_pieces(piece, column_blocks(left + operator.base[..., 0].numel(), len(x)))


def _sums_on_lattice(
    function: KernelFunction, operator: KroneckerProduct, lattice: Lattice, weights: Tensor, power: int
) -> Tensor:
    cross = function.cross(lattice.table())
    pairs = zip(operator.modes, operator.rotated(cross), strict=True)
    factors = [rotated[: len(lattice.nodes[mode])] ** power for mode, rotated in pairs]
    # Axes that shrink go first, so that no stage is larger than both the grid and the lattice.
    axes = sorted(range(len(factors)), key=lambda axis: factors[axis].shape[0] / factors[axis].shape[1])
    places = lattice.places([operator.modes[axis] for axis in axes])
    scales = operator.variances[0]
    for mode in np.flatnonzero(operator.layout.sizes == 0):
        scales = scales * cross[lattice.slots[mode], mode, :1]

    def piece(block: slice) -> Tensor:
        ordered = weights[:, block].unflatten(0, operator.shape).permute(*axes, -1).flatten(0, -2)
        return along_axes([factors[axis] for axis in axes], ordered)[places]

    return scales**power * in_pieces(piece, column_blocks(max(len(weights), lattice.size), weights.shape[1]), 1)


class ProductSum(ColumnSum):
    """Points that share their coordinates, as those of another grid do, take one Kronecker product together."""

    operator: KroneckerProduct

    def _anywhere(self, x: Tensor) -> Tensor:
        return column_sums(self.function, self.operator, x, self.weights)
