"""One term of a kernel on a grid, for a whole batch."""

from collections.abc import Callable
from typing import NamedTuple

from .._operators.operator import Operator, Parameters


class Summand(NamedTuple):
    """An operator for a whole batch. `make` takes one member of each parameter, which has `tails` dimensions."""

    make: Callable[..., Operator]
    parameters: Parameters
    tails: tuple[int, ...]
