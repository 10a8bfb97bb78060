"""The interface blocks that are too large to factorise, solved iteratively at O(N) per step."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._compilation import lean_loop
from ..._contractions.compiled import simd
from ..._contractions.compiled.simd import LANES
from ..._contractions.sweeps import added_up, finish_down, rising_stages, scatter_parts
from ..._contractions.tree import Points, Tree
from ..._threads import run_split
from ..minres import Estimate, estimate_logdet, minres
from .preconditioner import build_basis
from .saddle import Blocks, Saddle

STEP_TOLERANCE = 1e-10


class KrylovBlocks:
    """The blocks with the given numbers, as one preconditioned system."""

    def __init__(self, tree: Tree, saddle: Saddle, blocks: Blocks, numbers: range) -> None:
        inside = np.isin(blocks.interface, numbers)
        tops = np.flatnonzero(np.isin(blocks.top, numbers))
        self._seed = numbers.start
        self._members = torch.from_numpy(np.flatnonzero(inside))
        # A face in another block is reached through an odd pair, whose factors are zero, so any number will do.
        renumber = np.where(inside, np.cumsum(inside) - 1, 0).astype(np.int32)
        interface, top = tree.interface.select(inside), tree.top.select(tops)
        self._tree = Tree(
            interface._replace(faces=renumber[interface.faces]),
            top._replace(faces=renumber[top.faces], position=np.arange(len(tops))),
        )
        self._saddle = saddle = saddle._replace(
            interface_signal=saddle.interface_signal[inside],
            precision=saddle.precision[tops],
            gain=saddle.gain[tops],
            leftover=saddle.leftover[tops],
        )
        self._signal = torch.from_numpy(saddle.interface_signal)[:, None]
        self._basis, self._scale_logdet = build_basis(self._tree, saddle)

    def solve(self, rhs: Tensor, tolerance: float = STEP_TOLERANCE) -> Tensor:
        """Solve for 2 x interface x k right-hand sides. Rows of other blocks come back as zero."""
        run = minres(self._multiply, self._reduce(rhs[:, self._members]), tolerance)
        return self._embed(run.solution, rhs.shape[1])

    @cached_property
    def _estimate(self) -> Estimate:
        return estimate_logdet(self._multiply, 2 * len(self._members), self._seed)

    @property
    def logdet(self) -> float:
        return self._scale_logdet + self._estimate.logdet

    @property
    def logdet_error(self) -> float:
        return self._estimate.error

    def inverse_factors(self, interface_size: int) -> Tensor:
        """Two sets of columns, stacked; the sum of their outer products estimates the inverse."""
        probes, solutions = self._estimate.probes, self._estimate.solutions
        return torch.stack([self._embed(part, interface_size) for part in (solutions, probes / probes.shape[1])])

    def _embed(self, scaled: Tensor, interface_size: int) -> Tensor:
        vectors = scaled.new_zeros(2, interface_size, scaled.shape[1])
        vectors[:, self._members] = self._expand(scaled)
        return vectors

    def _expand(self, scaled: Tensor) -> Tensor:
        return torch.from_numpy(self._basis @ scaled.numpy()).unflatten(0, (2, -1))

    def _reduce(self, vectors: Tensor) -> Tensor:
        return torch.from_numpy(self._basis.T @ vectors.flatten(0, 1).numpy())

    def _multiply(self, scaled: Tensor) -> Tensor:
        (interface, top), saddle = self._tree, self._saddle
        if scaled.shape[1] > 1 and (padding := -scaled.shape[1] % LANES):
            return self._multiply(torch.nn.functional.pad(scaled, (0, padding)))[:, :-padding]
        upper, lower = self._expand(scaled)
        values, weights = rising_stages(interface, saddle.ones, upper), rising_stages(interface, saddle.slopes, lower)
        parts = scatter_parts(self._tree, scaled.shape[1])
        sent = torch.zeros(parts, 2, *values.shape, dtype=torch.float64).numpy()
        run_split(
            lambda part, low, high: _pass_through(top, saddle, values, weights, *sent[part], low, high),
            0,
            len(top.order),
            parts,
        )
        sent = added_up(sent)
        first = finish_down(interface, saddle.ones, sent[0], torch.from_numpy(values[-1]) / saddle.noise)
        second = finish_down(interface, saddle.slopes, sent[1], torch.from_numpy(weights[-1]) * -self._signal)
        return self._reduce(torch.stack([first + lower, second + upper]))


@lean_loop
def _pass_through(
    top: Points,
    saddle: Saddle,
    values: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    low: int,
    high: int,
) -> None:
    """Spread to each top point, weigh, and gather back, without ever storing a grid vector."""
    size, columns = values.shape[1], values.shape[2]
    packs = columns // LANES
    for point in range(low, high):
        precision = saddle.precision[point]
        gain = saddle.gain[point]
        leftover = saddle.leftover[point]
        if columns == 1:
            u = v = 0.0
            for step in range(top.order[point]):
                pair, face = np.uint32(top.pairs[point, step]), np.uint32(top.faces[point, step])
                u += saddle.ones[pair] * values[step, face, 0]
                v += saddle.slopes[pair] * weights[step, face, 0]
            u, v = precision * u + gain * v, gain * u - leftover * v
            for step in range(top.order[point]):
                pair, face = np.uint32(top.pairs[point, step]), np.uint32(top.faces[point, step])
                first[step, face, 0] += saddle.ones[pair] * u
                second[step, face, 0] += saddle.slopes[pair] * v
        for pack in range(packs):
            value = weight = simd.zeros()
            for step in range(top.order[point]):
                pair = np.uint32(top.pairs[point, step])
                at = (step * size + top.faces[point, step]) * packs + pack
                value = simd.plus(value, simd.scaled(saddle.ones[pair], simd.get(values, at)))
                weight = simd.plus(weight, simd.scaled(saddle.slopes[pair], simd.get(weights, at)))
            upper = simd.plus(simd.scaled(precision, value), simd.scaled(gain, weight))
            lower = simd.plus(simd.scaled(gain, value), simd.scaled(-leftover, weight))
            for step in range(top.order[point]):
                pair = np.uint32(top.pairs[point, step])
                at = (step * size + top.faces[point, step]) * packs + pack
                simd.put(first, at, simd.plus(simd.get(first, at), simd.scaled(saddle.ones[pair], upper)))
                simd.put(second, at, simd.plus(simd.get(second, at), simd.scaled(saddle.slopes[pair], lower)))
