"""The kernel product on the CPU, as three threaded sweeps over the cuts: U, M and L.

Maximal cuts are read from the input and written to the output in place. Only the interface is shared between
threads, and each thread adds to it through a buffer of bounded size. When the buffers fill they are collected in
thread order, so a result depends on the thread count by rounding at most, and never on timing.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._grid.layout import Layout
from ..._threads import run_split, thread_count
from . import loops
from .loops import EXTRACT, INSERT, MULTIPLY, SUBSET_SUMS, SUPERSET_SUMS
from .moves import in_packs
from .records import Columns, Operand, PartialSums, Scratch
from .schedule import Schedule
from .simd import LANES, TILE_COLUMNS

#: What all threads together may take for little grids and for partial sums, as shares of the input.
_SCRATCH_SHARE, _SUMS_SHARE = 0.2, 0.1
#: Setting up and waking a thread for all sweeps takes about as long as multiplying this many numbers.
_NUMBERS_PER_WAKING = 25_000
_NOTHING = np.empty(0)


def product(layout: Layout, matrices: Tensor, variances: Tensor, vectors: Tensor, summed: bool) -> Tensor:
    """L M U v if `summed`, else M v."""
    sweeps = _Sweeps(layout, vectors.shape[1])
    result = _aligned(vectors.numel())
    source = sweeps.operand(vectors, summed)
    interface = sweeps.run(MULTIPLY, source, result, sweeps.unpadded(matrices), _flat(variances))
    sweeps.run(SUBSET_SUMS if summed else INSERT, source._replace(interface=interface), result)
    return torch.from_numpy(result.reshape(vectors.shape)).to(vectors.dtype)


def gradient(
    layout: Layout, matrices: Tensor, variances: Tensor, left: Tensor, right: Tensor, summed: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of the sum of left * product(right) with respect to the matrices and the variances."""
    sweeps = _Sweeps(layout, right.shape[1], for_gradient=True)
    schedule, bounds = sweeps.schedule, sweeps.schedule.split(sweeps.threads, interface_only=False)
    inputs = sweeps.operand(left, summed), sweeps.operand(right, summed), sweeps.unpadded(matrices), _flat(variances)
    by_thread, by_variance = np.zeros((sweeps.threads, len(inputs[2]))), np.zeros(len(variances))

    def task(thread: int, *_: int) -> None:
        shared = schedule.tables, sweeps.columns, sweeps.scratches[thread]
        loops.gradient_sweep(*shared, *inputs, by_thread[thread], by_variance, *bounds[thread : thread + 2])

    run_split(task, 0, sweeps.threads, sweeps.threads)
    by_matrix = np.zeros(matrices.shape)
    if schedule.used_entries is None:
        by_thread.sum(0, out=by_matrix.reshape(-1))
    else:
        by_matrix[schedule.used_entries] = by_thread.sum(0)
    return torch.from_numpy(by_matrix).to(right.dtype), torch.from_numpy(by_variance).to(right.dtype)


def subset_sums(layout: Layout, vectors: Tensor) -> Tensor:
    """L v."""
    return _sums(layout, vectors, transposed=False)


def superset_sums(layout: Layout, vectors: Tensor) -> Tensor:
    """U v."""
    return _sums(layout, vectors, transposed=True)


def _sums(layout: Layout, vectors: Tensor, transposed: bool) -> Tensor:
    sweeps, result = _Sweeps(layout, vectors.shape[1]), _aligned(vectors.numel())
    values = torch.from_numpy(result.reshape(vectors.shape)).copy_(vectors)
    sweeps.run(INSERT if transposed else SUBSET_SUMS, sweeps.operand(values, transposed), result)
    return values.to(vectors.dtype)


def lane_use(layout: Layout, count: int) -> float:
    """How many batches of its largest little grid the layout amounts to. Below 1, lanes idle."""
    return 1.0 if _columns(count).in_lanes else layout.num_points / (LANES * layout.plan(Schedule).largest_little_grid)


def threads_used(layout: Layout, count: int) -> int:
    """How many of torch's threads a product with `count` columns takes, given its work and memory."""
    return _Sweeps(layout, count).threads


