"""What a user calls the inputs and the outputs, and the levels of the inputs that are categories."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

#: What a name or a level may be. These come back from a JSON file as they were.
Label = str | bool | int | float
_MOST_LISTED = 5


@dataclass(frozen=True)
class Labels:
    """Data that came as plain arrays has none.

    Attributes:
        inputs: one name for each mode.
        outputs: one name for each output.
        categories: {mode: its levels}. A row's coordinate in that mode is the number of its level, from 0.
    """

    inputs: tuple[Label, ...] = ()
    outputs: tuple[Label, ...] = ()
    categories: dict[int, tuple[Label, ...]] = field(default_factory=dict)

    def of_mode(self, mode: int) -> str:
        """For an axis of a plot."""
        return str(self.inputs[mode]) if self.inputs else f"mode {mode}"

    def of_modes(self, modes: list[int]) -> str:
        """For a message."""
        if self.inputs:
            return listed(self.inputs[mode] for mode in modes)
        return f"mode{'s' * (len(modes) > 1)} {listed(modes)}"

    def of_output(self, number: int) -> str:
        return str(self.outputs[number]) if self.outputs else f"output {number}"

    def of_point(self, x: Sequence[float]) -> str:
        """For data with names."""
        values = (self.categories[mode][round(own)] if mode in self.categories else own for mode, own in enumerate(x))
        return ", ".join(f"{name}={value!r}" for name, value in zip(self.inputs, values, strict=True))

    def mode_of(self, name: Any) -> Any:
        """The number of the input with this name. Anything but a string is left as it is."""
        if not isinstance(name, str):
            return name
        if name not in self.inputs:
            known = f"one of {listed(self.inputs)}" if self.inputs else "a mode's number, as this data has no names"
            raise ValueError(f"No input is named {name!r}; expected {known}.")
        return self.inputs.index(name)


def as_label(value: Any) -> Label:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, Label) else str(value)


def listed(values: Iterable[Any]) -> str:
    values = list(values)
    return ", ".join(map(repr, values[:_MOST_LISTED])) + ", ..." * (len(values) > _MOST_LISTED)
