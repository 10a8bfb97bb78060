"""The noise-free recipe: its parts against dense algebra, and its mean and error bars against the truth."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from benchmarks import gate_cases, off_cuts, scores, surfaces
from benchmarks.interpolation import INTERPOLATORS, interpolate
from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._contractions.lines import line_tables
from gpytorch_cuts._models.fitting import line_fit
from gpytorch_cuts._models.fitting.variance_fit import Spectrum
from gpytorch_cuts._models.roughness.grid_lines import outermost_points

from .. import dense
from ..cases import GRIDS, grids, sparse_grids
from ..twins import dense_twin, mixed_points
from .examples import SOME_GRIDS, dense_posterior, noise_free, untidy_data

SEVEN = np.linspace(-1, 1, 7)
FIVE = np.linspace(-1, 1, 5)


def fitted(data):
    model = CutsGP(data)
    assert model.fit(progress=False).model == "noise-free"
    return model


def sampled(grid, function):
    return IncompleteGridData(grid, function(grid.points()))


def box_points(num_modes):
    return 2 * torch.rand(300, num_modes, dtype=torch.float64) - 1


def rms(errors):
    return float(errors.square().mean().sqrt())


def sparse_polynomial(data, x):
    def chebyshev(points):
        return torch.cos(points.acos()[:, None] * data.grid.indices()).prod(2)

    return chebyshev(x) @ torch.linalg.solve(chebyshev(data.grid.points()), data.y)


def lines_of(grid, mode):
    """Each line's positions by slot, found by comparing indices."""
    lines = {}
    for position, index in sorted(enumerate(grid.indices().tolist()), key=lambda pair: pair[1][mode]):
        lines.setdefault((*index[:mode], *index[mode + 1 :]), []).append(position)
    return [line for line in lines.values() if len(line) > 1]


@pytest.mark.parametrize("grid", SOME_GRIDS.values(), ids=SOME_GRIDS)
def test_line_tables_and_outermost_points(grid):
    inner = set()
    for mode in range(grid.num_modes):
        lines = lines_of(grid, mode)
        assert sorted(line for table in line_tables(grid.layout, mode) for line in table.tolist()) == sorted(lines)
        inner.update(position for line in lines for position in line[:-1])
    assert set((~outermost_points(grid.layout)).nonzero()[:, 0].tolist()) == inner


@pytest.mark.parametrize("name", ["own cuts", "constant mode", "sparse"])
def test_the_line_likelihood_and_its_gradient_equal_dense_conditioning(name, monkeypatch):
    monkeypatch.setattr(line_fit, "_BLUR", 0.0)
    grid = SOME_GRIDS[name]
    model = noise_free(sampled(grid, dense.surface))
    kernel, y = model.covar_module, model.data.y
    likelihood = line_fit.LineLikelihood(model._regression(), y, 0.0)

    def by_conditioning():
        total, base = 0.0, kernel.uncalibrated().base
        for mode in np.flatnonzero(grid.layout.sizes):
            lines, ratios = lines_of(grid, mode), []
            for slot in range(1, grid.layout.sizes[mode] + 1):
                values = torch.stack([y[line[1 : slot + 1]] - y[line[0]] for line in lines if len(line) > slot])
                precision = torch.linalg.inv(base[mode, 1 : slot + 1, 1 : slot + 1])[-1]
                ratios.append((values @ precision).square().mean() / precision[-1])
                total = total + precision[-1].log() / 2
            total = total - len(ratios) * sum(ratios).log() / 2
        return (total - likelihood._penalties().sum()) / grid.layout.sizes.clip(1).sum()

    # The two differ by a constant.
    shapes = [kernel.base_kernel.raw_lengthscale, kernel.base_kernel.raw_growth, kernel.base_kernel.raw_warp]
    differences = []
    for _ in range(2):
        actual, wanted = likelihood()[0], by_conditioning()
        differences.append((actual - wanted).item())
        torch.testing.assert_close(torch.autograd.grad(actual, shapes), torch.autograd.grad(wanted, shapes))
        kernel.base_kernel.raw_growth.data += 0.2
    assert differences[0] == pytest.approx(differences[1], abs=1e-8)


@pytest.mark.parametrize("name", ["own cuts", "sparse"])
def test_cut_variances_are_unbiased_on_draws_from_the_prior(name):
    grid = SOME_GRIDS[name]
    model = noise_free(sampled(grid, dense.surface))
    model.covar_module.calibration.fill_(1.0)
    points, layout = grid.points(), grid.layout
    with torch.no_grad():
        function, root = model.covar_module.uncalibrated(), torch.linalg.cholesky(dense_twin(model)(points, points))
        # The estimate is quadratic in the values, so its expectation is its sum over the columns of a root.
        spectra = (
            Spectrum(layout, function.base, column, torch.zeros(len(grid), dtype=torch.bool)) for column in root.T
        )
        total = sum(spectrum.cut_variances(np.ones(len(grid.cuts)), 0.0)[0] for spectrum in spectra)
    np.testing.assert_allclose(total[1:], function.variances[1:], rtol=1e-6)


