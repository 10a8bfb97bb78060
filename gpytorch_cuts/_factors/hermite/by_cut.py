"""A preconditioner for the correlations that noise makes among the equations of one cut, which are the strongest."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._contractions.autograd import slices
from ..._contractions.cross import BLOCK_ENTRIES
from ..._memory import memory_limit
from ..._operators.hermite.equations import Equations

#: Bytes per entry of the blocks, with the sparse matrix that they are made from.
_BYTES_PER_ENTRY = 40.0
#: Added to the unit diagonal. A preconditioner need not be exact, but it must have a factor.
_RIDGE = 1e-10


class CutBlocks:
    """The inverse Cholesky factor of each cut's own covariance, for equations that were scaled to a variance of 1.

    Where the blocks would not fit in memory there are none, and the iteration takes more steps.

    Args:
        variances, scales: for each of the grid's equations, its variance without noise and its factor.
        noise: one variance per number.
    """

    def __init__(self, equations: Equations, variances: Tensor, scales: Tensor, noise: Tensor) -> None:
        structure = equations.structure
        kept = np.flatnonzero(structure.is_kept)
        cuts = structure.terms_in(structure.layout.family.raised())[kept]
        sizes = np.bincount(cuts)[cuts]
        self._groups: list[tuple[Tensor, Tensor]] = []
        self.logdet = 0.0
        if _BYTES_PER_ENTRY * sizes.sum() > memory_limit() / 2:
            return
        roots = equations.columns(kept) @ scipy.sparse.diags_array(noise.numpy()[kept] ** 0.5)
        roots = scipy.sparse.diags_array(scales.numpy()) @ roots
        order = np.argsort(cuts, kind="stable")
        for size in np.unique(sizes):
            members = kept[order][sizes[order] == size].reshape(-1, size)
            for part in slices(len(members), BLOCK_ENTRIES // size**2):
                rows = torch.from_numpy(members[part])
                blocks = _products(roots, members[part]) + ((variances * scales**2)[rows] + _RIDGE).diag_embed()
                factors = torch.linalg.cholesky(blocks)
                self.logdet += 2 * float(factors.diagonal(dim1=1, dim2=2).log().sum())
                self._groups.append(
                    (rows, torch.linalg.solve_triangular(factors, torch.eye(size).double(), upper=False))
                )

    def times(self, vectors: Tensor, transpose: bool) -> Tensor:
        result = vectors.clone()
        for rows, inverses in self._groups:
            result[rows] = (inverses.mT if transpose else inverses) @ vectors[rows]
        return result


def _products(matrix: scipy.sparse.csr_array, members: np.ndarray) -> Tensor:
    """Count x size x size: the products among each set of rows. A set is made dense in the columns that it uses."""
    count, size = members.shape
    entries = matrix[members.ravel()].tocoo()
    owners = entries.row.astype(np.int64) // size
    keys, places = np.unique(owners * matrix.shape[1] + entries.col, return_inverse=True)
    places -= np.searchsorted(keys, np.arange(count) * matrix.shape[1])[owners]
    dense = torch.zeros(count, size, places.max(initial=0) + 1, dtype=torch.float64)
    dense.numpy()[owners, entries.row % size, places] = entries.data
    return dense @ dense.mT
