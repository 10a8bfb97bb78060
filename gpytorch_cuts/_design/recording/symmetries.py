"""The orders of the inputs that leave a function unchanged."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .axis import Axis

#: Every told point is copied this many times, so the orders of more than six interchangeable inputs are too many.
_MOST_ORDERS = 720


def checked_group(symmetries: Iterable[Any], axes: Sequence[Axis]) -> np.ndarray:
    """All the orders that follow from the given ones, one per row. The first is the inputs' own."""
    own = tuple(range(len(axes)))
    given = [np.asarray(order) for order in symmetries]
    for order in given:
        if order.shape != (len(axes),) or order.dtype.kind not in "iu" or tuple(np.sort(order)) != own:
            raise ValueError(
                f"Each symmetry must list the inputs 0 to {len(axes) - 1} once each; got {order.tolist()}."
            )
        # Modes that are alike share their axis.
        if unlike := [mode for mode in own if axes[mode] is not axes[order[mode]]]:
            raise ValueError(
                f"The symmetry {order.tolist()} puts input {order[unlike[0]]} in the place of input {unlike[0]}, so "
                "they must have the same measure and reference."
            )
    group = [own]
    for member in group:
        group += sorted({tuple(order[list(member)].tolist()) for order in given} - set(group))
        if len(group) > _MOST_ORDERS:
            raise ValueError(f"The symmetries give more than {_MOST_ORDERS} orders of the inputs. Pass fewer of them.")
    return np.array(group)
