"""The rule that picks the form of a kernel's matrix on a grid."""

from torch import Tensor

from .._grid.sparse_layout import AnyLayout
from .cut_matrix import AdditiveMatrix
from .matrix import GridMatrix, Kind


def grid_matrix(kind: Kind, layout: AnyLayout, base: Tensor, variances: Tensor) -> GridMatrix:
    return AdditiveMatrix(layout, base, variances)
