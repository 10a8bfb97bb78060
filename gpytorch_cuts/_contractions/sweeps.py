"""Chopped Kronecker products of triangular or block-diagonal factors, in O(level * N) per column.

With one number a[x] per (mode, slot) pair x, and points seen as sets of pairs,

    up(a, v)[s] = sum over t within s of v[t] * prod(a[x] for x in s - t)

and `down` is its transpose. For a = 1 they are the method's L and U; for a = -1, their inverses. Resetting the
modes of a point one position at a time turns the sum over subsets into `level` steps. Only the interface needs
the intermediate *stages*, so the top points are visited once.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._compilation import lean_loop
from .._grid.layout import Layout
from .._threads import run_split, thread_count
from .tree import Points, Tree, build_tree


def up(tree: Tree, factors: np.ndarray, vectors: Tensor) -> Tensor:
    result = vectors.clone(memory_format=torch.contiguous_format)
    interface = torch.from_numpy(tree.interface.position)
    stages = rising_stages(tree.interface, factors, vectors[interface])
    result[interface] = torch.from_numpy(stages[-1])
    pass_to_top(tree.top, factors, stages, None, result)
    return result


def down(tree: Tree, factors: np.ndarray, vectors: Tensor) -> Tensor:
    result = vectors.clone(memory_format=torch.contiguous_format)
    interface = torch.from_numpy(tree.interface.position)
    result[interface] = gather(tree, factors, None, result, result[interface])
    return result


def to_increments(layout: Layout, values: Tensor) -> Tensor:
    """L^-1 values: the n-mode increments."""
    return up(layout.plan(build_tree), np.full(layout.num_modes * layout.width, -1.0), values)


def rising_stages(interface: Points, factors: np.ndarray, vectors: Tensor) -> np.ndarray:
    """`up` on the interface after 0, 1, ..., level steps."""
    # Allocated by torch, which aligns to cache lines.
    stages = vectors.new_empty(interface.pairs.shape[1] + 1, *vectors.shape).numpy()
    stages[0] = vectors.numpy()
    _rise(interface, factors, stages)
    return stages


def finish_down(interface: Points, factors: np.ndarray, stages: np.ndarray, vectors: Tensor) -> Tensor:
    """`down` on the interface, given what the top points sent to each stage. Overwrites `stages`."""
    stages[-1] = vectors.numpy()
    _fall(interface, factors, stages)
    return torch.from_numpy(stages[0])


def pass_to_top(top: Points, factors: np.ndarray, stages: np.ndarray, weights: np.ndarray | None, out: Tensor) -> None:
    """Add to each top row of `out` its weight times what `up` brings from the interface."""
    scale = np.empty(0) if weights is None else weights
    run_split(
        lambda _, low, high: _pass_to_top(top, factors, stages, scale, out.numpy(), low, high),
        0,
        len(top.order),
        thread_count(out.numel()),
    )


def gather(tree: Tree, factors: np.ndarray, weights: np.ndarray | None, vectors: Tensor, own: Tensor) -> Tensor:
    """The interface rows of `down` for the weighted top rows of `vectors` and the interface values `own`."""
    scale = np.empty(0) if weights is None else weights
    source = vectors.contiguous().numpy()
    parts = scatter_parts(tree, source.shape[1])
    stages = np.zeros((parts, tree.top.pairs.shape[1] + 1, *own.shape))
    run_split(
        lambda part, low, high: _gather(tree.top, factors, stages[part], scale, source, low, high),
        0,
        len(tree.top.order),
        parts,
    )
    return finish_down(tree.interface, factors, added_up(stages), own)


def scatter_parts(tree: Tree, columns: int) -> int:
    """Threads for a loop in which each needs its own stages: few enough that summing them stays cheap."""
    tops = len(tree.top.order)
    return min(thread_count(tops * columns), max(1, tops // (2 * len(tree.interface.order) + 1)))


def added_up(parts: np.ndarray) -> np.ndarray:
    """The threads' own stages, which are along the first axis. Torch, unlike NumPy, adds them on all threads."""
    return torch.from_numpy(parts).sum(0).numpy() if len(parts) > 1 else parts[0]


