"""The operator of each kind of kernel on each kind of grid. Any of these functions is an `OperatorMaker`."""

from collections.abc import Callable

from torch import Tensor

from .._grid.sparse_layout import AnyLayout
from .cut import CutAdditiveOperator, CutAnchoredOperator
from .cut_product import CutProductOperator
from .general import GeneralAdditiveOperator, GeneralAnchoredOperator, GeneralProductOperator
from .operator import GridOperator

#: Takes a layout, the base matrices and the cuts' variances.
OperatorMaker = Callable[[AnyLayout, Tensor, Tensor], GridOperator]


def additive_operator(layout: AnyLayout, base: Tensor, variances: Tensor) -> GridOperator:
    """The sum over cuts of the cut's variance times the product of its base kernels."""
    return (CutAdditiveOperator if layout.is_cut_grid else GeneralAdditiveOperator)(layout, base, variances)


def anchored_operator(layout: AnyLayout, base: Tensor, variances: Tensor) -> GridOperator:
    """The same, with base kernels that vanish at the reference whatever their parameters."""
    return (CutAnchoredOperator if layout.is_cut_grid else GeneralAnchoredOperator)(layout, base, variances)


def product_operator(layout: AnyLayout, base: Tensor, variances: Tensor) -> GridOperator:
    """The product of all base kernels, each scaled to 1 at the reference. Every cut has the same variance."""
    return (CutProductOperator if layout.is_cut_grid else GeneralProductOperator)(layout, base, variances)
