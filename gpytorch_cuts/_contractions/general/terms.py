"""A block-diagonal matrix with one block per cut: the Kronecker product of its modes' matrices, chopped to its points.

Chopping keeps the product of a lower-triangular Kronecker product with an upper-triangular one, and each of those is
one pass per axis along the block's lines. So a product costs O(n * level * N) once the matrices are split that way.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._grid.layout import subsets
from ..._grid.sparse_layout import SparseLayout, layout_of_points
from ..._memory import require_memory
from ..cut_sums import sums_over_subcuts
from ..lines import build_lines, cut_modes, point_slots
from .increments import over_columns
from .loops import add_block_gradients, add_blocks, add_line_products, transform_lines

#: Bytes per point and axis while the tables of a layout are built.
_TABLE_BYTES = 100.0


class Terms:
    """The blocks' points, as the cuts of a layout. Slot j in a mode of the cut is row j - 1 of that mode's matrix.

    Attributes:
        sites: for each point of `layout`, the grid's increment that it stands for.
    """

    def __init__(self, layout: SparseLayout, sites: np.ndarray) -> None:
        self.layout = layout
        self.sites = sites
        self.cuts = layout.cut_of(np.arange(layout.num_points))
        firsts, starts, members = layout.plan(build_lines)
        self.members = members.astype(np.int64)
        # A line's first point lies in another cut.
        lengths = np.diff(starts) - 1
        starts = starts[:-1] + 1
        modes = np.repeat(np.arange(layout.num_modes), np.diff(firsts))
        cuts = self.cuts[self.members[starts]]
        axes = (layout.plan(cut_modes)[cuts] == modes[:, None]).argmax(1)
        in_memory_order = np.argsort(self.members[starts])
        table = np.column_stack([starts, lengths, modes, cuts])[in_memory_order]
        #: For each axis, the lines along that axis of every cut.
        self.lines = [table[axes[in_memory_order] == axis] for axis in range(layout.family.level)]

    @property
    def blocks(self) -> tuple[np.ndarray, ...]:
        layout = self.layout
        return layout.offsets, layout.family.orders, layout.plan(cut_modes), layout.plan(point_slots), self.sites

    def sweep_(self, factors: Sequence[np.ndarray], axes: range, vectors: Tensor, transpose: bool) -> Tensor:
        """Multiply in place along each of `axes` by lower-triangular `factors[axis]` (D x n x n)."""
        for axis in axes:
            over_columns(partial(transform_lines, self.lines[axis], self.members, factors[axis], transpose), vectors)
        return vectors


def own_terms(layout: SparseLayout) -> Terms:
    """For kernels whose terms vanish at the reference: a cut's block holds the cut's own points."""
    return Terms(layout, np.arange(layout.num_points))


def little_terms(layout: SparseLayout) -> Terms:
    """For any additive kernel: a cut's block holds the points of all its subsets too, so slots count from 1."""
    family = layout.family
    counts = np.diff(layout.offsets)
    ones = torch.ones(layout.num_modes, dtype=torch.float64)
    total = float(sums_over_subcuts(family, torch.from_numpy(counts).double(), ones).sum())
    require_memory(
        _TABLE_BYTES * total * family.level,
        f"The uncentred kernel on this grid, whose terms have {total:,.0f} points in all,",
        "Use center=True, whose terms have only the grid's own points.",
    )
    slots_of = layout.plan(point_slots)
    points = []
    sources = []
    for order in range(family.level + 1):
        modes = family.modes(order)
        parts = []
        for kept in subsets(order):
            faces = family.find(modes[:, list(kept)])
            owners = np.repeat(np.arange(len(faces)), counts[faces])
            sites = np.arange(len(owners)) + (layout.offsets[faces + 1] - np.cumsum(counts[faces]))[owners]
            slots = np.ones((len(sites), order), np.int32)
            slots[:, list(kept)] += slots_of[sites, : len(kept)]
            parts.append((modes[owners], slots, sites))
        own_modes, own_slots, own_sites = map(np.concatenate, zip(*parts, strict=True))
        points.append((own_modes, own_slots))
        sources.append(own_sites)
    joint = layout_of_points(layout.num_modes, points)
    assert not joint.is_cut_grid
    sites = np.empty(joint.num_points, np.int64)
    for table, own_sites in zip(points, sources, strict=True):
        sites[joint.position(*table)] = own_sites
    return Terms(joint, sites)


