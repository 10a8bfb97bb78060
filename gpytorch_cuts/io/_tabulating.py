"""A function's increments on many cuts, from one evaluation at each point."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor

import numpy as np

from .._progress import progress_bar
from .._sampling.attempt import Attempt
from .._sampling.workers import workers_of
from ._increments import Cut, Nodes, on_reference

#: The most points that a function is given at once, and the batches that each worker should get if they are fewer.
_BATCH, _BATCHES_PER_WORKER = 20_000, 4

#: Takes m x D displacements to m x k values.
Function = Callable[[np.ndarray], np.ndarray]
#: The points that displace just these modes, each to any of these nodes.
_Block = tuple[tuple[int, tuple[float, ...]], ...]


def tabulate(
    function: Function, num_modes: int, nodes: Nodes, executor: Executor | None, progress: bool
) -> Iterator[tuple[Cut, np.ndarray]]:
    """Each cut's increments, in the order of `nodes`, as soon as they are known. The last axis holds the outputs."""
    own = {cut: _block(cut, axes) for cut, axes in nodes.items()}
    blocks = list(dict.fromkeys(face for block in own.values() for face in (*_faces(block), block)))
    known: dict[_Block, np.ndarray] = {}
    with progress_bar(progress, "Tabulating", "point", sum(map(_size, blocks))) as bar:
        evaluated = zip(blocks, _values(function, num_modes, blocks, executor), strict=True)
        for cut, wanted in own.items():
            while wanted not in known:
                block, values = next(evaluated)
                known[block] = values.reshape(*(len(axis) for _, axis in block), -1) - _below(block, known)
                bar.update(len(values))
            table = np.zeros((*map(len, nodes[cut]), known[wanted].shape[-1]))
            table[np.ix_(*(~on_reference([axis]) for axis in nodes[cut]))] = known[wanted]
            yield cut, table


def _block(cut: Cut, axes: list[np.ndarray]) -> _Block:
    return tuple((mode, tuple(axis[~on_reference([axis])].tolist())) for mode, axis in zip(cut, axes, strict=True))


def _faces(block: _Block) -> Iterator[_Block]:
    """Those of fewer modes, the smallest first."""
    return itertools.chain.from_iterable(itertools.combinations(block, order) for order in range(len(block)))


def _size(block: _Block) -> int:
    return math.prod(len(axis) for _, axis in block)


def _below(block: _Block, known: dict[_Block, np.ndarray]) -> np.ndarray:
    """The sum of the faces' increments at a block's points."""
    total = np.zeros(())
    for face in _faces(block):
        total = total + np.expand_dims(known[face], [place for place, part in enumerate(block) if part not in face])
    return total


def _points(block: _Block, num_modes: int) -> np.ndarray:
    points = np.zeros((_size(block), num_modes))
    for (mode, _), coordinates in zip(block, np.meshgrid(*(axis for _, axis in block), indexing="ij"), strict=True):
        points[:, mode] = coordinates.ravel()
    return points


def _values(
    function: Function, num_modes: int, blocks: list[_Block], executor: Executor | None
) -> Iterator[np.ndarray]:
    """Of each block in turn."""
    sizes = np.array([_size(block) for block in blocks])
    most = _BATCH if executor is None else min(_BATCH, sizes.sum() / _BATCHES_PER_WORKER / workers_of(executor).count)
    firsts = np.flatnonzero(np.diff((sizes.cumsum() - sizes) // most)) + 1
    batches = np.split(np.arange(len(blocks)), firsts)
    points = (np.concatenate([_points(blocks[number], num_modes) for number in batch]) for batch in batches)
    results = map(function, points) if executor is None else _in_order(function, points, executor)
    for batch, values in zip(batches, results, strict=True):
        yield from np.split(values, sizes[batch].cumsum()[:-1])


def _in_order(function: Function, batches: Iterable[np.ndarray], executor: Executor) -> Iterator[np.ndarray]:
    """As `executor.map`, but with only a few batches held at a time."""
    workers, waiting, results = workers_of(executor), enumerate(batches), dict[int, Attempt]()
    try:
        for number in itertools.count():
            while number not in results:
                while workers.have_room and (batch := next(waiting, None)):
                    workers.start(batch[0], function, batch[1], as_numpy=True)
                if workers.are_idle:
                    return
                results.update(workers.finished())
            outcome = results.pop(number)
            if outcome.values is None:
                raise RuntimeError(f"A worker could not compute its tables: {outcome.error or outcome.misuse}.")
            yield outcome.values
    finally:
        workers.stop()
