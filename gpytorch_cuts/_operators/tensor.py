"""One product of kernels on a tensor grid: a Kronecker product of dense matrices and convolutions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import scipy.fft
import torch
from torch import Tensor

from .._contractions.autograd import slices
from .._grid.tensor_grid import TensorGrid
from .._threads import in_parallel, thread_count
from .operator import Operator, Parameters, added

#: Entries of the vectors that are multiplied together, so as to stay in the cache.
_CACHED_ENTRIES = 1 << 17


class AxisMap(ABC):
    """A kernel among all combinations of the nodes of some `axes`. A *table* holds its values."""

    def __init__(self, grid: TensorGrid, axes: tuple[int, ...]) -> None:
        self.axes = axes
        self.shape = [grid.shape[axis] for axis in axes]

    def prepared(self, table: Tensor) -> Tensor:
        """The table as `apply` takes it."""
        return table

    @abstractmethod
    def apply(self, prepared: Tensor, tensor: Tensor) -> Tensor:
        """The product with a tensor that has a dimension for the columns, and then one for each of the grid's axes."""

    @abstractmethod
    def entries(self, table: Tensor, rows: Sequence[Tensor], columns: Sequence[Tensor]) -> Tensor:
        """For each pair of points, which are given by their node numbers along all the grid's axes."""

    @property
    def _places(self) -> tuple[list[int], list[int]]:
        """The axes' dimensions in such a tensor, and its last ones."""
        return [axis + 1 for axis in self.axes], list(range(-len(self.axes), 0))


class MatrixMap(AxisMap):
    """The table is the matrix itself."""

    def apply(self, prepared: Tensor, tensor: Tensor) -> Tensor:
        own, last = self._places
        later = math.prod(tensor.shape[own[-1] + 1 :])
        if later > 1 and own == list(range(own[0], own[-1] + 1)):
            return (prepared @ tensor.reshape(-1, len(prepared), later)).view(tensor.shape)
        moved = tensor.movedim(own, last)
        return (moved.reshape(-1, len(prepared)) @ prepared.T).view(moved.shape).movedim(last, own)

    def entries(self, table: Tensor, rows: Sequence[Tensor], columns: Sequence[Tensor]) -> Tensor:
        return table.view(self.shape * 2)[tuple(side[axis] for side in (rows, columns) for axis in self.axes)]


