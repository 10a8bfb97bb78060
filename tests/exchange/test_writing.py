"""write_sindo and write_mop, against independent readers."""

import numpy as np
import pytest

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts.io import read_sindo, write_mop, write_sindo

from .samples import (
    FREQUENCIES,
    PAIRS,
    SHARED,
    dipole,
    energy,
    fitted,
    hermite,
    increment,
    model_of,
    needs_shared,
    read_mop,
    read_rows,
    write_folder,
)

WAVENUMBER = 1 / 219474.63
TITLE = "two\nlines\r\u2028 or\x85more"


def inside(model, count=500):
    limits = np.array([[nodes.min(), nodes.max()] for nodes in model.data.grid.nodes])
    return np.random.default_rng(1).uniform(*limits.T, (count, len(limits)))


def test_tables_on_the_training_nodes_read_back(tmp_path):
    model = model_of()
    paths = write_sindo(tmp_path / "new", model, title=TITLE)
    assert {path.stem for path in paths} == {"eq", "q1", "q2", "q3", "q2q1", "q3q1", "q3q2", "q3q2q1"}
    assert paths[1].read_text().splitlines()[0] == "two lines or more"
    data = read_sindo(tmp_path / "new")
    np.testing.assert_array_equal(data.train_x, model.data.train_x)
    np.testing.assert_allclose(data.y, model.predict(data.grid), rtol=0, atol=1e-9)


def test_tables_on_other_nodes_are_in_sindo_s_order(tmp_path):
    nodes = [hermite(0, 4)[::-1], hermite(1, 3), hermite(2, 6)]
    assert len(write_sindo(tmp_path, model_of(), nodes, max_order=2)) == 7
    assert (tmp_path / "q3q1.pot").read_text().splitlines()[2].split() == ["5", "7", "1"]
    cut, rows = read_rows(tmp_path / "q3q1.pot")
    np.testing.assert_array_equal(rows[:, 0], np.tile(np.sort([0, *nodes[0]]), 7))
    np.testing.assert_array_equal(rows[:, 1], np.repeat(np.sort([0, *nodes[2]]), 5))
    expected = [increment(energy, cut, row[:2]) for row in rows]
    np.testing.assert_allclose(rows[:, 2], expected, rtol=0, atol=5 * WAVENUMBER)
    assert not rows[~rows[:, :2].all(1), 2].any()


def test_an_old_table_never_joins_the_new_surface(tmp_path):
    write_sindo(tmp_path, model_of())
    (tmp_path / "eq.pot").rename(tmp_path / "Q0.POT")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(FileExistsError, match="q3q2q1.pot"):
        write_sindo(tmp_path, model_of(), max_order=2, title="new")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert set(write_sindo(tmp_path, model_of())) == set(before)


def test_the_polynomial_is_as_close_to_the_model_as_reported(tmp_path):
    model, path = model_of(), tmp_path / "surface.mop"
    report = write_mop(path, model, FREQUENCIES, "midas", title=TITLE)
    polynomial, powers = read_mop(path)
    x = inside(model)
    errors = polynomial(x) + report.reference_value - model.predict(x).numpy()
    assert report.num_terms == len(powers) and report.max_error < 5 * WAVENUMBER
    assert 0.3 < np.sqrt(np.mean(errors**2)) / report.rms_error < 3 and np.abs(errors).max() < 2 * report.max_error
    np.testing.assert_allclose(polynomial(x), energy(x) + 76.4, rtol=0, atol=20 * WAVENUMBER)


def test_sindo_s_polynomial_is_the_surface_up_to_the_fourth_degree_and_reports_the_rest(tmp_path):
    model, path = model_of(), tmp_path / "surface.mop"
    report = write_mop(path, model, FREQUENCIES, "sindo", title=TITLE)
    polynomial, powers = read_mop(path)
    x = inside(model)
    errors = polynomial(x) + report.reference_value - model.predict(x).numpy()
    assert report.num_terms == len(powers) and powers.sum(1).max() == 4
    assert 0.3 < np.sqrt(np.mean(errors**2)) / report.rms_error < 3 and np.abs(errors).max() < 2 * report.max_error
    a, b, c = (x * np.sqrt(FREQUENCIES)).T
    sixth_degree = 1e-5 * a * b**2 * c**3
    np.testing.assert_allclose(polynomial(x), energy(x) + 76.4 - sixth_degree, rtol=0, atol=5 * WAVENUMBER)


