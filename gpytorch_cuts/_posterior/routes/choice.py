"""The rule that picks how a posterior computes its covariances."""

from ..._factors.elimination.factor import EliminationFactor
from ..._factors.factor import Factor
from ..._factors.kronecker import KroneckerFactor
from ..._factors.newton import NewtonFactor
from ..bounds import Bounds
from ..columns import Columns
from ..point_columns import PointColumns
from .elimination import EliminationRoute
from .kronecker import KroneckerRoute
from .newton import NewtonRoute
from .solved import Route, unwrapped

_CLOSED_FORMS: dict[type, type[Route]] = {
    EliminationFactor: EliminationRoute,
    KroneckerFactor: KroneckerRoute,
    NewtonFactor: NewtonRoute,
}


def choose_route(columns: Columns, factor: Factor, bounds: Bounds) -> Route:
    if isinstance(columns, PointColumns):
        return Route(columns, factor, bounds)
    return _CLOSED_FORMS.get(type(unwrapped(factor)[0]), Route)(columns, factor, bounds)
