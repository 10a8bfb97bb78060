"""Posterior variances on a full grid, without subtracting two numbers of the prior's size.

The value at a point is split into an interpolant of the grid's increments and the rest. The increments'
posterior covariance is diag(leftover) + J (interface system)^-1 J', all of whose parts are of the noise's size
times the interpolant's squared weights. Where those weights are huge the parts cancel, which a `Variance` tells.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compilation import compiled_loop
from ..._contractions.autograd import slices
from ..._contractions.cross import column_blocks, outer_columns
from ..._contractions.cut_sums import sums_over_supercuts, term_sum
from ..._contractions.expansion import product_without
from ..._contractions.product import increment_product
from ..._contractions.sweeps import finish_down, transform_cuts
from ..._contractions.tree import Points, build_tree
from ..._grid.layout import Layout, subsets
from ..._threads import run_split, thread_count
from ..minres import NUM_PROBES
from .elimination import Elimination
from .little_grids import interpolate, little_variances, on_little_grids
from .saddle import Saddle

#: Points whose weights are passed down to the interface together.
_TILE = 32
#: A leak below this share of the base matrix is rounding.
_NEGLIGIBLE_LEAK = 1e-11


class Split(NamedTuple):
    """Each mode's 1-D process at some coordinates, as interpolant plus rest. All are points x D (x width)."""

    cardinal: Tensor  # the interpolant's weights on the rotated increments; the background for the reference
    interpolant: Tensor  # its variance
    leak: Tensor  # the covariance of the rest with the reference value: zero for a centred kernel
    rest: Tensor  # its variance
    damped: Tensor  # the norm of the weights on increments whose own variance is rounding


class Variance(NamedTuple):
    """At m points: the variance after and before the data, and the squared norm of the interpolant's weights."""

    posterior: Tensor
    prior: Tensor
    weights: Tensor


def split(grid: Elimination, cross: Tensor, own: Tensor, rounding: Tensor) -> Split:
    """From the base kernels against the nodes (m x D x width), at the points (m x D), and their rounding error (D)."""
    matrices = torch.from_numpy(grid.modes.matrices)
    eigenvalues = torch.from_numpy(grid.modes.eigenvalues)
    background, term_cross = grid.operator.split_background(cross)
    # The terms' share of the variance: whatever the background takes at the reference, it takes here in proportion.
    own = own - (cross - term_cross)[..., 0] * background
    cross = term_cross
    rotated = torch.from_numpy(grid.modes.from_values) @ cross.permute(1, 2, 0)
    padding = eigenvalues[:, 1:] == 0
    scale = eigenvalues[:, 1:].masked_fill(padding, 1.0).rsqrt()[..., None]
    # An eigenvalue below the rounding error would turn that error into huge weights, which then fail to cancel.
    shortfall = (rounding[:, None] * scale[..., 0].square() - 1).clamp_min(0)
    system = scale * matrices[:, 1:, 1:] * scale.mT + torch.diag_embed(padding + shortfall)
    slopes = scale * torch.linalg.solve(system, scale * (rotated - matrices[:, :, :1])[:, 1:])
    cardinal = torch.cat([torch.ones_like(rotated[:, :1]), slopes], 1)
    image = matrices @ cardinal
    interpolant = (cardinal * image).sum(1).T
    leak = (rotated - image)[:, 0].T
    cardinal[:, 0] = background.T
    damped = (slopes * (shortfall > 0)[..., None]).square().sum(1).sqrt().T
    return Split(cardinal.permute(2, 0, 1), interpolant, leak, own - interpolant - 2 * leak, damped)


def is_centred(grid: Elimination, parts: Split) -> bool:
    """Whether the rests are independent of the grid, as `variance_on_cuts` needs."""
    scale = torch.from_numpy(grid.modes.matrices).abs().amax((1, 2))
    return bool((parts.leak.abs() <= _NEGLIGIBLE_LEAK * scale).all())