@pytest.mark.parametrize("limit", [{"max_degree": 3}, {"max_order": 2}], ids=str)
def test_a_limited_polynomial_says_what_it_loses(limit, tmp_path):
    model, path = model_of(), tmp_path / "surface.mop"
    with pytest.warns(RuntimeWarning, match="poor copy.*1/cm"):
        report = write_mop(path, model, FREQUENCIES, **limit)
    polynomial, powers = read_mop(path)
    assert powers.sum(1).max() == 3 if "max_degree" in limit else (powers > 0).sum(1).max() == 2
    x = model.data.train_x
    assert np.abs(polynomial(x) - energy(x) - 76.4).max() == pytest.approx(report.max_error, rel=0.05)
    x = np.random.default_rng(1).normal(0, (2 * FREQUENCIES) ** -0.5, (2000, 3))
    assert 0.5 < np.sqrt(np.mean((polynomial(x) - energy(x) - 76.4) ** 2)) / report.ground_state_error < 2


def test_a_looser_tolerance_gives_the_true_terms_alone(tmp_path):
    write_mop(tmp_path / "surface.mop", model_of(), FREQUENCIES, tolerance=1e-5)
    assert read_mop(tmp_path / "surface.mop")[1].sum(1).max() == 6


def test_coordinates_are_displacements_and_idle_modes_keep_their_numbers(tmp_path):
    grid = IncompleteGrid([[5.0], [0.0, 0.5, 1.0, 1.5, 2.0], [-2.0, -1.5, -1.0]], reference=[5.0, 1.0, -2.0])
    model = CutsGP(IncompleteGridData(grid, grid.points().square().prod(1)))
    write_sindo(tmp_path, model)
    data = read_sindo(tmp_path)
    np.testing.assert_allclose(data.y, model.predict(data.train_x + grid.reference), rtol=1e-9)
    report = write_mop(tmp_path / "surface.mop", model, FREQUENCIES, "sindo")
    polynomial, powers = read_mop(tmp_path / "surface.mop")
    errors = polynomial(data.train_x) + report.reference_value - data.y.numpy()
    assert not powers[:, 0].any() and np.abs(errors).max() <= 1.001 * report.max_error + 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": FREQUENCIES[:2]}, "each of the 3 modes"),
        ({"frequencies": -FREQUENCIES}, "positive"),
        ({"frequencies": FREQUENCIES / WAVENUMBER}, "in hartree"),
        ({"dialect": "gaussian"}, "dialect"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"max_degree": 0}, "max_degree"),
        ({"max_order": 1.5}, "max_order"),
        ({"output": 1}, "output="),
    ],
)
def test_wrong_arguments_write_nothing(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        write_mop(tmp_path / "surface.mop", model_of(), **{"frequencies": FREQUENCIES} | options)
    with pytest.raises(ValueError, match="each of 3 modes"):
        write_sindo(tmp_path / "tables", model_of(), [[-1, 1]])
    with pytest.raises(TypeError, match="must be a CutsGP"):
        write_sindo(tmp_path / "tables", model_of().data)
    assert not list(tmp_path.iterdir())


@needs_shared
@pytest.mark.parametrize("name", ["prop_no_1.mop", "CH2O_Gaussian.mop"])
def test_these_tests_read_real_operators_as_their_programs_do(name):
    polynomial, powers = read_mop(SHARED / "mop" / name)
    lines = (SHARED / "mop" / name).read_text().splitlines()
    frequency = float(lines[1]) if name.startswith("prop") else float(lines[6].split()[0]) ** 2
    x = np.outer([-0.1, 0.1], np.eye(powers.shape[1])[0])
    assert polynomial(x).sum() / 0.1**2 == pytest.approx(frequency**2, rel=1e-4)


def test_several_resolutions_in_and_out(tmp_path):
    model = fitted(read_sindo(write_folder(tmp_path / "in", [*PAIRS, (0, 1, 2)], (9, 7, 5))))
    write_sindo(tmp_path / "out", model)
    data = read_sindo(tmp_path / "out")
    np.testing.assert_allclose(data.y, model.data.y, rtol=0, atol=WAVENUMBER)
    report = write_mop(tmp_path / "surface.mop", model, FREQUENCIES)
    x = inside(model) / 2
    errors = read_mop(tmp_path / "surface.mop")[0](x) + report.reference_value - model.predict(x).numpy()
    assert np.abs(errors).max() < min(2 * report.max_error, 5 * WAVENUMBER)


def test_a_dipole_is_three_columns_or_one_polynomial_each(tmp_path):
    model = model_of(dipole)
    write_sindo(tmp_path, model)
    np.testing.assert_allclose(read_sindo(tmp_path, "dipole").y, model.data.y, rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match="output= a number from 0 to 2"):
        write_mop(tmp_path / "z.mop", model, FREQUENCIES)
    report = write_mop(tmp_path / "z.mop", model, FREQUENCIES, output=2)
    x = inside(model)
    values = read_mop(tmp_path / "z.mop")[0](x) + report.reference_value
    assert np.abs(values - model.predict(x)[:, 2].numpy()).max() < min(2 * report.max_error, 1e-3)