def test_a_polynomial_mode_s_posterior_equals_dense_algebra():
    grid = IncompleteGrid([[-1, 0, 0.5], [-1, -0.3, 0, 1], FIVE], cut_level=2)
    model = fitted(untidy_data(grid, 2, 3))
    assert model.covar_module.polynomial_gains.any(1).tolist() == [True, True, False]
    test = mixed_points(grid, 4)
    (mean, variance), (wanted, covariance) = model.predict(test, True), dense_posterior(model, test)
    torch.testing.assert_close(mean, wanted, rtol=0, atol=1e-5)
    torch.testing.assert_close(variance, covariance.diagonal(), rtol=1e-3, atol=1e-8)


def test_formaldehyde_beats_both_interpolants_with_fitting_error_bars():
    surface = surfaces.molecule("formaldehyde")
    x, y = surface.test_x[:1500], surface.test_y[:1500]
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        mean, variance = fitted(surface.data).predict(x, True)
    assert 3.5 * rms(mean - y) < min(rms(interpolate(surface.data, x, method) - y) for method in INTERPOLATORS)
    assert 0.9 < ((mean - y).abs() < 1.96 * variance.sqrt()).double().mean() < 0.99
    assert 0.5 < rms(variance.sqrt()) / rms(mean - y) < 4


def test_five_nodes_are_no_worse_than_a_spline():
    surface = surfaces.sampled(surfaces.sines, 3, columns=surfaces.COARSEST)
    x, y = surface.test_x, surface.test_y
    assert rms(fitted(surface.data).predict(x) - y) < rms(interpolate(surface.data, x, "spline") - y)


def quartic(x):
    a, b, c = x.T
    return 3 + a**4 - 2 * a**2 * b + b**4 / 3 + a * b * c**2 + b**2 * c + c**3 - a**3 * c


def sextic(x):
    a, b, c = x.T
    return quartic(x) + a**6 - b**6 + c**6 / 2 + a**4 * b**2 + b**3 * c**3


@pytest.mark.parametrize(
    ("grid", "function", "missing"),
    [
        (IncompleteGrid([FIVE] * 3), quartic, 0),
        (IncompleteGrid([SEVEN] * 3), sextic, 0),
        (IncompleteGrid([SEVEN, np.linspace(-1, 1, 21), SEVEN]), quartic, 6),
        (IncompleteGrid.sparse([[-1] * 3, [1] * 3], 4), quartic, 0),
    ],
    ids=["five nodes", "highest degree", "many nodes and gaps", "sparse"],
)
def test_a_polynomial_is_reproduced_and_survives_saving(grid, function, missing, tmp_path):
    y, x = function(grid.points()), box_points(3)
    unit = y.max() - y.min()
    y[torch.randperm(len(y))[:missing]] = torch.nan
    model = fitted(IncompleteGridData(grid, y))
    mean, variance = model.predict(x, True)
    assert (mean - function(x)).abs().max() < 1e-6 * unit
    assert ((mean - function(x)).abs() < 1.96 * variance.sqrt()).double().mean() > 0.9
    model.save(tmp_path / "model")
    assert torch.equal(CutsGP.load(tmp_path / "model").predict(x), mean)


def test_a_rough_term_beside_a_polynomial_coupling_is_no_polynomial():
    data = sampled(
        IncompleteGrid([SEVEN] * 3), lambda x: torch.tanh(2 * x[:, 0]) + x.prod(1) + x[:, 1:].square().sum(1)
    )
    assert fitted(data).covar_module.polynomial_gains.any(1).tolist() == [False, True, True]


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(lambda x: 1 / (1 + 4 * (x - 0.2).square()).prod(1), id="peak"),
        pytest.param(lambda x: torch.exp(-(x - 0.3).abs().sum(1)), id="kink"),
    ],
)
def test_a_sparse_grid_is_no_worse_than_its_polynomial(function):
    grid, x = IncompleteGrid.sparse([[-1] * 2, [1] * 2], 5), box_points(2)
    data = sampled(grid, function)
    polynomial = sparse_polynomial(data, x)
    assert rms(fitted(data).predict(x) - function(x)) < 1.01 * rms(polynomial - function(x))


