"""Posterior variances on a full grid, without subtracting two numbers of the prior's size.

The value at a point is split into an interpolant of the grid's increments and a remainder. The increments'
posterior covariance is diag(leftover) + J (interface system)^-1 J', all of whose parts are of the noise's size.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compilation import compiled_loop
from ..._contractions.autograd import slices
from ..._contractions.cross import column_blocks, outer_columns
from ..._contractions.cut_sums import sums_over_supercuts, term_sum
from ..._contractions.sweeps import finish_down
from ..._contractions.tree import Points
from ..._grid.layout import CutGroup, subsets
from ..._threads import run_split, thread_count
from ..minres import NUM_PROBES
from .dense_blocks import Inverse
from .saddle import Saddle
from .solver import Elimination

_TILE = 64


class Split(NamedTuple):
    """Each mode's 1-D process at some coordinates, as interpolant plus remainder. All are points x D (x width)."""

    cardinal: Tensor  # the interpolant's weights on the rotated increments; 1 for the reference
    interpolant: Tensor  # its variance
    leak: Tensor  # the covariance of the remainder with the reference value: zero for a centred kernel
    remainder: Tensor  # its variance


def split(grid: Elimination, cross: Tensor, own: Tensor) -> Split:
    """From the base kernels against the nodes (m x D x width) and at the points themselves (m x D)."""
    matrices, eigenvalues = torch.from_numpy(grid.modes.matrices), torch.from_numpy(grid.modes.eigenvalues)
    rotated = torch.from_numpy(grid.modes.from_values) @ cross.permute(1, 2, 0)
    padding = eigenvalues[:, 1:] == 0
    scale = eigenvalues[:, 1:].masked_fill(padding, 1.0).rsqrt()[..., None]
    system = scale * matrices[:, 1:, 1:] * scale.mT + torch.diag_embed(padding)
    slopes = scale * torch.linalg.solve(system, scale * (rotated - matrices[:, :, :1])[:, 1:])
    cardinal = torch.cat([torch.ones_like(rotated[:, :1]), slopes], 1)
    image = matrices @ cardinal
    interpolant, leak = (cardinal * image).sum(1).T, (rotated - image)[:, 0].T
    return Split(cardinal.permute(2, 0, 1), interpolant, leak, own - interpolant - 2 * leak)


def is_centred(grid: Elimination, parts: Split) -> bool:
    """Whether the remainders are independent of the grid, as `variance_on_cuts` needs."""
    scale = torch.from_numpy(grid.modes.matrices).abs().amax((1, 2))
    return bool((parts.leak.abs() <= 1e-11 * scale).all())


