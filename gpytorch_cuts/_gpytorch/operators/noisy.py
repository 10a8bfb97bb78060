"""Kernel plus noise, with the structured solver behind the public solves."""

from typing import Any

import torch
from linear_operator.operators import (
    AddedDiagLinearOperator,
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    LinearOperator,
)
from torch import Tensor

from ..._factors.system import System, factorise
from ..._hooks import require_hooks
from .base import map_members
from .functions import InverseQuadratic, LogDeterminant, Solve

require_hooks(AddedDiagLinearOperator, "_solve", "_solve_preconditioner", "_sum_batch", "_getitem")


class NoisyCutsOperator(AddedDiagLinearOperator):
    """What a `CutsLinearOperator` plus a diagonal gives. Its solves ignore the global CG and Cholesky settings."""

    def system(self, index: tuple[int, ...] = ()) -> System:
        """The factorisation of one member of the batch."""
        return self._arguments(index)[0]

    def _arguments(self, index: tuple[int, ...]) -> tuple[Any, ...]:
        kernel = self._linear_op
        noise = self._diag_tensor._diagonal()[index].to("cpu", torch.float64)
        operator = kernel._member(index)
        return factorise(operator, noise, kernel._solver, self.batch_shape.numel()), noise, *operator.parameters

    def _per_member(self, function: Any, rhs: Tensor) -> Tensor:
        if rhs.shape[-2] != self.shape[-1]:
            raise RuntimeError(
                f"Expected a right-hand side with {self.shape[-1]:,} rows; got shape {tuple(rhs.shape)}."
            )

        def member(index: tuple[int, ...], columns: Tensor) -> Tensor:
            system, *tensors = self._arguments(index)
            return function.apply(system, columns.to("cpu", torch.float64), *tensors)

        return map_members(member, self.batch_shape, rhs).to(rhs.device, torch.promote_types(self.dtype, rhs.dtype))

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        is_vector = right_tensor.dim() == 1
        solution = self._per_member(Solve, right_tensor[:, None] if is_vector else right_tensor)
        solution = solution if left_tensor is None else left_tensor @ solution
        return solution[..., 0] if is_vector else solution

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        return super()._solve(rhs, preconditioner, num_tridiag) if num_tridiag else self.solve(rhs)

    def _solve_preconditioner(self) -> None:
        return None

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        terms = self._per_member(InverseQuadratic, inv_quad_rhs[:, None] if inv_quad_rhs.dim() == 1 else inv_quad_rhs)
        return terms.sum(-1) if reduce_inv_quad else terms

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        if inv_quad_rhs is None and not logdet:
            raise RuntimeError("Either inv_quad_rhs or logdet must be given.")

        def member(index: tuple[int, ...]) -> Tensor:
            system, *tensors = self._arguments(index)
            return LogDeterminant.apply(system, not isinstance(self._diag_tensor, ConstantDiagLinearOperator), *tensors)

        nothing = torch.zeros((), dtype=self.dtype, device=self.device)
        quadratic = nothing.new_empty(0) if inv_quad_rhs is None else self.inv_quad(inv_quad_rhs, reduce_inv_quad)
        return quadratic, map_members(member, self.batch_shape).to(nothing) if logdet else nothing

    def subset(self, kept: Tensor) -> "NoisyCutsOperator":
        """The rows and columns where the mask is true."""
        noise = self._diag_tensor
        if isinstance(noise, ConstantDiagLinearOperator):
            noise = ConstantDiagLinearOperator(noise.diag_values, int(kept.sum()))
        else:
            noise = DiagLinearOperator(noise._diagonal()[..., kept])
        return NoisyCutsOperator(self._linear_op._subset(kept), noise)

    @property
    def dtype(self) -> torch.dtype:
        return self._linear_op.dtype

    # The stock methods below would build this class around an operator that is not ours, or drop it needlessly.

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return super().__add__(other)
        return (self._linear_op + other) + self._diag_tensor

    def _sum_batch(self, dim: int) -> LinearOperator:
        return AddedDiagLinearOperator(self._linear_op._sum_batch(dim), self._diag_tensor._sum_batch(dim))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if not all(isinstance(index, slice) and index == slice(None) for index in (row_index, col_index)):
            return super()._getitem(row_index, col_index, *batch_indices)
        return NoisyCutsOperator(*(part._getitem(row_index, col_index, *batch_indices) for part in self.linear_ops))
