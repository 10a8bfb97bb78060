"""Sparse linear maps that change a few entries of a vector in place, and whose inverses have the same pattern."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._compilation import compiled_loop, lean_loop
from ..._contractions.autograd import first_order_only
from ..._threads import run_split, thread_count


class _Tables(NamedTuple):
    written: np.ndarray
    starts: np.ndarray
    order: np.ndarray
    columns: np.ndarray


class Pattern:
    """The places of a square matrix's entries. A row without any is the identity's.

    Args:
        run: the matrix acts on runs of this many consecutive entries of a vector alike, as on the numbers of a point.
        spared: a place in each run that is left as it is.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, run: int = 1, spared: int = -1) -> None:
        is_sorted = (rows[1:] >= rows[:-1]).all()
        #: The entries by row: their places among the values, and their columns.
        self.order = np.arange(len(rows)) if is_sorted else np.argsort(rows, kind="stable")
        rows, self.columns = (rows, columns) if is_sorted else (rows[self.order], columns[self.order])
        #: The rows that have entries, and where each one's start.
        starts = np.flatnonzero(np.append(rows[:1] >= 0, rows[1:] != rows[:-1]))
        self.written = rows[starts]
        self.starts = np.append(starts, len(rows))
        self.run = run
        self.spared = spared


class Entries(NamedTuple):
    """A pattern, and where each of its values is found in a flattened table."""

    pattern: Pattern
    sources: np.ndarray


class Stage:
    """A `Pattern` with its values. Vectors are contiguous and n x k."""

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self.pattern = pattern
        self.values = values

    def squared(self) -> "Stage":
        """The map of the variances of independent errors."""
        return Stage(self.pattern, self.values.square())

    def apply_(self, vectors: Tensor) -> np.ndarray:
        """Returns the rows that were overwritten."""
        tables, values, low, high, runs = self._arguments(vectors)
        rows, parts = np.empty((len(tables.written), runs.shape[1])), thread_count(len(values) * runs.shape[1])
        # All the rows are computed before any is written.
        run_split(lambda _, *own: _multiply(tables, values, runs, rows, *own), 0, len(rows), parts)
        run_split(lambda _, *own: _swap(tables.written, low, high, runs, rows, *own), 0, len(rows), parts)
        return rows

    def apply_transposed_(self, vectors: Tensor) -> None:
        _apply_transposed(*self._arguments(vectors))

    def undo_(self, vectors: Tensor, overwritten: np.ndarray, adjoints: Tensor) -> Tensor:
        """Put back what `apply_` overwrote. Returns the gradient by the values, given its result's adjoints."""
        *tables, runs = self._arguments(vectors)
        runs[self.pattern.written] = overwritten
        return torch.from_numpy(_gradient(*tables, runs, adjoints.numpy().reshape(runs.shape)))

    def times_sparse(self, vectors: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """The product with a few sparse columns."""
        pattern = self.pattern
        places = np.setdiff1d(np.arange(pattern.run), pattern.spared)
        rows, columns = (
            (index[:, None] * pattern.run + places).ravel()
            for index in (np.repeat(pattern.written, np.diff(pattern.starts)), pattern.columns)
        )
        is_read = np.diff(vectors.indptr)[columns] > 0
        values = np.repeat(self.values.detach().numpy()[pattern.order], len(places))[is_read]
        is_kept = np.ones(vectors.shape[0])
        is_kept[rows] = 0.0
        matrix = scipy.sparse.csr_array((values, (rows[is_read], columns[is_read])), (len(is_kept),) * 2)
        return matrix @ vectors + scipy.sparse.diags_array(is_kept) @ vectors

    def _arguments(self, vectors: Tensor) -> tuple[Any, ...]:
        pattern, count = self.pattern, vectors.shape[1]
        runs = vectors.numpy().reshape(len(vectors) // pattern.run, pattern.run * count)
        tables = _Tables(pattern.written, pattern.starts, pattern.order, pattern.columns)
        return tables, self.values.detach().numpy(), max(pattern.spared, 0) * count, (pattern.spared + 1) * count, runs


def through(stages: list[Stage], vectors: Tensor) -> Tensor:
    """The stages' product with vectors. It has first derivatives, also by their values."""
    return _Through.apply(stages, False, vectors, *(stage.values for stage in stages))


def back_through(stages: list[Stage], vectors: Tensor) -> Tensor:
    """The transpose of `through`."""
    return _Through.apply(stages, True, vectors, *(stage.values for stage in stages))


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stages: list[Stage], transpose: bool, vectors: Tensor, *values: Tensor) -> Tensor:
        ctx.stages, ctx.transpose = stages, transpose
        ctx.save_for_backward(vectors, *values)
        vectors = _copy(vectors)
        for stage in reversed(stages) if transpose else stages:
            (stage.apply_transposed_ if transpose else stage.apply_)(vectors)
        return vectors

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoints: Tensor) -> tuple[Tensor | None, ...]:
        """Either way the gradient is that of left' (product) right."""
        left, right = map(
            _copy, (ctx.saved_tensors[0], adjoints) if ctx.transpose else (adjoints, ctx.saved_tensors[0])
        )
        steps = [(stage, stage.apply_(right)) for stage in ctx.stages]
        product, gradients = right.clone(), []
        for stage, overwritten in reversed(steps):
            gradients.append(stage.undo_(right, overwritten, left))
            stage.apply_transposed_(left)
        return None, None, product if ctx.transpose else left, *gradients[::-1]


def _copy(vectors: Tensor) -> Tensor:
    return vectors.detach().clone(memory_format=torch.contiguous_format)


# The loops leave the columns `low` to `high` - 1 of the runs alone.


@lean_loop
def _multiply(tables: _Tables, values: np.ndarray, runs: np.ndarray, rows: np.ndarray, start: int, stop: int) -> None:
    for row in range(start, stop):
        for column in range(runs.shape[1]):
            rows[row, column] = 0.0
        for entry in range(tables.starts[row], tables.starts[row + 1]):
            value, source = values[tables.order[entry]], tables.columns[entry]
            for column in range(runs.shape[1]):
                rows[row, column] += value * runs[source, column]


@lean_loop
def _swap(written: np.ndarray, low: int, high: int, runs: np.ndarray, rows: np.ndarray, start: int, stop: int) -> None:
    for row in range(start, stop):
        for column in range(runs.shape[1]):
            old = runs[written[row], column]
            runs[written[row], column] = old if low <= column < high else rows[row, column]
            rows[row, column] = old


@compiled_loop
def _apply_transposed(tables: _Tables, values: np.ndarray, low: int, high: int, runs: np.ndarray) -> None:
    rows = np.empty((len(tables.written), runs.shape[1]))
    for row, place in enumerate(tables.written):
        for column in range(runs.shape[1]):
            rows[row, column] = 0.0 if low <= column < high else runs[place, column]
            runs[place, column] -= rows[row, column]
    for row in range(len(rows)):
        for entry in range(tables.starts[row], tables.starts[row + 1]):
            value, target = values[tables.order[entry]], tables.columns[entry]
            for column in range(runs.shape[1]):
                runs[target, column] += value * rows[row, column]


@compiled_loop
def _gradient(
    tables: _Tables, values: np.ndarray, low: int, high: int, runs: np.ndarray, adjoints: np.ndarray
) -> np.ndarray:
    gradient = np.zeros(len(values))
    for row, place in enumerate(tables.written):
        for entry in range(tables.starts[row], tables.starts[row + 1]):
            for column in range(runs.shape[1]):
                if not low <= column < high:
                    gradient[tables.order[entry]] += adjoints[place, column] * runs[tables.columns[entry], column]
    return gradient