def variance_anywhere(grid: Elimination, cross: Tensor, parts: Split, prior: Tensor) -> Variance:
    """The posterior variance at m arbitrary points, in O(N) each plus the interface's share.

    `prior` is their variance beforehand, which may include terms that are zero on the grid.
    """
    layout, tree, saddle = grid.layout, grid.tree, grid.saddle
    cardinal, interpolant, leak = parts[:3]
    factors = cardinal.permute(1, 2, 0)
    outside = grid.operator.outside(factors[:, 0])
    variances = grid.variances[:, None] * outside.square()
    mixed, known = (term_sum(layout.family, variances, part.T) for part in (interpolant + leak, interpolant))
    total = prior - 2 * mixed + known
    reduced = cross.new_zeros(2, len(grid.interface), len(cross))
    if leak.any():
        leaks = grid.operator.cut_scales(cross[..., 0].T) - grid.operator.cut_scales((cross[..., 0] - leak).T)
        rotated = torch.from_numpy(grid.modes.from_values) @ cross.permute(1, 2, 0)
        reduced[1] = outer_columns(layout, leaks, rotated, skip_top=True)[grid.interface]
    outside = outside.expand(-1, len(cross))
    top_cuts, interface_cuts = layout.plan(_cuts_of_tree)
    tiles = slices(len(cross), _TILE)

    def reduce_tiles(_: int, low: int, high: int) -> None:
        for tile in tiles[low:high]:
            own = factors[..., tile].contiguous()
            scales = outside[:, tile].contiguous()
            weights = outer_columns(layout, torch.ones_like(scales), own, skip_top=True)[grid.interface]
            stages = np.zeros((2, tree.top.pairs.shape[1] + 1, *weights.shape))
            top_share = np.zeros(own.shape[-1])
            tables = top_cuts, scales.numpy(), own.flatten(0, 1).numpy(), weights.numpy()
            _reduce_top(tree.top, saddle, *tables, *stages, top_share)
            nothing = torch.zeros_like(weights)
            weights *= scales[interface_cuts]
            reduced[0, :, tile] = weights - finish_down(tree.interface, saddle.ones, stages[0], nothing)
            reduced[1, :, tile] += finish_down(tree.interface, saddle.slopes, stages[1], nothing)
            total[tile] += torch.from_numpy(top_share)

    run_split(reduce_tiles, 0, len(tiles), min(len(tiles), thread_count(len(cross) * layout.num_points)))
    total += grid.dense.quadratic(reduced)
    for group in grid.krylov:
        for block in column_blocks(2 * len(grid.interface), len(cross)):
            total[block] += (reduced[..., block] * group.solve(reduced[..., block])).sum((0, 1))
    return Variance(total, prior, term_sum(layout.family, outside.square(), factors[:, 1:].square().sum(1)))


def variance_on_cuts(grid: Elimination, modes: np.ndarray, parts: Split) -> Variance:
    """The posterior variance at r points that displace only `modes` (r x j), each a cut of the grid.

    `parts` holds those modes alone (r x j). The cost per point does not grow with the grid.
    """
    family = grid.layout.family
    at_reference = torch.from_numpy(grid.modes.matrices[:, 0, 0])
    scales = sums_over_supercuts(family, grid.variances, at_reference)
    without = parts.interpolant - at_reference[modes]
    # Rounding in a very smooth kernel can make the rest negative, and the interpolant too large by as much.
    whole = without + parts.rest
    total = _interpolant_variance(grid, modes, parts.cardinal)
    prior = scales[0] * parts.cardinal[..., 0].prod(1).square()
    for kept in subsets(modes.shape[1])[1:]:
        scale = scales[family.find(modes[:, list(kept)])] * product_without(parts.cardinal[..., 0], kept).square()
        product = whole[:, kept].prod(1)
        total += scale * (product - without[:, kept].prod(1))
        prior += scale * product
    return Variance(total, prior, parts.cardinal.square().sum(2).prod(1))


def fitted_increments(grid: Elimination, weights: Tensor) -> Tensor:
    """The rotated increments of the sums of kernel columns that have these N x k weights."""
    matrices = torch.from_numpy(grid.modes.matrices)
    increments = weights.new_empty(weights.shape)
    for block in column_blocks(len(weights), weights.shape[1], at_least=8):
        rotated = transform_cuts(grid.layout, grid.modes.rotation.mT, weights[:, block])
        increments[:, block] = increment_product(grid.layout, matrices, grid.variances, rotated)
    return increments