def variance_anywhere(grid: Elimination, cross: Tensor, own: Tensor) -> Tensor:
    """The posterior variance at m arbitrary points, in O(N) each plus the interface's share."""
    layout, saddle, family, variances = grid.layout, grid.saddle, grid.layout.family, grid.variances[:, None]
    cardinal, interpolant, leak, _ = split(grid, cross, own)
    prior, mixed, known = (term_sum(family, variances, part.T) for part in (own, interpolant + leak, interpolant))
    total = prior - 2 * mixed + known
    at_reference = cross[..., 0].T
    leaks = sums_over_supercuts(family, variances, at_reference) - sums_over_supercuts(
        family, variances, at_reference - leak.T
    )
    rotated = torch.from_numpy(grid.modes.from_values) @ cross.permute(1, 2, 0)
    reduced = cross.new_zeros(2, len(grid.interface), len(cross))
    reduced[1] = outer_columns(layout, leaks, rotated, skip_top=True)[grid.interface]
    tree, factors = grid.tree, cardinal.permute(1, 2, 0)

    def reduce_tiles(_: int, low: int, high: int) -> None:
        for tile in slices(len(cross), _TILE // 2)[low:high]:
            own = factors[..., tile].contiguous()
            weights = outer_columns(layout, torch.ones_like(variances), own, skip_top=True)[grid.interface]
            stages, top_share = np.zeros((2, tree.top.pairs.shape[1] + 1, *weights.shape)), np.zeros(own.shape[-1])
            _reduce_top(tree.top, saddle, own.flatten(0, 1).numpy(), weights.numpy(), *stages, top_share)
            reduced[0, :, tile] = weights - finish_down(tree.interface, saddle.ones, stages[0], 0 * weights)
            reduced[1, :, tile] += finish_down(tree.interface, saddle.slopes, stages[1], 0 * weights)
            total[tile] += torch.from_numpy(top_share)

    tiles = len(slices(len(cross), _TILE // 2))
    run_split(reduce_tiles, 0, tiles, min(tiles, thread_count(len(cross) * layout.num_points)))
    total += grid.dense.quadratic(reduced)
    for group in grid.krylov:
        for block in column_blocks(2 * len(grid.interface), len(cross)):
            total[block] += (reduced[..., block] * group.solve(reduced[..., block])).sum((0, 1))
    return total


def variance_on_cuts(grid: Elimination, modes: np.ndarray, parts: Split) -> Tensor:
    """The posterior variance at r points that displace only `modes` (r x j), each a cut of the grid.

    `parts` holds those modes alone (r x j). The cost per point does not grow with the grid.
    """
    family, at_reference = grid.layout.family, torch.from_numpy(grid.modes.matrices[:, 0, 0])
    scales = sums_over_supercuts(family, grid.variances, at_reference)
    without = parts.interpolant - at_reference[modes]
    whole = without + parts.remainder.clamp_min(0)
    total = _interpolant_variance(grid, modes, parts.cardinal)
    for kept in map(list, subsets(modes.shape[1])[1:]):
        total += scales[family.find(modes[:, kept])] * (whole[:, kept].prod(1) - without[:, kept].prod(1))
    return total


def inverse_diagonal(grid: Elimination) -> Tensor:
    """diag(C^-1): exact where the interface is factorised, else a seeded estimate."""
    layout = grid.layout
    if grid.krylov:
        generator = torch.Generator().manual_seed(0)
        diagonal = torch.zeros(layout.num_points, dtype=torch.float64)
        for block in column_blocks(layout.num_points, NUM_PROBES):
            probes = torch.randint(2, (layout.num_points, block.stop - block.start), generator=generator) * 2.0 - 1
            solutions = grid.matrix.to_point_weights(grid.solve(grid.matrix.to_increments(probes.double())))
            diagonal += (probes * solutions).sum(1)
        return diagonal / NUM_PROBES
    cardinals = torch.from_numpy(grid.modes.rotation).clone()
    cardinals[:, :, 0] = grid.matrix.background
    variances = []
    for order in range(layout.family.level + 1):
        span = layout.family.span(order)
        modes, slots = layout.displacements(np.arange(layout.offsets[span.start], layout.offsets[span.stop]))
        variances.append(_interpolant_variance(grid, modes[:, :order], cardinals[modes[:, :order], slots[:, :order]]))
    return (1 - torch.cat(variances) / grid.noise) / grid.noise


def _interpolant_variance(grid: Elimination, modes: np.ndarray, cardinal: Tensor) -> Tensor:
    layout, saddle = grid.layout, grid.saddle
    cuts = layout.family.find(modes)
    by_cut = np.argsort(cuts, kind="stable")
    bounds = np.searchsorted(cuts[by_cut], np.arange(len(layout.family) + 1))
    # Interface points count up from 0 and top points down from -1.
    numbers = np.empty(layout.num_points, np.int64)
    numbers[grid.tree.interface.position] = np.arange(len(grid.interface))
    numbers[grid.tree.top.position] = -1 - np.arange(len(grid.tree.top.order))
    system, result = (saddle.gain, saddle.leftover, grid.dense.inverse), np.zeros(len(modes))
    tables = (grid.modes.ones, grid.modes.slopes, *system, bounds, by_cut, cardinal.contiguous().numpy(), result)
    for whole in layout.groups:
        used = np.diff(bounds)[whole.cuts] > 0
        for group in CutGroup(whole.shape, whole.cuts[used], whole.modes[used]).chunks(1 << 22):
            little = numbers[layout.little_index(group)].reshape(len(group.cuts), -1)
            arguments = (group.cuts, group.modes, np.array(group.shape, np.int64) + 1, little, *tables)
            run_split(
                lambda _, low, high, arguments=arguments: _little_variances(*arguments, low, high),  # type: ignore[misc]
                0,
                len(group.cuts),
                thread_count(len(modes) * little.shape[1]),
            )
    return torch.from_numpy(result)


@compiled_loop
def _reduce_top(
    top: Points,
    saddle: Saddle,
    factors: np.ndarray,
    interface_weights: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
    total: np.ndarray,
) -> None:
    """Form each top point's interpolation weight, add its own variance, and pass it down to the interface."""
    weight = np.empty(len(total))
    for point in range(len(top.order)):
        last, gain, leftover = top.order[point] - 1, saddle.gain[point], saddle.leftover[point]
        pair, face = np.uint32(top.pairs[point, last]), np.uint32(top.faces[point, last])
        for column in range(len(total)):
            weight[column] = factors[pair, column] * interface_weights[face, column]
            total[column] += leftover * weight[column] ** 2
        for step in range(last + 1):
            pair, face = np.uint32(top.pairs[point, step]), np.uint32(top.faces[point, step])
            one, slope = gain * saddle.ones[pair], leftover * saddle.slopes[pair]
            if one != 0.0 or slope != 0.0:
                for column in range(len(total)):
                    upper[step, face, column] += one * weight[column]
                    lower[step, face, column] += slope * weight[column]


@compiled_loop
def _little_variances(
    cuts: np.ndarray,
    modes: np.ndarray,
    shape: np.ndarray,
    little: np.ndarray,
    ones: np.ndarray,
    slopes: np.ndarray,
    gain: np.ndarray,
    leftover: np.ndarray,
    inverse: Inverse,
    bounds: np.ndarray,
    by_cut: np.ndarray,
    cardinal: np.ndarray,
    result: np.ndarray,
    low: int,
    high: int,
) -> None:
    """What `variance_anywhere` does on the whole grid, on each cut's little grid, for a tile of points at a time."""
    size = little.shape[1]
    weights, upper, lower = np.zeros((size, _TILE)), np.zeros((size, _TILE)), np.zeros((size, _TILE))
    factors, total = np.zeros((cardinal.shape[2], _TILE)), np.zeros(_TILE)
    for cut in range(low, high):
        numbers = little[cut]
        for start in range(bounds[cuts[cut]], bounds[cuts[cut] + 1], _TILE):
            count, filled = min(_TILE, bounds[cuts[cut] + 1] - start), 1
            for point in range(count):
                weights[0, point], total[point] = 1.0, 0.0
            for axis in range(len(shape) - 1, -1, -1):
                for slot in range(1, shape[axis]):
                    for point in range(count):
                        factors[slot, point] = cardinal[by_cut[start + point], axis, slot]
                    for old in range(filled):
                        for point in range(count):
                            weights[slot * filled + old, point] = weights[old, point] * factors[slot, point]
                filled *= shape[axis]
            for entry in range(size):
                top = -1 - numbers[entry]
                to_upper, to_lower = (-gain[top], leftover[top]) if top >= 0 else (0.0, 0.0)
                for point in range(count):
                    weight = weights[entry, point]
                    upper[entry, point], lower[entry, point] = to_upper * weight, to_lower * weight
                    total[point] += to_lower * weight * weight
            stride = size
            for axis in range(len(shape)):
                stride //= shape[axis]
                for entry in range(size):
                    slot = entry // stride % shape[axis]
                    one, slope = ones[modes[cut, axis], slot], slopes[modes[cut, axis], slot]
                    if one != 0.0 or slope != 0.0:
                        face = entry - slot * stride
                        for point in range(count):
                            upper[face, point] += one * upper[entry, point]
                            lower[face, point] += slope * lower[entry, point]
            for entry in range(size):
                if numbers[entry] >= 0:
                    for point in range(count):
                        upper[entry, point] += weights[entry, point]
                    _add_row(entry, numbers, inverse, upper, lower, count, total)
            for point in range(count):
                result[by_cut[start + point]] = total[point]


@compiled_loop
def _add_row(
    entry: int,
    numbers: np.ndarray,
    inverse: Inverse,
    upper: np.ndarray,
    lower: np.ndarray,
    count: int,
    total: np.ndarray,
) -> None:
    """Add one row of the lower triangle of the interface's quadratic form."""
    row = numbers[entry]
    for other in range(entry + 1):
        column = numbers[other]
        if column >= 0 and inverse.block[column] == inverse.block[row]:
            here, mirrored = inverse.rows[row] + inverse.columns[column], inverse.rows[column] + inverse.columns[row]
            times = 1.0 if other == entry else 2.0
            a, b = times * inverse.parts[0, here], times * inverse.parts[1, here]
            c, d = times * inverse.parts[1, mirrored], times * inverse.parts[2, here]
            for point in range(count):
                first, second = upper[other, point], lower[other, point]
                total[point] += upper[entry, point] * (a * first + b * second)
                total[point] += lower[entry, point] * (c * first + d * second)