def transform_cuts(layout: Layout, matrices: np.ndarray, vectors: Tensor) -> Tensor:
    """Multiply each cut's own points by the Kronecker product of matrices[d, 1:, 1:] over its modes."""
    source = vectors.contiguous().numpy()
    target, columns = np.empty(source.shape), source.shape[1]
    matrices = np.ascontiguousarray(matrices)
    target[0] = source[0]

    def transform(modes: np.ndarray, offsets: np.ndarray, _: int, low: int, high: int) -> None:
        scratch = np.empty((3, np.diff(offsets[low : high + 1]).max(initial=0)))
        _transform(modes, offsets, layout.sizes, matrices, source.ravel(), target.ravel(), columns, scratch, low, high)

    for order in range(1, layout.family.level + 1):
        modes, offsets = layout.family.modes(order), layout.offsets[layout.family.starts[order] :] * columns
        parts = thread_count((offsets[len(modes)] - offsets[0]) * order)
        run_split(partial(transform, modes, offsets), 0, len(modes), parts)
    return torch.from_numpy(target)


@lean_loop
def _rise(points: Points, factors: np.ndarray, stages: np.ndarray) -> None:
    for step in range(len(stages) - 1):
        for point in range(len(points.order)):
            factor = factors[points.pairs[point, step]] if step < points.order[point] else 0.0
            face = points.faces[point, step]
            for column in range(stages.shape[2]):
                stages[step + 1, point, column] = stages[step, point, column] + factor * stages[step, face, column]


@lean_loop
def _fall(points: Points, factors: np.ndarray, stages: np.ndarray) -> None:
    for step in range(len(stages) - 2, -1, -1):
        for point in range(len(points.order)):
            factor = factors[points.pairs[point, step]] if step < points.order[point] else 0.0
            face = points.faces[point, step]
            for column in range(stages.shape[2]):
                value = stages[step + 1, point, column]
                stages[step, point, column] += value
                stages[step, face, column] += factor * value


@lean_loop
def _pass_to_top(
    points: Points, factors: np.ndarray, stages: np.ndarray, weights: np.ndarray, out: np.ndarray, low: int, high: int
) -> None:
    columns = out.shape[1]
    for point in range(low, high):
        weight = weights[point] if len(weights) else 1.0
        row = np.uint64(points.position[point])
        for step in range(points.order[point]):
            factor = weight * factors[np.uint32(points.pairs[point, step])]
            face = np.uint32(points.faces[point, step])
            if columns == 1:
                out[row, 0] += factor * stages[step, face, 0]
            elif factor != 0.0:
                for column in range(columns):
                    out[row, column] += factor * stages[step, face, column]


@lean_loop
def _gather(
    points: Points,
    factors: np.ndarray,
    stages: np.ndarray,
    weights: np.ndarray,
    vectors: np.ndarray,
    low: int,
    high: int,
) -> None:
    columns = vectors.shape[1]
    for point in range(low, high):
        weight = weights[point] if len(weights) else 1.0
        row = np.uint64(points.position[point])
        for step in range(points.order[point]):
            factor = weight * factors[np.uint32(points.pairs[point, step])]
            face = np.uint32(points.faces[point, step])
            if columns == 1:
                stages[step, face, 0] += factor * vectors[row, 0]
            elif factor != 0.0:
                for column in range(columns):
                    stages[step, face, column] += factor * vectors[row, column]


@lean_loop
def _transform(
    modes: np.ndarray,
    offsets: np.ndarray,
    sizes: np.ndarray,
    matrices: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    columns: int,
    scratch: np.ndarray,
    low: int,
    high: int,
) -> None:
    """For flattened vectors, in which the cuts start at `offsets`."""
    order, sums = modes.shape[1], scratch[2]
    for cut in range(low, high):
        start, stop = offsets[cut], offsets[cut + 1]
        # Each step transforms the first axis, along which the runs are longest, and moves it to the end.
        for axis in range(order):
            mode = modes[cut, axis]
            size = np.uint64(sizes[mode])
            run = np.uint64(stop - start) // size
            old = source[start:stop] if axis == 0 else scratch[(axis + 1) % 2]
            new = target[start:stop] if axis == order - 1 else scratch[axis % 2]
            for row in range(size):
                for index in range(run):
                    sums[index] = 0.0
                for slot in range(size):
                    factor = matrices[mode, row + np.uint64(1), slot + np.uint64(1)]
                    for index in range(run):
                        sums[index] += factor * old[slot * run + index]
                if columns == 1:
                    for index in range(run):
                        new[index * size + row] = sums[index]
                    continue
                width = np.uint64(columns)
                for index in range(run // width):
                    for column in range(width):
                        new[(index * size + row) * width + column] = sums[index * width + column]
