"""Written files as SINDO and MidasCpp would use them: their frequencies, their holes and their units."""

import math
import re
from functools import cache

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from benchmarks.adaptive_functions import with_gradients
from gpytorch_cuts import AdaptiveDesign, IncompleteGrid, IncompleteGridData
from gpytorch_cuts.io import read_sindo, write_mop, write_sindo

from . import vci
from .samples import (
    FREQUENCIES,
    PAIRS,
    dipole,
    energy,
    fitted,
    hermite,
    increment,
    model_of,
    mop_terms,
    read_mop,
    read_rows,
    write_folder,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DEPTH = 40


def morse(x):
    """Uncoupled, with known levels."""
    return (FREQUENCIES * DEPTH * (1 - np.exp(-np.asarray(x) * np.sqrt(FREQUENCIES / DEPTH / 2))) ** 2).sum(-1)


def coupled(x):
    q = np.asarray(x) * np.sqrt(FREQUENCIES)
    return morse(x) + 3e-4 * q[..., 0] ** 2 * np.tanh(q[..., 2] / 2) + 2e-4 * np.sin(q / 2).prod(-1)


@cache
def design_model():
    design = AdaptiveDesign([Normal(0.0, (2 * frequency) ** -0.5) for frequency in FREQUENCIES])
    return fitted(design.run(coupled, 150, progress=False).data)


def on_grid(f, nodes, cut_level=2):
    grid = IncompleteGrid(nodes, cut_level=cut_level)
    return fitted(IncompleteGridData(grid, f(grid.points().numpy())))


def test_the_judge_finds_the_levels_of_morse_wells(tmp_path):
    write_folder(tmp_path, PAIRS[:3], (13,), morse)
    lowest, fundamentals = vci.levels_of_tables(tmp_path, FREQUENCIES)
    quanta = FREQUENCIES * vci.WAVENUMBERS
    assert lowest == pytest.approx(quanta.sum() * (1 / 2 - 1 / (16 * DEPTH)), abs=0.1)
    assert fundamentals == pytest.approx(quanta * (1 - 1 / (2 * DEPTH)), abs=1.0)


@pytest.mark.parametrize("source", [design_model, lambda: coupled], ids=["design", "function"])
def test_default_files_have_the_true_fundamentals(source, tmp_path):
    expected = vci.levels_of_tables(
        write_folder(tmp_path / "true", [*PAIRS, (0, 1, 2)], (11,) * 3, coupled), FREQUENCIES
    )
    write_sindo(tmp_path, source(), frequencies=None if source is design_model else FREQUENCIES)
    np.testing.assert_allclose(np.unique(read_rows(tmp_path / "q3q1.pot")[1][:, 1]), hermite(2, 11), 1e-3, 1e-9)
    assert vci.levels_of_tables(tmp_path, FREQUENCIES)[1] == pytest.approx(expected[1], abs=0.5)
    write_mop(tmp_path / "surface.mop", source(), FREQUENCIES)
    assert vci.levels_of_operator(tmp_path / "surface.mop")[1] == pytest.approx(expected[1], abs=0.5)


@pytest.mark.parametrize(("f", "kind"), [(energy, "pot"), (dipole, "dipole")])
def test_a_function_s_tables_are_its_increments(f, kind, tmp_path):
    write_sindo(tmp_path, f, [hermite(0, 8), hermite(1, 7), hermite(2, 7)], frequencies=FREQUENCIES)
    cut, rows = read_rows(tmp_path / f"q3q1.{kind}")
    expected = [np.atleast_1d(increment(f, cut, row[:2])) for row in rows]
    np.testing.assert_allclose(rows[:, 2:], expected, rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="not finite"):
        write_sindo(tmp_path, lambda x: np.nan * f(x), frequencies=FREQUENCIES)


def test_the_cuts_that_gradients_tell_of_are_written(tmp_path):
    grid = IncompleteGrid([hermite(mode, 7) for mode in range(3)], cut_level=1)
    f = with_gradients(lambda x: 1e-4 * x.square().sum(1) + 1e-6 * x[:, 0] ** 2 * x[:, 1])
    write_sindo(tmp_path, fitted(IncompleteGridData.from_function(grid, f, gradients=True, progress=False)))
    rows = read_rows(tmp_path / "q2q1.pot")[1]
    np.testing.assert_allclose(rows[:, 2], 1e-6 * rows[:, 0] ** 2 * rows[:, 1], rtol=0, atol=2e-3)


def taylor_coefficient(model, powers):
    q = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    value = model.predict(q[None] / torch.from_numpy(FREQUENCIES).sqrt())[0]
    for mode in np.repeat(range(3), powers):
        value = torch.autograd.grad(value, q, create_graph=True)[0][mode]
    return value.item() / math.prod(map(math.factorial, powers))


@pytest.mark.filterwarnings("ignore:.*have holes")
@pytest.mark.parametrize("is_model", [True, False])
def test_sindo_s_dialect_is_taylor_s_series(is_model, tmp_path):
    source = on_grid(morse, [hermite(mode, 11) for mode in range(3)]) if is_model else morse
    with pytest.warns(RuntimeWarning, match="beyond the fourth degree"):
        write_mop(tmp_path / "surface.mop", source, FREQUENCIES, "sindo", max_degree=6)
    _, powers, coefficients = mop_terms(tmp_path / "surface.mop")
    series = np.array([0, 0, 1 / 2, -((8 * DEPTH) ** -0.5), 7 / (48 * DEPTH)])
    expected = ((powers > 0).sum(1) == 1) * series[powers.sum(1)] * FREQUENCIES[powers.argmax(1)]
    if is_model:
        expected = [taylor_coefficient(source, own) for own in powers]
    np.testing.assert_allclose(coefficients, expected, rtol=1e-3, atol=1e-8)


def test_a_quartic_force_field_has_its_couplings_and_reports_what_it_lacks(tmp_path):
    model, path = model_of(), tmp_path / "surface.mop"
    report = write_mop(path, model, FREQUENCIES, "sindo", title="two\nlines")
    polynomial, powers = read_mop(path)
    x = model.data.train_x.numpy()
    sextic = 1e-5 * ((x * np.sqrt(FREQUENCIES)) ** [1, 2, 3]).prod(1)
    np.testing.assert_allclose(polynomial(x), energy(x) + 76.4 - sextic, rtol=0, atol=20 / vci.WAVENUMBERS)
    assert report.num_terms == len(powers) and report.max_error == pytest.approx(np.abs(sextic).max(), rel=0.05)


def test_too_few_nodes_and_too_many_modes(tmp_path):
    model = on_grid(lambda x: 5e-5 * (x**2).sum(1), [[-20.0, 0.0, 20.0]] * 4, cut_level=4)
    with pytest.warns(RuntimeWarning, match="fewer than 7 nodes"), pytest.warns(RuntimeWarning, match="were left out"):
        assert len(write_sindo(tmp_path, model)) == 15
    with pytest.warns(RuntimeWarning, match="will not use the tables q4q3q2q1"):
        assert len(write_sindo(tmp_path, model, [np.linspace(-18, 18, 7)] * 4, max_order=4)) == 16


def test_holes_are_found_before_anything_is_written(tmp_path):
    def cubic(x):
        q = x * np.sqrt(FREQUENCIES)
        return q**2 @ FREQUENCIES / 2 + 5e-3 * q[:, 0] ** 2 * q[:, 2]

    model = on_grid(cubic, [hermite(mode, 7) / 3 for mode in range(3)])
    corner = np.array([[hermite(0, 11)[0], 0, hermite(2, 11)[0]]])
    with pytest.raises(RuntimeWarning, match=r"tables q3q1 have holes.*q1 = -?43\.8.*q3 = -28\.1") as caught:
        write_sindo(tmp_path, model, frequencies=FREQUENCIES)
    depth = float(re.search(r"is (\S+) 1/cm below", str(caught.value))[1].replace(",", ""))
    assert depth == pytest.approx(-cubic(corner)[0] * vci.WAVENUMBERS, rel=0.05)
    for dialect in "midas", "sindo":
        with pytest.raises(RuntimeWarning, match="q3q1.* have holes"):
            write_mop(tmp_path / "surface.mop", model, FREQUENCIES, dialect)
    assert not list(tmp_path.iterdir())


def test_a_polynomial_beside_a_steep_wall_has_no_hole(tmp_path):
    def walled(x):
        q = x * np.sqrt(FREQUENCIES)
        return morse(x) + 5 * np.exp(-((q[:, 1:] + 4.0) ** 2).sum(1))

    write_mop(tmp_path / "surface.mop", walled, FREQUENCIES)
    x = np.random.default_rng(0).uniform(-4.5, 4.5, (3000, 3)) / np.sqrt(FREQUENCIES)
    assert read_mop(tmp_path / "surface.mop")[0](x).min() > 0


@pytest.mark.parametrize(
    ("energy_unit", "length_unit", "words"),
    [
        (27.2114, 1.0, "curvature"),
        (219474.6, 1.0, "curvature"),
        (1.0, 1 / 80.68, "displacement"),
        (1.0, 0.2, "curvature"),
    ],
)
def test_units_that_cannot_be_right(energy_unit, length_unit, words, tmp_path):
    model = on_grid(
        lambda x: energy_unit * energy(x / length_unit), [hermite(mode, 7) * length_unit for mode in range(3)]
    )
    with pytest.raises(RuntimeWarning, match=f"{words}.*must be in hartree"):
        write_sindo(tmp_path, model)
    with pytest.raises(RuntimeWarning, match=f"{words}.*must be in hartree"):
        write_mop(tmp_path / "surface.mop", model, FREQUENCIES)


@pytest.mark.parametrize(("factor", "words"), [(27.2114, "in eV"), (0.1, "10 times those")])
def test_frequencies_that_cannot_be_right(factor, words, tmp_path):
    with pytest.raises(RuntimeWarning, match=words):
        write_mop(tmp_path / "surface.mop", model_of(), factor * FREQUENCIES)


@pytest.mark.parametrize(("f", "kind"), [(energy, "pot"), (dipole, "dipole")])
def test_older_headers_and_units(f, kind, tmp_path):
    expected = read_sindo(write_folder(tmp_path, PAIRS, f=f, kind=kind), kind)
    for path in tmp_path.glob("q[1-3]*"):
        (cut, rows), lines = read_rows(path), path.read_text().splitlines()
        rows[:, : len(cut)] /= 80.6825
        np.savetxt(path, rows, header="\n".join([*lines[:2], " 5" * len(cut), lines[3]]), comments="")
    with pytest.warns(RuntimeWarning, match="angstrom=True"):
        read_sindo(tmp_path, kind)
    data = read_sindo(tmp_path, kind, angstrom=True)
    np.testing.assert_allclose(data.train_x, expected.train_x, rtol=1e-5)
    np.testing.assert_allclose(data.y, expected.y)