def lower_root(matrices: Tensor) -> Tensor:
    """Lower-triangular F with F F' the nearest positive semi-definite matrices.

    A smooth kernel's matrix on many nodes is singular to rounding, where Cholesky's method breaks down.
    """
    eigenvalues, vectors = torch.linalg.eigh(matrices)
    upper = torch.linalg.qr((vectors * eigenvalues.clamp_min(0).sqrt()[:, None]).mT, mode="r").R
    return (upper * torch.where(upper.diagonal(dim1=1, dim2=2) < 0, -1.0, 1.0)[..., None]).mT.contiguous()


class _Split(NamedTuple):
    """left right', both lower triangular."""

    left: np.ndarray
    right: np.ndarray


class TermMatrix:
    """The blocks of `terms` for D x n x n `matrices`, each times its cut's variance. Vectors may be overwritten.

    Args:
        root: the matrices' `lower_root`, if they have one. Without it each is split into its two triangles, which
            suits any matrix but takes 2^level times as long.
    """

    def __init__(self, terms: Terms, matrices: Tensor, variances: Tensor, root: Tensor | None) -> None:
        self.terms = terms
        self.root = root
        self.variances = variances
        self._matrices = (matrices if root is None else root @ root.mT).contiguous().numpy()
        self._variances = variances.contiguous().numpy()
        self._axes = range(terms.layout.family.level)
        if root is None:
            identity = np.tile(np.eye(matrices.shape[-1]), (len(matrices), 1, 1))
            upper = np.ascontiguousarray(np.triu(self._matrices, 1).transpose(0, 2, 1))
            self._splits = [_Split(np.tril(self._matrices), identity), _Split(identity, upper)]
        else:
            self._splits = [_Split(root.numpy(), root.numpy())]
        # A cut is met once for each choice along the axes that it lacks.
        self._shares = float(len(self._splits)) ** (terms.layout.family.orders - len(self._axes))

    def _choices(self) -> Iterator[tuple[list[np.ndarray], list[np.ndarray]]]:
        for splits in itertools.product(self._splits, repeat=len(self._axes)):
            yield [split.left for split in splits], [split.right for split in splits]

    @cached_property
    def _scales(self) -> Tensor:
        return torch.from_numpy((self._variances * self._shares)[self.terms.cuts, None])

    def multiply(self, vectors: Tensor) -> Tensor:
        total = None
        for left, right in self._choices():
            part = self.terms.sweep_(right, self._axes, vectors if len(self._splits) == 1 else vectors.clone(), True)
            part = self.terms.sweep_(left, self._axes, part.mul_(self._scales), False)
            total = part if total is None else total.add_(part)
        assert total is not None
        return total

    def gradient(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of sum(left * (M right)) with respect to the matrices and the variances.

        A mode's gradient pairs vectors that are swept along every axis but its own. The factors are not differentiated,
        as they may be singular.
        """
        terms = self.terms
        by_matrix = np.zeros_like(self._matrices)
        by_point = left.new_zeros(len(left))
        scales = self._variances * self._shares / len(self._splits)

        def visit(factors: Sequence[list[np.ndarray]], axes: range, sides: list[Tensor]) -> None:
            """`sides` are swept along all axes but these."""
            if len(axes) == 1:
                add_line_products(terms.lines[axes[0]], terms.members, scales, *map(Tensor.numpy, sides), by_matrix)
                return
            first, second = axes[: len(axes) // 2], axes[len(axes) // 2 :]
            pairs = list(zip(factors, sides, strict=True))
            visit(factors, first, [terms.sweep_(own, second, side.clone(), True) for own, side in pairs])
            visit(factors, second, [terms.sweep_(own, first, side, True) for own, side in pairs])

        for factors in self._choices():
            sides = [left.clone(), right.clone()]
            visit(factors, self._axes, sides)
            # The visit has left them swept along all axes but the last.
            swept = (terms.sweep_(own, self._axes[-1:], side, True) for own, side in zip(factors, sides, strict=True))
            by_point += torch.linalg.vecdot(*swept)
        by_variance = np.bincount(terms.cuts, by_point.numpy()) * self._shares
        return torch.from_numpy(by_matrix), torch.from_numpy(by_variance)

    def add_to(self, dense: Tensor) -> Tensor:
        """Add the blocks to an N x N matrix over the grid's increments."""
        add_blocks(*self.terms.blocks, self._matrices, self._variances, dense.numpy())
        return dense

    def dense_gradient(self, adjoint: Tensor) -> tuple[Tensor, Tensor]:
        """The adjoint of `add_to`."""
        gradients = np.zeros_like(self._matrices), np.zeros_like(self._variances)
        add_block_gradients(*self.terms.blocks, self._matrices, self._variances, adjoint.numpy(), *gradients)
        return torch.from_numpy(gradients[0]), torch.from_numpy(gradients[1])
