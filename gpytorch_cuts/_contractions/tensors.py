"""Vectors on a full grid as tensors with one axis per mode, flattened in C order. All of it is differentiable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._grid.layout import Layout


def along_axes(matrices: Sequence[Tensor], vectors: Tensor) -> Tensor:
    """The Kronecker product of the matrices, times N x k vectors."""
    count = vectors.shape[1]
    if not count:
        return vectors.new_zeros(int(np.prod([len(matrix) for matrix in matrices])), 0)
    # Each product moves its axis from the front to the back, so that none needs a transposed copy.
    for matrix in matrices:
        vectors = vectors.reshape(matrix.shape[1], -1).T @ matrix.T
    return vectors.reshape(count, -1).T.contiguous()


def take_rows(vectors: Tensor, rows: Tensor) -> Tensor:
    """vectors[rows]. Torch is several times quicker on a vector than on a single column."""
    return (
        vectors.squeeze(-1).index_select(0, rows)[:, None]
        if vectors.shape[1:] == (1,)
        else vectors.index_select(0, rows)
    )


def in_tensor_order(layout: Layout, vectors: Tensor) -> Tensor:
    """Rows in the grid's order, put into the tensor's."""
    return take_rows(vectors, layout.plan(_orders)[0])


def in_grid_order(layout: Layout, vectors: Tensor) -> Tensor:
    """The inverse of `in_tensor_order`."""
    return take_rows(vectors, layout.plan(_orders)[1])


def _orders(layout: Layout) -> tuple[Tensor, Tensor]:
    positions = layout.tensor_positions.ravel()
    places = np.empty_like(positions)
    places[positions] = np.arange(len(positions))
    with torch.inference_mode(False):
        return torch.from_numpy(positions), torch.from_numpy(places)


class OuterSums(NamedTuple):
    """m tensors. Each is a weighted sum of the outer products that take one of r vectors along every axis."""

    core: Tensor  # m x r^axes: the weights
    factors: list[Tensor]  # per axis, m x r x its length

    def expanded(self) -> Tensor:
        """m x N."""
        result = self.core
        for factor in self.factors:
            result = result.unflatten(1, (factor.shape[1], -1)).mT
            result = (result * factor if factor.shape[1] == 1 else result @ factor).flatten(1)
        return result

    def times(self, vectors: Tensor) -> Tensor:
        """m x k: `expanded` times N x k vectors, without forming it."""
        return (self.projections(vectors) * self.core[..., None]).sum(1)

    def projections(self, vectors: Tensor) -> Tensor:
        """m x r^axes x k: the same for each outer product alone."""
        first, *others = self.factors
        result = first @ vectors.reshape(first.shape[2], vectors.numel() // first.shape[2])
        for factor in others:
            rest = result.shape[2] // factor.shape[2]
            result = (factor[:, None] @ result.unflatten(2, (factor.shape[2], rest))).flatten(1, 2)
        return result

    def squared(self) -> "OuterSums":
        """The squares of the entries, provided that no two vectors of an axis are non-zero in the same place."""
        return OuterSums(self.core.square(), [factor.square() for factor in self.factors])
