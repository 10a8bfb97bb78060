"""The two files that SINDO needs beside its tables: the molecule, and an input that runs a VCI calculation."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ._units import WAVENUMBERS

MOLECULE_FILE, INPUT_FILE = "molecule.minfo", "starter.inp"
#: The starter's VCI: the most quanta in a configuration, the most configurations, and the most states to report.
_MOST_QUANTA, _MOST_CONFIGURATIONS, _MOST_STATES = 5, 5000, 100
_PER_LINE = 5


class Molecule(NamedTuple):
    """At its minimum.

    Attributes:
        masses: in daltons.
        positions: atoms x 3, in bohr.
        frequencies: D, in hartree.
        vectors: D x atoms x 3: the mass-weighted unit vector of each mode.
    """

    symbols: Sequence[str]
    numbers: np.ndarray
    masses: np.ndarray
    positions: np.ndarray
    frequencies: np.ndarray
    vectors: np.ndarray


def molecule_text(molecule: Molecule) -> str:
    lines = ["# minfo File version 2:", "#", "[ Atomic Data ]", str(len(molecule.numbers))]
    for symbol, number, mass, position in zip(*molecule[:4], strict=True):
        lines.append(f"{symbol}, {number:5d}, {mass:14.8f}, " + ", ".join(f"{value:16.10f}" for value in position))
    lines += ["", "[ Vibrational Data ]", "Normal modes"]
    lines += ["Vibrational Frequency", *_counted(molecule.frequencies * WAVENUMBERS), "Vibrational vector"]
    for number, vector in enumerate(molecule.vectors, 1):
        lines += [f"Mode {number}", *_counted(vector.ravel())]
    return "\n".join([*lines, ""])


def input_text(num_modes: int, modes: Sequence[int], order: int, quanta: int) -> str:
    """For tables of up to `order` of the `modes`. Each mode's basis has up to `quanta`; the others stay at rest."""
    basis = f"vmaxAll={quanta}"
    if len(modes) < num_modes:
        basis = "\n  ".join(f"vmax({mode + 1})={quanta * (mode in modes)}" for mode in range(num_modes))
    excited = min(len(modes), 3)

    def configurations(total: int) -> int:
        return sum(math.comb(len(modes), count) * math.comb(total, count) for count in range(excited + 1))

    totals = range(1, min(_MOST_QUANTA, quanta) + 1)
    total = max(total for total in totals if total == 1 or configurations(total) <= _MOST_CONFIGURATIONS)
    return (
        f"&mol minfoFile='{MOLECULE_FILE}' /\n"
        "&sys maxmem=2000 /\n"
        "&mrpes mcs_cutoff=-1.0D-03 /\n"
        f"&vib MR={min(order, excited)} {basis} vscf=.t. vci=.t. /\n"
        f"&vci nstate={min(_MOST_STATES, configurations(total))} nCUP={min(excited, total)} maxSum={total} /\n"
    )


def _counted(values: np.ndarray) -> Iterator[str]:
    yield str(len(values))
    for first in range(0, len(values), _PER_LINE):
        yield ", ".join(f"{value:17.10e}" for value in values[first : first + _PER_LINE])