class Convolution(AxisMap):
    """A stationary kernel on even nodes. The table has its value at every lag, in the order of a Fourier transform.

    Padded to twice its length, each axis becomes a circle on which no two lags meet.
    """

    def __init__(self, grid: TensorGrid, axes: tuple[int, ...]) -> None:
        super().__init__(grid, axes)
        evens = [even for axis in axes if (even := grid.axes[axis].even)]
        self._steps = [step for step, _ in evens]
        self._nodes = [torch.from_numpy(places) for _, places in evens]
        self._spans = [int(nodes.max()) + 1 for nodes in self._nodes]
        self._lengths = [scipy.fft.next_fast_len(2 * span - 1, real=True) for span in self._spans]

    def lags(self) -> Tensor:
        """The differences of coordinates at which the table is wanted: its size x the number of axes."""
        pairs = zip(self._steps, self._lengths, strict=True)
        by_axis = [step * ((torch.arange(size) + size // 2) % size - size // 2).double() for step, size in pairs]
        return torch.stack(torch.meshgrid(*by_axis, indexing="ij"), -1).flatten(0, -2)

    def prepared(self, table: Tensor) -> Tensor:
        return torch.fft.rfftn(table.view(self._lengths))

    def apply(self, prepared: Tensor, tensor: Tensor) -> Tensor:
        own, last = self._places
        tensor = tensor.movedim(own, last)
        for dim, nodes, span in zip(last, self._nodes, self._spans, strict=True):
            shape = list(tensor.shape)
            shape[dim] = span
            tensor = tensor.new_zeros(shape).index_copy_(dim, nodes, tensor)
        # One axis at a time, so that no transform runs over the padding of another.
        spectrum = torch.fft.rfft(tensor, self._lengths[-1])
        for dim in last[-2::-1]:
            spectrum = torch.fft.fft(spectrum, self._lengths[dim], dim)
        spectrum = spectrum * prepared
        for dim in last[:-1]:
            spectrum = torch.fft.ifft(spectrum, dim=dim).index_select(dim, self._nodes[dim])
        return torch.fft.irfft(spectrum, self._lengths[-1])[..., self._nodes[-1]].movedim(last, own)

    def entries(self, table: Tensor, rows: Sequence[Tensor], columns: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.axes, self._nodes, strict=True)
        return table.view(self._lengths)[tuple(nodes[rows[axis]] - nodes[columns[axis]] for axis, nodes in pairs)]


class TensorOperator(Operator):
    """A weight times the Kronecker product of some `maps`. The kernel is constant along every other axis."""

    def __init__(self, shape: tuple[int, ...], maps: Sequence[AxisMap], weight: Tensor, *tables: Tensor) -> None:
        self._shape = shape
        self._maps = maps
        self._weight = weight
        self._tables = tables

    @property
    def size(self) -> int:
        return math.prod(self._shape)

    @property
    def parameters(self) -> Parameters:
        return self._weight, *self._tables

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        return type(self)(self._shape, self._maps, *parameters)

    def scale_derivative(self, gradient: Parameters) -> Tensor:
        return gradient[0] * self._weight

    def axis_matrices(self) -> list[Tensor]:
        """One for each axis, whose Kronecker product this is. There are none unless it already holds them."""
        pairs = zip(self._maps, self._tables, strict=True)
        held = {one.axes[0]: table for one, table in pairs if isinstance(one, MatrixMap) and len(one.axes) == 1}
        if len(held) < len(self._maps):
            return []
        first, *others = (held.get(axis, self._weight.new_ones(size, size)) for axis, size in enumerate(self._shape))
        return [self._weight * first, *others]

    @cached_property
    def _prepared(self) -> list[Tensor]:
        """The first has the weight in it, which spares a pass over the vectors."""
        tables = [table * self._weight for table in self._tables[:1]] + list(self._tables[1:])
        return [one.prepared(table) for one, table in zip(self._maps, tables, strict=True)]

    def _product(self, rows: Tensor) -> Tensor:
        """For k x N vectors. Differentiable."""
        tensor = rows.reshape(len(rows), *self._shape)
        used = {axis for one in self._maps for axis in one.axes}
        if constant := [axis + 1 for axis, length in enumerate(self._shape) if axis not in used and length > 1]:
            tensor = tensor.sum(constant, keepdim=True)
        for one, prepared in zip(self._maps, self._prepared, strict=True):
            tensor = one.apply(prepared, tensor)
        return (tensor if self._maps else self._weight * tensor).expand(-1, *self._shape).reshape(rows.shape)

    def _blocks(self, count: int, threads: int = 1) -> list[slice]:
        # A large table is read once for each block, so it is worth as many entries.
        entries = max(_CACHED_ENTRIES, *(table.numel() for table in self.parameters))
        return slices(count, min(entries // self.size, math.ceil(count / threads)))

    def multiply(self, vectors: Tensor) -> Tensor:
        rows = vectors.T.contiguous()
        result = torch.empty_like(rows)
        blocks = self._blocks(len(rows), thread_count(rows.numel()))
        in_parallel(lambda block: result[block].copy_(self._product(rows[block])), blocks, rows.numel())
        return result.T

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        total = tuple(map(torch.zeros_like, self.parameters))
        with torch.enable_grad():
            free = self.with_parameters([part.detach().requires_grad_() for part in self.parameters])
            for block in self._blocks(left.shape[1]):
                product = free._product(right.T[block])
                total = added(total, torch.autograd.grad(product, free.parameters, left.T[block], retain_graph=True))
        return total

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        sides = [torch.unravel_index(side, self._shape) for side in (rows, columns)]
        values = self._weight.expand(torch.broadcast_shapes(rows.shape, columns.shape))
        for one, table in zip(self._maps, self._tables, strict=True):
            values = values * one.entries(table, *sides)
        return values

    def columns(self, positions: Tensor) -> Tensor:
        return self.entries(torch.arange(self.size)[:, None], positions[None])

    def diagonal(self) -> Tensor:
        return self.entries(*[torch.arange(self.size)] * 2)
