"""What every check takes, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

from ..fitting.default_fit import DefaultFit


class Finding(NamedTuple):
    """Something that a user must know of a fitted model, and that its error bars cannot tell."""

    #: What was seen, and what to try. It becomes a `RuntimeWarning`.
    message: str
    #: The rows that seem wrong, by their numbers among those that were passed in.
    rows: tuple[int, ...] = ()
    #: Whether it says only that the data is too scant to test the error bars.
    is_for_few_tests: bool = False


#: A check sets a fitted model against its data. It changes nothing and warns of nothing, so no fit depends on one.
Check = Callable[[DefaultFit], list[Finding]]
