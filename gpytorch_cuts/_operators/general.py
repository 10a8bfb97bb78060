"""The three kinds of kernel matrix on a general grid. Each is L M L', where M has one block per cut."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from .._contractions.autograd import in_pieces, linear, plain_tensors, slices
from .._contractions.cross import BLOCK_ENTRIES, column_blocks
from .._contractions.cut_sums import products_outside, sums_over_supercuts, term_sum
from .._contractions.general.increments import IncrementMap, build_resets, writable_copy
from .._contractions.general.terms import TermMatrix, Terms, little_terms, lower_root, own_terms
from .._contractions.product import base_gradient
from .._contractions.series import LEAST_COMPILED, Series, over_backgrounds
from .._grid.sparse_layout import SparseLayout
from .._memory import require_memory
from .operator import GridOperator, Parameters

#: A base matrix within this share of a positive semi-definite one differs from it by rounding alone.
_ROUNDING = 1e-13
#: Per entry of a dense matrix: three of them are alive at once during a gradient.
_DENSE_BYTES = 24.0


class _Children(NamedTuple):
    """The points of one order. Each displaces one more node than its parent."""

    parents: Tensor  # numbered within their order
    nodes: Tensor  # the mode times the width, plus the slot


@plain_tensors()
def _build_children(layout: SparseLayout) -> list[_Children]:
    children = []
    for order in range(1, layout.family.level + 1):
        modes, slots = layout.points(order)
        parents = layout.position(modes[:, :-1], slots[:, :-1]) - layout.offsets[layout.family.starts[order - 1]]
        nodes = modes[:, -1].astype(np.int64) * layout.width + slots[:, -1]
        children.append(_Children(torch.from_numpy(parents), torch.from_numpy(nodes)))
    return children


class GeneralOperator(GridOperator):
    """L adds up the increments under each point, each times the `background` of the modes that it resets."""

    layout: SparseLayout

    @property
    def background(self) -> Tensor:
        """D x width, with 1 at the reference. It has no gradient."""
        return torch.ones(self.base.shape[:2], dtype=torch.float64)

    @abstractmethod
    def cut_scales(self, at_reference: Tensor) -> Tensor:
        """cuts x m: each cut's factor in `coefficient_columns`, from the base kernels against the reference (D x m)."""

    @cached_property
    @plain_tensors()
    def increment_map(self) -> IncrementMap:
        return IncrementMap(self.layout, self.background)

    @cached_property
    @plain_tensors()
    def mode_matrices(self) -> Tensor:
        """D x width x width: the base matrices among increments."""
        if not self.base.isfinite().all():
            raise NanError("The base matrices hold NaN or infinity. Check the hyperparameters.")
        matrices = self.base.to("cpu", torch.float64, copy=True)
        for side in (matrices, matrices.mT):
            side[:, 1:] -= self.background[:, 1:, None] * side[:, :1]
        return matrices

    @cached_property
    @plain_tensors()
    def anchored(self) -> TermMatrix:
        """The blocks of M among each cut's own points. Only the uncentred kernel has more."""
        matrices = self.mode_matrices[:, 1:, 1:]
        return TermMatrix(self.layout.plan(own_terms), matrices, self._plain_variances, lower_root(matrices))

    @property
    def _plain_variances(self) -> Tensor:
        return self.variances.detach().to("cpu", torch.float64)

    def to_coefficients(self, values: Tensor) -> Tensor:
        return self.increment_map.apply(values, inverse=True)

    def from_coefficients(self, coefficients: Tensor) -> Tensor:
        return linear(self.increment_map.apply, partial(self.increment_map.apply, transpose=True), coefficients)

    def to_coefficient_weights(self, weights: Tensor) -> Tensor:
        return linear(partial(self.increment_map.apply, transpose=True), self.increment_map.apply, weights)

    def to_point_weights(self, weights: Tensor) -> Tensor:
        return self.increment_map.apply(weights, transpose=True, inverse=True)

    def increment_product(self, weights: Tensor) -> Tensor:
        """M weights. They come from `writable_copy`, and may be overwritten."""
        return self.anchored.multiply(weights)

    @torch.no_grad()
    def multiply(self, vectors: Tensor) -> Tensor:
        weights = self.increment_map.apply(vectors.to("cpu", torch.float64), transpose=True)
        return self.increment_map.apply_(self.increment_product(weights)).to(vectors)

    @torch.no_grad()
    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        return self.coefficient_gradient(*(self.increment_map.apply(side, transpose=True) for side in (left, right)))

    @torch.no_grad()
    def coefficient_gradient(self, left: Tensor, right: Tensor) -> Parameters:
        if left.shape != right.shape or len(left) != self.layout.num_points:
            raise ValueError(
                f"left and right must both have {self.layout.num_points:,} rows and one shape; "
                f"got {tuple(left.shape)} and {tuple(right.shape)}."
            )
        by_matrix, by_variance = self._mode_gradient(writable_copy(left), writable_copy(right))
        return base_gradient(by_matrix, self.background).to(right), by_variance.to(right)

    def _mode_gradient(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """`coefficient_gradient`, for `mode_matrices` in place of `base`."""
        by_matrix, by_variance = self.anchored.gradient(left, right)
        return _with_reference(by_matrix), by_variance

    def dense(self, positions: Tensor) -> Tensor:
        require_memory(
            _DENSE_BYTES * self.size**2, f"A dense matrix of {self.size:,} points", 'Use solver="iterative".'
        )
        matrix = self._both_sides(self._dense_increments(), transpose=False)
        return matrix if len(positions) == self.size else matrix[positions][:, positions]

    def _both_sides(self, symmetric: Tensor, transpose: bool) -> Tensor:
        """L symmetric L', or with `transpose` L' symmetric L. The argument is overwritten."""
        apply_ = self.increment_map.apply_
        return apply_(apply_(symmetric, transpose).T.contiguous(), transpose)

    def _dense_increments(self) -> Tensor:
        """M, N x N."""
        return self.anchored.add_to(self._dense_zeros())

    def _dense_zeros(self) -> Tensor:
        return torch.zeros(self.layout.num_points, self.layout.num_points, dtype=torch.float64)

    def dense_gradient(self, positions: Tensor, adjoint: Tensor) -> Parameters:
        if len(positions) < self.size:
            adjoint = self._dense_zeros().index_put_((positions[:, None], positions), adjoint)
        by_matrix, by_variance = self._dense_mode_gradient(self._both_sides(adjoint.contiguous(), transpose=True))
        return base_gradient(by_matrix, self.background), by_variance

    def _dense_mode_gradient(self, adjoint: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of sum(adjoint * M), for `mode_matrices` and the variances."""
        by_matrix, by_variance = self.anchored.dense_gradient(adjoint)
        return _with_reference(by_matrix), by_variance

    def coefficient_columns(self, cross: Tensor) -> Tensor:
        by_mode = cross.permute(1, 2, 0)
        steps = by_mode - self.background.to(cross)[..., None] * by_mode[:, :1]
        return self._outer_columns(self.cut_scales(by_mode[:, 0]), steps)

    def _outer_columns(self, scales: Tensor, factors: Tensor) -> Tensor:
        """N x m: for each point, scales[its cut] times the product of factors[mode, slot] over its displaced modes."""
        table = factors.flatten(0, 1).contiguous()
        blocks = [table.new_ones(1, table.shape[1])]
        for parents, nodes in self.layout.plan(_build_children):
            blocks.append(blocks[-1][parents] * table[nodes])
        return torch.cat(blocks) * scales[self.layout.plan(own_terms).cuts]

    def _values(self, factors: Tensor) -> Tensor:
        """N x m: the kernel at each point, from its base kernels there (m x D x width)."""
        return self.from_coefficients(self.coefficient_columns(factors))

    def _combine(self, factors: Tensor) -> Tensor:
        """The kernel from D x m values of its base kernels."""
        return term_sum(self.layout.family, self.variances[:, None], factors)

    def diagonal(self) -> Tensor:
        return self._values(self.base.diagonal(dim1=1, dim2=2)[None])[:, 0]

    def _slots(self, positions: Tensor) -> Tensor:
        """len(positions) x D."""
        modes, slots = map(torch.from_numpy, self.layout.displacements(positions.numpy()))
        return slots.new_zeros(len(slots), self.layout.num_modes).scatter_add_(1, modes, slots)

    def _checked(self, positions: Tensor) -> Tensor:
        count = self.layout.num_points
        outside = positions[(positions < -count) | (positions >= count)]
        if len(outside):
            raise IndexError(f"Position {int(outside[0])} is outside a grid of {count:,} points.")
        return positions.cpu() % count

    def columns(self, positions: Tensor) -> Tensor:
        slots = self._slots(self._checked(positions))
        modes = torch.arange(self.layout.num_modes)

        def piece(block: slice, base: Tensor, variances: Tensor) -> Tensor:
            return type(self)(self.layout, base, variances)._values(base.mT[modes, slots[block]])

        blocks = column_blocks(self.layout.num_points, len(slots))
        return in_pieces(piece, blocks, 1, (self.base, self.variances))

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        rows, columns = self._checked(rows), self._checked(columns)
        layout = self.layout
        depth = max(len(self.layout.family), self.layout.num_modes)
        # Whole columns are worth it if they take less work than the entries one by one.
        affordable = min(len(rows) * depth, max(BLOCK_ENTRIES, 2 * len(rows))) // layout.num_points
        if affordable and torch.equal(rows, columns):
            return self.diagonal()[rows]
        for base, along, across in ((self.base, rows, columns), (self.base.mT, columns, rows)):
            distinct, places = across.unique(return_inverse=True)
            if 0 < len(distinct) <= affordable:
                return type(self)(layout, base, self.variances).columns(distinct)[along, places]

        def piece(span: slice, base: Tensor, variances: Tensor) -> Tensor:
            factors = base[torch.arange(layout.num_modes), self._slots(rows[span]), self._slots(columns[span])]
            return type(self)(layout, base, variances)._combine(factors.T)

        return in_pieces(piece, slices(len(rows), BLOCK_ENTRIES // depth), 0, (self.base, self.variances))


class GeneralSumOperator(GeneralOperator):
    """An additive kernel: each cut's term depends on that cut's modes alone."""

    @property
    @abstractmethod
    def terms(self) -> Terms:
        """The points of each cut's block."""

    @abstractmethod
    def series_basis(self, cross: Tensor) -> Tensor:
        """The basis of `series` at m points."""

    def series(self, weights: Tensor) -> tuple[SparseLayout, Tensor]:
        """The layout and the coefficients of the `Series` that is `cross_product` for one column of weights."""
        return self.terms.layout, self.variances[self.terms.cuts] * weights[self.terms.sites]


class GeneralAnchoredOperator(GeneralSumOperator):
    """Increments of different cuts are independent."""

    has_newton_form = True

    @property
    def terms(self) -> Terms:
        return self.layout.plan(own_terms)

    def series_basis(self, cross: Tensor) -> Tensor:
        return cross

    def cut_scales(self, at_reference: Tensor) -> Tensor:
        return self.variances[:, None]


class GeneralProductOperator(GeneralOperator):
    """The same holds here, with each mode's kernel against the reference as its background."""

    has_newton_form = True

    @property
    def background(self) -> Tensor:
        return self.base[:, 0].detach().to("cpu", torch.float64)

    def cut_scales(self, at_reference: Tensor) -> Tensor:
        return self.variances[:, None] * products_outside(self.layout, at_reference)

    def cross_product(self, cross: Tensor, weights: Tensor) -> Tensor:
        if weights.shape[1] > 1 or torch.is_grad_enabled() or len(cross) * self.size <= LEAST_COMPILED:
            return super().cross_product(cross, weights)
        steps = torch.cat([cross[..., :1], (cross - self.background * cross[..., :1])[..., 1:]], -1)
        basis, backgrounds = over_backgrounds(steps, has_background=True)
        coefficients = self.variances[self.layout.plan(own_terms).cuts] * weights[:, 0]
        return (backgrounds * Series(self.layout, coefficients).at(basis))[:, None]

    def _values(self, factors: Tensor) -> Tensor:
        by_mode = factors.permute(1, 2, 0)
        return self._outer_columns(self.variances.mean() * products_outside(self.layout, by_mode[:, 0]), by_mode)

    def _combine(self, factors: Tensor) -> Tensor:
        return self.variances.mean() * factors.prod(0)

    def _mode_gradient(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        by_matrix, by_variance = super()._mode_gradient(left, right)
        points, feet, _ = self.layout.plan(build_resets)
        for one, other, entries in ((left, right, by_matrix[:, :, 0]), (right, left, by_matrix[:, 0])):
            product = self.increment_product(other.clone())
            pieces = column_blocks(left.shape[1], len(points))
            pairs = [torch.linalg.vecdot(one[points[piece]], product[feet[piece]]) for piece in pieces]
            entries += self._by_node(torch.cat(pairs))
        return by_matrix, by_variance

    def _dense_mode_gradient(self, adjoint: Tensor) -> tuple[Tensor, Tensor]:
        by_matrix, by_variance = super()._dense_mode_gradient(adjoint)
        points, feet, _ = self.layout.plan(build_resets)
        by_matrix[:, 0] = by_matrix[:, :, 0] = self._by_node(self.increment_product(adjoint)[feet, points])
        return by_matrix, by_variance

    def _by_node(self, pairs: Tensor) -> Tensor:
        """D x width: sums over the pairs of a point and its foot, which the first row of a mode's matrix couples."""
        nodes = torch.from_numpy(self.layout.plan(build_resets).nodes)
        return pairs.new_zeros(self.base.shape[:2].numel()).index_add_(0, nodes, pairs).view(self.base.shape[:2])


class GeneralAdditiveOperator(GeneralSumOperator):
    """The additive kernel for any base matrices. A cut's block covers its subsets too, so the blocks overlap."""

    @property
    def terms(self) -> Terms:
        return self.layout.plan(little_terms)

    def series_basis(self, cross: Tensor) -> Tensor:
        first = cross[..., :1]
        return torch.cat([torch.zeros_like(first), first, cross[..., 1:] - first], -1)

    def cut_scales(self, at_reference: Tensor) -> Tensor:
        return sums_over_supercuts(self.layout.family, self.variances[:, None], at_reference)

    @property
    def _plain_variances(self) -> Tensor:
        """Those of each cut's own points, to which the larger cuts add."""
        return self.cut_scales(self.base[:, 0, :1]).detach()[:, 0].to("cpu", torch.float64)

    @cached_property
    @plain_tensors()
    def _blocks(self) -> TermMatrix:
        matrices = self.mode_matrices
        root = lower_root(matrices)
        size = torch.linalg.matrix_norm(self.base.to(matrices))
        is_kernel = (torch.linalg.matrix_norm(root @ root.mT - matrices) <= _ROUNDING * size).all()
        variances = self.variances.detach().to(matrices)
        return TermMatrix(self.terms, matrices, variances, root if is_kernel else None)

    @property
    def _sites(self) -> Tensor:
        return torch.from_numpy(self.terms.sites)

    def increment_product(self, weights: Tensor) -> Tensor:
        product = torch.zeros_like(weights)
        for block in column_blocks(len(self._sites), weights.shape[1]):
            spread = weights[:, block].index_select(0, self._sites)
            product[:, block].index_add_(0, self._sites, self._blocks.multiply(spread))
        return product

    def _mode_gradient(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        by_matrix = torch.zeros_like(self.mode_matrices)
        by_variance = left.new_zeros(len(self.variances))
        for block in column_blocks(len(self._sites), left.shape[1]):
            parts = self._blocks.gradient(*(side[:, block].index_select(0, self._sites) for side in (left, right)))
            by_matrix += parts[0]
            by_variance += parts[1]
        return by_matrix, by_variance

    def _dense_increments(self) -> Tensor:
        return self._blocks.add_to(self._dense_zeros())

    def _dense_mode_gradient(self, adjoint: Tensor) -> tuple[Tensor, Tensor]:
        return self._blocks.dense_gradient(adjoint)


def _with_reference(matrices: Tensor) -> Tensor:
    return torch.nn.functional.pad(matrices, (1, 0, 1, 0))