def sums_on_cuts(grid: Elimination, increments: Tensor, modes: np.ndarray, parts: Split) -> Tensor:
    """r x k: the sums with these `fitted_increments`, at points given as to `variance_on_cuts`."""
    result = np.zeros((len(modes), increments.shape[1]))
    if result.size:
        on_little_grids(
            grid.layout, modes, interpolate, increments.numpy(), parts.cardinal.contiguous().numpy(), result
        )
    return torch.from_numpy(result)


def inverse_diagonal(grid: Elimination) -> Tensor:
    """diag(C^-1): exact where the interface is factorised, else a seeded estimate."""
    layout = grid.layout
    if grid.krylov:
        generator = torch.Generator().manual_seed(0)
        diagonal = torch.zeros(layout.num_points, dtype=torch.float64)
        for block in column_blocks(layout.num_points, NUM_PROBES):
            probes = torch.randint(2, (layout.num_points, block.stop - block.start), generator=generator) * 2.0 - 1
            solutions = grid.operator.to_point_weights(grid.solve(grid.operator.to_coefficients(probes.double())))
            diagonal += (probes * solutions).sum(1)
        return diagonal / NUM_PROBES
    cardinals = torch.from_numpy(grid.modes.rotation).clone()
    cardinals[:, :, 0] = grid.operator.background
    variances = []
    for order in range(layout.family.level + 1):
        span = layout.family.span(order)
        modes, slots = layout.displacements(np.arange(layout.offsets[span.start], layout.offsets[span.stop]))
        variances.append(_interpolant_variance(grid, modes[:, :order], cardinals[modes[:, :order], slots[:, :order]]))
    return (1 - torch.cat(variances) / grid.noise) / grid.noise


def _interpolant_variance(grid: Elimination, modes: np.ndarray, cardinal: Tensor) -> Tensor:
    numbering = np.empty(grid.layout.num_points, np.int64)
    numbering[grid.tree.interface.position] = np.arange(len(grid.interface))
    numbering[grid.tree.top.position] = -1 - np.arange(len(grid.tree.top.order))
    system = grid.modes.ones, grid.modes.slopes, grid.saddle.gain, grid.saddle.leftover, grid.dense.inverse
    result = np.zeros(len(modes))
    on_little_grids(grid.layout, modes, little_variances, *system, numbering, cardinal.contiguous().numpy(), result)
    return torch.from_numpy(result)


def _cuts_of_tree(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The cut of each top point and of each interface point."""
    tree = layout.plan(build_tree)
    return layout.cut_of(tree.top.position).astype(np.uint32), layout.cut_of(tree.interface.position)


@compiled_loop
def _reduce_top(
    top: Points,
    saddle: Saddle,
    cuts: np.ndarray,
    scales: np.ndarray,
    factors: np.ndarray,
    interface_weights: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
    total: np.ndarray,
) -> None:
    """Form each top point's interpolation weight, add its own variance, and pass it down to the interface."""
    weight = np.empty(len(total))
    for point in range(len(top.order)):
        last = top.order[point] - 1
        cut = cuts[point]
        gain, leftover = saddle.gain[point], saddle.leftover[point]
        pair, face = np.uint32(top.pairs[point, last]), np.uint32(top.faces[point, last])
        for column in range(len(total)):
            weight[column] = scales[cut, column] * factors[pair, column] * interface_weights[face, column]
            total[column] += leftover * weight[column] ** 2
        for step in range(last + 1):
            pair, face = np.uint32(top.pairs[point, step]), np.uint32(top.faces[point, step])
            one, slope = gain * saddle.ones[pair], leftover * saddle.slopes[pair]
            if one != 0.0 or slope != 0.0:
                for column in range(len(total)):
                    upper[step, face, column] += one * weight[column]
                    lower[step, face, column] += slope * weight[column]
