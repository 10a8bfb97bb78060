"""A small surface in the forms that other programs use, written and read without the package."""

import itertools
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData

SHARED = Path(__file__).parents[3] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared data is absent")

FREQUENCIES = np.array([0.007, 0.012, 0.017])
PAIRS = [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)]


def energy(x):
    """A polynomial of degree 4 in each mode, which five nodes interpolate exactly. No two modes are alike."""
    a, b, c = np.moveaxis(np.asarray(x) * np.sqrt(FREQUENCIES), -1, 0)
    lines = 0.0035 * a**2 + 0.006 * b**2 + 0.0085 * c**2 - 4e-4 * b**3 + 3e-5 * c**4
    return -76.4 + lines + 2e-4 * a**2 * b - 1e-4 * b * c**2 + 5e-5 * a * c + 1e-5 * a * b**2 * c**3


def dipole(x):
    a, b, c = np.moveaxis(np.asarray(x) * np.sqrt(FREQUENCIES), -1, 0)
    return np.stack([1e-15 * np.sin(1 + a + b * c), 0.1 * c + 0.01 * a * c**2, 0.7 + 0.05 * a - 0.01 * a**2 * b], -1)


def hermite(mode, count):
    return np.polynomial.hermite.hermgauss(count)[0] / np.sqrt(FREQUENCIES[mode])


def increment(f, cut, coordinates):
    """By inclusion and exclusion."""
    total = 0
    for kept in itertools.product((0, 1), repeat=len(cut)):
        point = np.zeros(3)
        point[list(cut)] = np.multiply(coordinates, kept)
        total = total + (-1) ** kept.count(0) * f(point)
    return total


def write_folder(folder, cuts, counts=(5, 5, 5), f=energy, kind="pot", first_mode=1):
    """`counts` are the numbers of nodes on lines, pairs and triples."""

    def columns(values):
        return "".join(f"{value:20.10e}" for value in np.atleast_1d(values))

    width = np.size(f(np.zeros(3)))
    folder.mkdir(exist_ok=True)
    (folder / f"q0.{kind}").write_text(f"# Number of data\n{width:6d} \n# Reference\n{columns(f(np.zeros(3)))}\n")
    for cut in cuts:
        count, names = counts[len(cut) - 1], [f"q{mode + first_mode}" for mode in cut]
        lines = ["A sample", "# Sizes", f"{count:6d} " * len(cut) + f"{width:6d} ", f"#   {'  '.join(names)}  Value"]
        for backwards in itertools.product(*(hermite(mode, count) for mode in cut[::-1])):
            point = backwards[::-1]
            lines.append("".join(f"{value:16.8f}" for value in point) + columns(increment(f, cut, point)))
        (folder / f"{''.join(names[::-1])}.{kind}").write_text("\n".join(lines) + "\n")
    return folder


def read_rows(path):
    """A table's 0-based modes, and its rows."""
    modes = sorted(int(number) - 1 for number in re.findall(r"q([1-9]\d*)", path.stem))
    return modes, np.loadtxt(path, skiprows=4 if modes else 3, ndmin=2, encoding="utf-8")


def read_mop(path):
    """The file's polynomial as a function of mass-weighted coordinates, and its terms' powers."""
    scales, powers, coefficients = mop_terms(path)
    return lambda x: ((np.asarray(x) * scales)[:, None] ** powers).prod(-1) @ coefficients, powers


def mop_terms(path):
    """The modes' scale factors, and each term's powers and coefficient."""
    lines = [line for line in path.read_text(encoding="utf-8").splitlines() if line]
    if lines[0] == "#0 MidasOperator":
        assert [lines[1], lines[3], lines[5]] == ["#1 ModeNames", "#1 ScaleFactors", "#1 OperatorTerms"]
        assert lines[-1] == "#0 MidasOperatorEnd"
        names, scales, terms = lines[2].split(), np.array(lines[4].split(), float), lines[6:-1]
        factors = [re.findall(r" Q\^(\d+)\((\w+)\)", term) for term in terms]
        modes = [[names.index(name) for power, name in own for _ in range(int(power))] for own in factors]
    else:
        count = int(lines[0].removeprefix("SCALING FREQUENCIES N_FRQS="))
        assert lines[count + 1].startswith("DALTON_FOR_MIDAS ")
        scales, terms = np.sqrt(np.array(lines[1 : count + 1], float)), lines[count + 2 :]
        modes = [[int(word) - 1 for word in term.split()[1:]] for term in terms]
    powers = np.array([np.bincount(own, minlength=len(scales)) for own in modes])
    return scales, powers, np.array([float(term.split()[0]) for term in terms])


def fitted(data):
    model = CutsGP(data)
    model.fit(progress=False)
    return model


@cache
def model_of(f=energy):
    grid = IncompleteGrid([hermite(mode, 7) for mode in range(3)])
    return fitted(IncompleteGridData(grid, f(grid.points())))