@pytest.mark.parametrize("is_polynomial", [False, True])
def test_extra_rows_decide_between_the_envelope_and_the_polynomial(is_polynomial):
    grid = IncompleteGrid.sparse([[-1] * 2, [1] * 2], 3)
    data = sampled(grid, lambda x: 1 / (1 + 4 * (x - 0.2).square()).prod(1))
    alone = fitted(data)
    assert not alone.covar_module.polynomial_gains.any()
    # On any one draw of the polynomial's rows, rounding can decide whether the fit finds them exact.
    for seed in range(4 if is_polynomial else 1):
        torch.manual_seed(seed)
        x = box_points(2)[:20]
        extra_y = sparse_polynomial(data, x) if is_polynomial else alone.predict(x)
        rows = IncompleteGridData.from_points(torch.cat([grid.points(), x]), torch.cat([data.y, extra_y]), grid=grid)
        assert fitted(rows).covar_module.polynomial_gains.any() == is_polynomial


def test_a_fit_names_the_mode_that_its_nodes_do_not_resolve():
    data = sampled(IncompleteGrid([SEVEN] * 3, cut_level=2), lambda x: torch.sin(8 * x[:, 1] + 1) + x.exp().sum(1))
    with pytest.warns(RuntimeWarning, match="do not resolve the function along mode 1:"):
        CutsGP(data, noise=0.0).fit(progress=False)


def test_the_mean_does_not_depend_on_units_or_on_the_order_of_the_nodes():
    def function(x):
        return dense.surface(3 * x)

    x = box_points(2)
    plain = fitted(sampled(IncompleteGrid([SEVEN] * 2), function)).predict(x)
    grid = IncompleteGrid([1e3 * SEVEN[[4, 0, 3, 6, 1, 5, 2]]] * 2)
    other = fitted(sampled(grid, lambda x: 1e-6 * function(x / 1e3) - 1e-3)).predict(1e3 * x)
    assert rms(1e6 * (other + 1e-3) - plain) < 0.05 * rms(plain - function(x))


def test_a_missing_reference_does_not_widen_the_error_bars():
    data = sampled(IncompleteGrid([FIVE] * 3), dense.surface)
    without = IncompleteGridData(data.grid, data.y.index_fill(0, torch.tensor(0), torch.nan))
    assert fitted(without).covar_module.calibration < 1.001 * fitted(data).covar_module.calibration


def test_a_missing_reference_moves_the_scale_only_by_the_error_of_the_value_filled_in():
    data = sampled(IncompleteGrid([FIVE] * 3), dense.surface)
    without = IncompleteGridData(data.grid, data.y.index_fill(0, torch.tensor(0), torch.nan))
    scales = [float(fitted(one).covar_module.calibration) for one in (without, data)]
    assert scales[0] == pytest.approx(scales[1], rel=1e-3)


def test_frozen_parameters_stay():
    model = CutsGP(sampled(GRIDS["level 2"], dense.surface), noise=0.0)
    frozen = model.covar_module.base_kernel.raw_warp, model.covar_module.base_kernel.raw_amplitude
    before = [parameter.requires_grad_(False).clone() for parameter in frozen]
    model.fit(progress=False)
    assert all(map(torch.equal, frozen, before))


@pytest.mark.filterwarnings("ignore:The nodes do not resolve")
@settings(max_examples=6)
@given(grids(max_modes=4) | sparse_grids().filter(lambda grid: grid.num_modes < 7))
def test_any_grid_is_interpolated(grid):
    y = dense.surface(grid.points())
    model = CutsGP(IncompleteGridData(grid, y), noise=0.0)
    model.fit(tolerance=0.03, progress=False)
    assert (model.predict(grid) - y).abs().max() < 1e-5
    assert model.predict(mixed_points(grid, 3), True)[1].isfinite().all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("count", [50, 100])
def test_rows_in_the_middle_of_the_grid_do_not_spoil_the_rest_of_it(count):
    surface = surfaces.molecule("formaldehyde")
    alone = off_cuts.fitted(surface, 0).predict(surface.test_x)
    mean, variance = off_cuts.fitted(surface, count).predict(surface.test_x, return_variance=True)
    assert scores.rmse(mean, surface.test_y) < 2 * scores.rmse(alone, surface.test_y)
    assert scores.coverage(mean, variance, surface.test_y) > 0.88


@pytest.mark.parametrize("name", ["formaldehyde, 100 extra rows from 400", "formaldehyde, 100 extra rows from 1000"])
def test_a_hundred_extra_rows_cost_the_cuts_next_to_nothing(name):
    case = gate_cases.pitfalls()[name]()
    alone, added = (fitted(data).predict(case.test_x) for data in (surfaces.molecule("formaldehyde").data, case.data))
    assert rms(added - case.test_y) < 1.1 * rms(alone - case.test_y)