class _Sweeps:
    """The threads and working memory of one call."""

    def __init__(self, layout: Layout, count: int, for_gradient: bool = False) -> None:
        self.schedule, self.columns = layout.plan(Schedule), _columns(count)
        level, numbers = layout.family.level, layout.num_points * count
        copies = max(level, 1) + 1 if for_gradient else 1
        self.scratches = [_scratch(layout, self.columns, copies)]
        per_thread = sum(part.size * part.itemsize for part in self.scratches[0]) // 8
        per_thread += for_gradient * layout.num_modes * layout.width**2
        # Each thread costs serial time to set up and wake, so the best number grows as the root of the work.
        worthwhile = min(thread_count(numbers), math.isqrt(numbers // _NUMBERS_PER_WAKING))
        self.threads = max(1, min(worthwhile, max(2, int(_SCRATCH_SHARE * copies * numbers / per_thread))))
        self.scratches += [_scratch(layout, self.columns, copies) for _ in range(1, self.threads)]

        cuts, batch = layout.family.starts[-2], 1 if self.columns.in_lanes else LANES
        whole = self.schedule.interface_size * count + cuts * LANES
        share = max(int(_SUMS_SHARE * numbers), whole) // self.threads
        room = in_packs(LANES + min(whole, share) + batch * (self.schedule.largest_boundary * count + (LANES << level)))
        self._sums = _aligned(self.threads * room).reshape(self.threads, room)
        self._starts = np.zeros((self.threads, cuts), np.int64)

    def unpadded(self, matrices: Tensor) -> np.ndarray:
        used = self.schedule.used_entries
        return _flat(matrices) if used is None else _flat(matrices)[used.ravel()]

    def operand(self, vectors: Tensor, summed: bool) -> Operand:
        """U v if `summed`, else v. The two differ only on the interface."""
        vectors = vectors.detach().double().resolve_neg()
        (rows, count), (row_step, column_step) = vectors.shape, vectors.stride()
        span = vectors.as_strided(((rows - 1) * row_step + (count - 1) * column_step + 1,), (1,))
        operand = Operand(span.numpy(), row_step, column_step if count > 1 else 1, _NOTHING)
        return operand._replace(interface=self.run(SUPERSET_SUMS if summed else EXTRACT, operand))

    def run(
        self,
        action: int,
        source: Operand,
        result: np.ndarray = _NOTHING,
        matrices: np.ndarray = _NOTHING,
        variances: np.ndarray = _NOTHING,
    ) -> np.ndarray:
        """One sweep. Returns what it adds to the interface."""
        tables, columns, size = self.schedule.tables, self.columns, self.schedule.interface_size * self.columns.number
        interface_only = action in (EXTRACT, INSERT)
        threads = min(self.threads, thread_count(size)) if interface_only else self.threads
        bounds = self.schedule.split(threads, interface_only)
        reached, stops = bounds[:-1], bounds[1:]
        interface = _NOTHING if action in (SUBSET_SUMS, INSERT) else np.zeros(size)

        def advance(thread: int, *_: int) -> None:
            sums = PartialSums(self._sums[thread], self._starts[thread])
            operands = self.scratches[thread], source, matrices, variances, result, sums
            reached[thread] = loops.sweep(action, tables, columns, *operands, reached[thread], stops[thread])

        def collect(_: int, low: int, high: int) -> None:
            offsets = tables.interface_offsets
            loops.collect(offsets, columns.number, self._sums, self._starts, interface, low, high)

        while reached != stops:
            run_split(advance, 0, threads, threads)
            if len(interface):
                run_split(collect, 0, self._starts.shape[1], thread_count(min(size * threads, self._sums.size)))
        return interface


def _columns(count: int) -> Columns:
    if count == LANES or 2 * count > 3 * LANES:  # otherwise too many lanes would idle
        return Columns(count, True, 1)
    return Columns(count, False, count)


def _scratch(layout: Layout, columns: Columns, copies: int) -> Scratch:
    schedule, level = layout.plan(Schedule), layout.family.level
    size, entries = schedule.largest_little_grid, layout.width**2 + LANES
    fibres = level, schedule.most_fibres + TILE_COLUMNS
    parts = {
        "grids": (np.float64, (copies, (columns.layers * size + 1) * LANES)),
        "matrices": (np.float64, (level + (copies > 1), entries * LANES)),
        "spill": (np.float64, (layout.width * TILE_COLUMNS * LANES,)),
        "weights": (np.float64, (LANES,)),
        "places": (np.int32, (size * columns.layers + (LANES << level),)),
        "fibres": (np.int32, fibres),
        "lines": (np.int32, fibres),
        "counting": (np.int32, (entries,)),
        "blocks": (np.int64, (1 << level, 2)),
        "axes": (np.int64, (level, 4)),
        "subsets": (np.uint32, (1 << level, LANES)),
        "loaded": (np.int64, (level, LANES)),
        "starts": (np.int64, (LANES,)),
        "ahead": (np.int64, (5,)),
    }
    # One block per thread, so that no two threads write to the same cache line.
    lengths = [in_packs((math.prod(shape) * np.dtype(kind).itemsize + 7) // 8) for kind, shape in parts.values()]
    block, start, arrays = _aligned(sum(lengths)), 0, {}
    for (name, (kind, shape)), length in zip(parts.items(), lengths, strict=True):
        arrays[name] = np.ndarray(shape, kind, block, 8 * start)
        start += length
    scratch = Scratch(**arrays)
    scratch.counting[:] = np.arange(entries)
    return scratch


def _aligned(count: int) -> np.ndarray:
    """Uninitialised float64 on a cache line. NumPy, unlike torch, asks for huge pages, which are faster to fill."""
    block = np.empty(count + 16)
    start = -block.ctypes.data % 64 // 8
    return block[start : start + count]


def _flat(values: Tensor) -> np.ndarray:
    return values.detach().double().contiguous().numpy(force=True).reshape(-1)
