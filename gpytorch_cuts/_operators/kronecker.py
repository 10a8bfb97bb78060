"""A kernel's matrix on a full grid as K = Q M Q', with M diagonal and Q a Kronecker product of eigenvectors.

The product kernel is the Kronecker product of its base matrices. A term of the additive kernel has a matrix of ones for
each mode outside its cut, so the terms share eigenvectors if the constant is one of every base matrix's. Centring on a
full grid makes it so.
"""

import copy
import math
from abc import abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._contractions.tensors import OuterSums, along_axes, in_grid_order, in_tensor_order
from .._grid.layout import Layout
from .base_matrices import TINY, checked_symmetric, require_finite, require_semidefinite, rounding_scale
from .cut_product import CutProductOperator
from .operator import GridOperator, Parameters, RebasedOperator

_EPSILON = np.finfo(np.float64).eps
#: Centring leaves each entry of a base matrix with at most about this many rounding errors.
_ROUNDINGS = 16


class KroneckerOperator(RebasedOperator):
    """L is Q, and coefficients are in the order of a tensor that has an axis for each mode that varies."""

    def __init__(self, plain: GridOperator) -> None:
        super().__init__(plain)
        self.modes: list[int] = self.layout.family.active.tolist()
        self.shape: list[int] = (self.layout.sizes[self.modes] + 1).tolist()
        require_finite(self.base.numpy())
        values, vectors = np.zeros(self.base.shape[:2]), np.zeros(self.base.shape)
        for modes, matrices in _by_size(self.layout, self.base.numpy()):
            slots = slice(matrices.shape[1])
            values[modes, slots], vectors[modes, slots, slots] = self._diagonalise(checked_symmetric(matrices, modes))
            require_semidefinite(matrices, values[modes, slots], modes)
            values[modes, slots.stop - 1] = values[modes, slots.stop - 1].clip(TINY)
        self._padded = torch.from_numpy(vectors)
        axes = list(zip(self.modes, self.shape, strict=True))
        #: Per axis, those of its base matrix.
        self.eigenvalues = [values[mode, :length].clip(0) for mode, length in axes]
        self.eigenvectors = [torch.from_numpy(vectors[mode, :length, :length]) for mode, length in axes]

    @abstractmethod
    def _diagonalise(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of a batch of base matrices."""

    @abstractmethod
    def spectrum_for(self, eigenvalues: list[np.ndarray]) -> Tensor:
        """N x 1: M's diagonal if the base matrices had these eigenvalues."""

    @abstractmethod
    def _by_variance(self, by_spectrum: Tensor) -> Tensor:
        """A gradient for `spectrum` as one for `variances`."""

    @abstractmethod
    def separated(self, cross: Tensor) -> OuterSums:
        """The `coefficient_columns`, in a form that can be squared. Differentiable in `cross` and `variances`."""

    def with_variances(self, variances: Tensor) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("spectrum", None)
        other.variances = variances
        other.plain = self.plain.with_variances(variances)
        return other

    @cached_property
    def spectrum(self) -> Tensor:
        return self.spectrum_for(self.eigenvalues)

    def rotated(self, cross: Tensor) -> list[Tensor]:
        """Per axis, m x its length: the base kernels between m points and the eigenvectors."""
        pairs = zip(self.modes, self.eigenvectors, strict=True)
        return [cross[:, mode, : len(vectors)] @ vectors for mode, vectors in pairs]

    def to_coefficients(self, values: Tensor) -> Tensor:
        return along_axes([vectors.T for vectors in self.eigenvectors], in_tensor_order(self.layout, values))

    def from_coefficients(self, coefficients: Tensor) -> Tensor:
        return in_grid_order(self.layout, along_axes(self.eigenvectors, coefficients))

    def to_coefficient_weights(self, weights: Tensor) -> Tensor:
        return self.to_coefficients(weights)

    def to_point_weights(self, weights: Tensor) -> Tensor:
        return self.from_coefficients(weights)

    def coefficient_columns(self, cross: Tensor) -> Tensor:
        return self.separated(cross).expanded().T

    def cross_product(self, cross: Tensor, weights: Tensor) -> Tensor:
        # With more weights than the first axis has nodes, the columns are the smaller temporary.
        if weights.shape[1] > self.shape[0]:
            return super().cross_product(cross, weights)
        return self.separated(cross).times(weights)

    def _slopes(self, axis: int) -> Tensor:
        """The derivative of M's diagonal by one axis's eigenvalue: earlier axes x 1 x later axes.

        It is the same for all of them, and the diagonal is proportional to the last, which is never zero.
        """
        spectrum = self.spectrum.view(math.prod(self.shape[:axis]), self.shape[axis], -1)
        return spectrum[:, -1:] / float(self.eigenvalues[axis][-1])

    def coefficient_gradient(self, left: Tensor, right: Tensor) -> Parameters:
        by_rotated = torch.zeros_like(self.base)
        # Columns first, so that the sums over them and over the earlier axes are one.
        first, second = left.T.contiguous(), right.T.contiguous()
        for axis, (mode, length) in enumerate(zip(self.modes, self.shape, strict=True)):
            slopes = self._slopes(axis)
            shape = len(first) * len(slopes), length, slopes.shape[2]
            weighted = first.view(len(first), len(slopes), *shape[1:]) * slopes
            by_rotated[mode, :length, :length] = _paired_sums(weighted.view(shape), second.view(shape))
        return self._gradients(by_rotated, torch.linalg.vecdot(left, right)[:, None])

    def trace_gradient(self, diagonal: Tensor) -> Parameters:
        """The gradients of tr(Q diag(diagonal) Q' K) with Q held constant. No eigenvector is differentiated."""
        by_values = self.base.new_zeros(self.base.shape[:2])
        for axis, (mode, length) in enumerate(zip(self.modes, self.shape, strict=True)):
            slopes = self._slopes(axis)
            by_values[mode, :length] = (diagonal.view(len(slopes), length, -1) * slopes).sum((0, 2))
        return self._gradients(by_values.diag_embed(), diagonal)

    def _gradients(self, by_rotated: Tensor, by_spectrum: Tensor) -> Parameters:
        return self._padded @ by_rotated @ self._padded.mT, self._by_variance(by_spectrum)


class KroneckerProduct(KroneckerOperator):
    """One outer product. The variances are all the same, and the first stands for them."""

    def _diagonalise(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(matrices)

    def spectrum_for(self, eigenvalues: list[np.ndarray]) -> Tensor:
        # Last axis first, so that the largest product has the longest contiguous runs.
        spectrum = self.variances[:1].numpy()
        for values in eigenvalues[::-1]:
            spectrum = np.outer(values, spectrum)
        return torch.from_numpy(spectrum).view(-1, 1)

    def _by_variance(self, by_spectrum: Tensor) -> Tensor:
        for values in self.eigenvalues:
            by_spectrum = torch.from_numpy(values) @ by_spectrum.view(len(values), -1)
        return torch.nn.functional.pad(by_spectrum, (0, len(self.variances) - 1))

    def separated(self, cross: Tensor) -> OuterSums:
        return OuterSums(self.scales(cross), [factor[:, None] for factor in self.rotated(cross)])

    def scales(self, cross: Tensor) -> Tensor:
        """m x 1: the variance times the base kernels of the modes that have a single node."""
        return self.variances[0] * cross[:, np.flatnonzero(self.layout.sizes == 0), 0].prod(1, keepdim=True)


class KroneckerSum(KroneckerOperator):
    """One outer product per cut. Each axis's first eigenvector is the constant."""

    def _diagonalise(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = matrices.shape[1]
        basis = np.linalg.qr(np.ones((size, 1)), "complete")[0]
        values, vectors = np.linalg.eigh(basis[:, 1:].T @ matrices @ basis[:, 1:])
        constant = np.full((len(matrices), size, 1), size**-0.5)
        values = np.column_stack([matrices.sum((1, 2)) / size, values])
        return values, np.concatenate([constant, basis[:, 1:] @ vectors], 2)

    @property
    def _core(self) -> Tensor:
        return self.variances[None, self.layout.plan(_cuts_in_tensor_order)]

    def _terms(self, eigenvalues: list[np.ndarray]) -> OuterSums:
        factors = [np.vstack([len(values) * np.eye(1, len(values)), values]) for values in eigenvalues]
        return OuterSums(self._core, [torch.from_numpy(factor)[None] for factor in factors])

    def spectrum_for(self, eigenvalues: list[np.ndarray]) -> Tensor:
        return self._terms(eigenvalues).expanded().T

    def _by_variance(self, by_spectrum: Tensor) -> Tensor:
        by_core = self._terms(self.eigenvalues).projections(by_spectrum).flatten()
        return by_core[self.layout.plan(_cuts_in_tensor_order).argsort()]

    def separated(self, cross: Tensor) -> OuterSums:
        shares, factors = [], []
        for rotated in self.rotated(cross):
            first = _first(rotated)
            factors.append(torch.stack([first, rotated * (1 - first)], 1))
            # What a base kernel has of the constant moves to the cut without its mode.
            share = torch.diag(rotated.new_tensor([rotated.shape[1] ** 0.5, 1.0])).repeat(len(cross), 1, 1)
            share[:, 1, 0] = rotated[:, 0]
            shares.append(share)
        return OuterSums(OuterSums(self._core.expand(len(cross), -1), shares).expanded(), factors)

    def to_plain_weights(self, weights: Tensor) -> Tensor:
        """The same weights on the n-mode increments. Differentiable."""
        matrices = [vectors.clone() for vectors in self.eigenvectors]
        for matrix in matrices:
            # The sums of the eigenvectors, set exactly, or the large weights of high cuts would leak into low ones.
            matrix[0] = len(matrix) ** 0.5 * _first(matrix[0])
        return in_grid_order(self.layout, along_axes(matrices, weights))


def kronecker_form(operator: GridOperator) -> type[KroneckerOperator] | None:
    """The form in which a cut grid's operator is diagonal, if it has one."""
    if not operator.layout.is_full:
        return None
    if isinstance(operator, CutProductOperator):
        return KroneckerProduct
    return KroneckerSum if _has_constant_eigenvectors(operator) else None


def _has_constant_eigenvectors(operator: GridOperator) -> bool:
    """Whether the rows of each base matrix have one sum, to within rounding."""
    return all(
        (np.ptp(matrices.mean(2), axis=1) <= _ROUNDINGS * _EPSILON * rounding_scale(matrices)).all()
        for _, matrices in _by_size(operator.layout, operator.base.numpy())
    )


def _by_size(layout: Layout, base: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The modes that vary, in groups with the same number of nodes, and their base matrices."""
    groups = {size + 1: np.flatnonzero(layout.sizes == size) for size in set(layout.sizes.tolist()) - {0}}
    return [(modes, base[modes, :count, :count]) for count, modes in groups.items()]


def _paired_sums(left: Tensor, right: Tensor) -> Tensor:
    """n x n: for a x n x b tensors, the sum over a of left @ right'."""
    if left.shape[2] >= left.shape[1]:
        return (left @ right.mT).sum(0)
    return left.mT.flatten(0, 1).T @ right.mT.flatten(0, 1)


def _first(like: Tensor) -> Tensor:
    """1 in the first place of the last dimension, and 0 in the others."""
    result = torch.zeros_like(like)
    result[..., 0] = 1.0
    return result


def _cuts_in_tensor_order(layout: Layout) -> np.ndarray:
    """The numbers of the cuts, as a tensor whose axes say whether each mode is in the cut."""
    return layout.cut_of(layout.tensor_positions[(slice(2),) * layout.family.level].ravel())
