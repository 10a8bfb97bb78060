"""The rule that picks the form of a kernel's matrix on a grid."""

from torch import Tensor

from .._grid.sparse_layout import AnyLayout
from .cut_matrix import AdditiveMatrix
from .general.matrix import AnchoredMatrix, GeneralProductMatrix, UncentredMatrix
from .matrix import GridMatrix, Kind
from .product_matrix import ProductMatrix

_GENERAL: dict[Kind, type[GridMatrix]] = {
    "additive": UncentredMatrix,
    "anchored": AnchoredMatrix,
    "product": GeneralProductMatrix,
}


def grid_matrix(kind: Kind, layout: AnyLayout, base: Tensor, variances: Tensor) -> GridMatrix:
    if not layout.is_cut_grid:
        return _GENERAL[kind](layout, base, variances)
    return (ProductMatrix if kind == "product" else AdditiveMatrix)(layout, base, variances)
