"""The whitening for a sum of Kronecker products on a complete grid with one noise. It costs next to nothing.

Each axis takes the eigenvectors of the terms' weighted sum. The whole matrix is nearly diagonal in their Kronecker
product, and is scaled by that diagonal.
"""

import functools
import math

import torch
from torch import Tensor

from ..._contractions.tensors import along_axes
from ..._operators.operator import Operator
from ..._operators.sum import SumOperator
from ..._operators.tensor import TensorOperator
from ..minres import rademacher
from ..observed import Observed
from .whitening import Whitening


class EigenWhitening(Whitening):
    """`matrices` has one for each term and axis, whose Kronecker products add up to the operator."""

    def __init__(self, operator: SumOperator, noise: Tensor, matrices: list[list[Tensor]]) -> None:
        self.observed = Observed(operator, noise)
        self._noise = float(noise[0])
        traces = [math.prod(matrix.trace() for matrix in term) for term in matrices]
        sums = [
            sum(matrix * (trace / matrix.trace().clamp_min(1e-300)) for matrix, trace in zip(axis, traces, strict=True))
            for axis in zip(*matrices, strict=True)
        ]
        self._vectors = [torch.linalg.eigh(total)[1] for total in sums]
        self._terms = [[q.T @ matrix @ q for q, matrix in zip(self._vectors, term, strict=True)] for term in matrices]
        spectra = (functools.reduce(torch.kron, [one.diagonal().clamp_min(0) for one in term]) for term in self._terms)
        diagonal = sum(spectra, noise)
        self._scales = diagonal.rsqrt()[:, None]
        self.logdet = float(diagonal.log().sum())
        self.description = f"{operator.sites.grid}, {operator.summary}, preconditioned by its axes' eigenvectors"

    @classmethod
    def of(cls, operator: Operator, noise: Tensor) -> "EigenWhitening | None":
        """If it applies."""
        if not isinstance(operator, SumOperator) or noise.min() < noise.max():
            return None
        matrices = [term.axis_matrices() if isinstance(term, TensorOperator) else [] for term in operator.terms]
        if not all(matrices):
            return None
        return cls(operator, noise, [[operator.scale * first, *others] for first, *others in matrices])

    def whiten(self, values: Tensor) -> Tensor:
        return along_axes([vectors.T for vectors in self._vectors], values).mul_(self._scales)

    def point_weights(self, vectors: Tensor) -> Tensor:
        return along_axes(self._vectors, vectors * self._scales)

    def multiply(self, vectors: Tensor) -> Tensor:
        scaled = vectors * self._scales
        total = scaled * self._noise
        for term in self._terms:
            total += along_axes(term, scaled)
        return total.mul_(self._scales)

    def probes(self, count: int) -> Tensor:
        return rademacher(len(self._scales), count)
