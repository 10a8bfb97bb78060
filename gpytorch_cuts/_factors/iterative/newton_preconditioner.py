"""A close approximation of the covariance that is cheap to solve with, at any noise.

In the Newton basis C = F F' + noise, where F has a column per point and row s is zero outside the box of s. The
columns that many rows share make C hard to iterate on, so they form a *core* that is kept exact. For the rest of C,
each point is conditioned on the others in its box (Vecchia's approximation), which gives a sparse lower-triangular G
with G'G close to that rest's inverse. So P = G^-1 (I + Z Z') G^-T, where Z = G F[:, core]. It is positive definite,
and exact as the noise goes to infinity or to zero.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._contractions.general.increments import over_columns
from ..._contractions.general.loops import add_rows
from ..._operators.general import GeneralOperator
from ..._threads import run_split, thread_count
from ..cholesky import Cholesky, singular
from .boxes import Boxes, build_boxes
from .loops import add_gram, fill_basis, whiten_rows

#: Conditioning a point costs its box's size times the square of its neighbours. This mean is about a millisecond.
_MEAN_COST = 8e6


class _Sparse(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, boxes: Boxes, values: np.ndarray) -> "_Sparse":
        """From an entry per member of a box."""
        kept = np.flatnonzero(values)
        return cls(boxes.owners[kept], boxes.members[kept], values[kept])

    def add_product(self, vectors: Tensor, to: Tensor, transpose: bool = False) -> Tensor:
        """Add this matrix times `vectors` in place to the contiguous `to`."""
        pairs = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        return over_columns(partial(add_rows, *pairs, self.values, vectors.contiguous().view(-1).numpy()), to)


class Preconditioner:
    """P, through vectors of N + `core_size` rows: whitened weights w = G^-T weights, and under them Z'w.

    On the space of such pairs the plain inner product is that of P, and `project` maps onto it. That takes the place of
    Woodbury's formula, whose difference would lose every digit at low noise.
    """

    def __init__(self, operator: GeneralOperator, noise: Tensor, core_size: int) -> None:
        boxes = operator.layout.plan(build_boxes)
        basis = _scaled_basis(operator, boxes)
        in_core = _choose_core(boxes, basis, noise.numpy(), core_size)
        #: The points whose basis functions are in the core.
        self.core = torch.from_numpy(np.flatnonzero(in_core))
        self._length = len(noise)

        whitening, loadings = _whitened(boxes, basis, in_core, noise.numpy())
        self._whitening = _Sparse.of(boxes, whitening)
        self._whitened_noise = _Sparse.of(boxes, whitening * noise.nan_to_num(posinf=0.0).sqrt().numpy()[boxes.members])
        self._rest = _Sparse.of(boxes, loadings * ~in_core[boxes.members])
        on_core = _Sparse.of(boxes, loadings * in_core[boxes.members])
        self._loadings = on_core._replace(columns=(np.cumsum(in_core) - 1)[on_core.columns])

        precision = torch.eye(len(self.core), dtype=torch.float64)
        add_gram(*self._loadings, precision.numpy())
        self._factor = Cholesky(precision, singular(noise))
        pivots = whitening[boxes.starts[:-1]][noise.isfinite().numpy()]
        #: log |P|.
        self.logdet = self._factor.logdet - 2 * float(np.log(pivots).sum())

    def pairs(self, values: Tensor) -> Tensor:
        """The pairs of P^-1 values. Rows of missing points are ignored."""
        whitened = self._whitening.add_product(values, values.new_zeros(self._length + len(self.core), values.shape[1]))
        # At low noise the projection takes off nearly everything, and a second one the rounding of the first.
        return self.project_(self.project_(whitened))

    def weights(self, pairs: Tensor) -> Tensor:
        """G'w."""
        return self._whitening.add_product(pairs, pairs.new_zeros(self._length, pairs.shape[1]), transpose=True)

    def excess(self, pairs: Tensor) -> Tensor:
        """G (F F' + noise - P) G'w, with zeros under it. The core cancels exactly, so no term of it is large."""
        result = -pairs
        result[self._length :] = 0.0
        for half in (self._rest, self._whitened_noise):
            inner = half.add_product(pairs, pairs.new_zeros(self._length, pairs.shape[1]), transpose=True)
            half.add_product(inner, result)
        return result

    def project_(self, vectors: Tensor) -> Tensor:
        """In place: the nearest pairs."""
        below = vectors[self._length :]
        mismatch = self._loadings.add_product(vectors, -below, transpose=True)
        step = self._factor.solve(mismatch)
        below += step
        return self._loadings.add_product(-step, vectors)


def _scaled_basis(operator: GeneralOperator, boxes: Boxes) -> np.ndarray:
    """F, with an entry per member of a box. For the uncentred kernel it leaves out what couples different cuts."""
    blocks = operator.anchored
    assert blocks.root is not None
    lower = torch.nn.functional.pad(blocks.root, (1, 0, 1, 0))
    lower[:, :, 0] = operator.background
    lower[:, 0, 0] = 1.0
    basis = np.empty(len(boxes.members))
    fill_basis(boxes.starts, boxes.modes, boxes.slots, lower.numpy(), basis)
    return basis * blocks.variances.clamp_min(0).sqrt().numpy()[blocks.terms.cuts][boxes.members]


def _choose_core(boxes: Boxes, basis: np.ndarray, noise: np.ndarray, size: int) -> np.ndarray:
    """A mask of the coefficients that their own point leaves most uncertain, as the points above them see it."""
    signal = np.square(basis[boxes.starts[:-1]])
    shares = np.square(basis) / (signal + noise)[boxes.owners]
    shares[boxes.starts[:-1]] = 0.0
    scores = np.bincount(boxes.members, shares) / (1 + signal / noise)
    in_core = np.zeros(len(noise), bool)
    in_core[np.argsort(-scores, kind="stable")[:size]] = True
    return in_core


def _whitened(boxes: Boxes, basis: np.ndarray, in_core: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """G and G F, with an entry per member of a box."""
    starts = boxes.starts
    observed = np.isfinite(noise)
    is_neighbour = (observed & ~in_core)[boxes.members] & observed[boxes.owners]
    is_neighbour[starts[:-1]] = False
    counts = np.add.reduceat(is_neighbour, starts[:-1], dtype=np.int64)
    lengths = np.diff(starts)
    most = int(counts.max())
    while np.mean(np.minimum(counts, most) ** 2.0 * lengths) > _MEAN_COST:
        most = 3 * most // 4
    # A last resort, since it ends the exactness at low noise: keep the neighbours whose basis functions are largest.
    for point in np.flatnonzero(counts > most):
        entries = starts[point] + np.flatnonzero(is_neighbour[starts[point] : starts[point + 1]])
        is_neighbour[entries[np.argsort(-np.abs(basis[entries]))[most:]]] = False
    is_neighbour[starts[:-1]] = observed

    result = np.zeros((2, len(basis)))
    sizes = int(lengths.max()), most + 1
    loop = partial(whiten_rows, starts, boxes.members, basis, is_neighbour, in_core, noise, *sizes, *result)
    parts = thread_count(len(basis))
    run_split(lambda part, *_: loop(part, parts), 0, parts, parts)
    return result
