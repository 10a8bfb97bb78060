"""Finding where a surface that is about to be written dips below every energy that was computed."""

import itertools
from collections.abc import Callable, Container

import numpy as np

from ._increments import Cut, Nodes, stem
from ._sources import Source
from ._text import some
from ._units import WAVENUMBERS

#: In 1/cm. A shallower dip may be a true minimum between the nodes, and is too shallow to hold a state of its own.
DEEP = 100.0

#: A cut's increment, as it is written, on one sequence of nodes per mode.
Increment = Callable[[Cut, list[np.ndarray]], np.ndarray]


def total(cut: Cut, axes: list[np.ndarray], written: Container[Cut], increment: Increment) -> np.ndarray:
    """The energy on a cut, above the reference's: the sum of the increments of those of its faces that are written."""
    energies = np.zeros([len(axis) for axis in axes])
    for is_kept in itertools.product((False, True), repeat=len(cut)):
        face, own = tuple(itertools.compress(cut, is_kept)), list(itertools.compress(axes, is_kept))
        if face and face in written:
            energies += increment(face, own).reshape(np.where(is_kept, energies.shape, 1))
    return energies


def describe_holes(subject: str, nodes: Nodes, increment: Increment, source: Source) -> list[str]:
    """A message if any cut has a hole at its nodes."""
    floor, holes = source.lowest - float(source.at_reference[0]), []
    for cut, axes in nodes.items():
        energies = total(cut, axes, nodes, increment)
        if (depth := (floor - energies.min()) * WAVENUMBERS) > DEEP:
            slots = np.unravel_index(energies.argmin(), energies.shape)
            place = (f"q{mode + 1} = {axis[slot]:.4g}" for mode, axis, slot in zip(cut, axes, slots, strict=True))
            holes.append((depth, stem(cut), ", ".join(place)))
    if not holes:
        return []
    holes.sort(reverse=True)
    depth, _, point = holes[0]
    return [
        f"{subject} {some(name for _, name, _ in holes)} have holes, into which a variational calculation can "
        f"collapse. The deepest is {depth:,.0f} 1/cm below the lowest known energy, at {point}. Add computed energies "
        "there and fit again, or keep the vibrational basis nearer to the reference."
    ]
