"""The default fit as a whole: no cliff with noise, no worse model from a further fit, and no dependence on units."""

import warnings

import numpy as np
import pytest
import torch
from gpytorch.priors import NormalPrior
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import dense_gp, surfaces
from benchmarks.gate import measure
from benchmarks.gate_cases import noises
from gpytorch_cuts import ConvergenceWarning, CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._models.optimiser.search import Search

from .. import dense
from ..cases import grids, sparse_grids
from ..twins import dense_twin, mixed_points

GRID = IncompleteGrid([np.linspace(-1, 1, 7)] * 3, cut_level=2)


def data_with(noise, extra=0):
    x = torch.cat([GRID.points(), mixed_points(GRID, extra)[:extra]])
    return IncompleteGridData.from_points(x, dense.surface(x) + noise * torch.randn(len(x)), grid=GRID)


@pytest.mark.parametrize("problem", ["Friedman, design", "circuit, sparse grid"])
@pytest.mark.parametrize("share", ["1e-05", "1e-04", "1e-02"])
def test_no_cliff_with_noise(problem, share):
    case = noises()[f"{problem}, noise {share}"]()
    rival = (dense_gp.predict(*case.rival_rows, case.test_x) - case.test_y).square().mean().sqrt() / case.test_y.std()
    assert measure(case)["error"] < 2 * min(rival, *(measure(case, noise)["error"] for noise in (0.0, case.noise)))


@pytest.mark.parametrize(
    "function",
    [lambda x: 1 / (1 + 4 * (x - 0.2).square().sum(1)), lambda x: (5 * x.sum(1)).sin()],
    ids=["peak", "wave"],
)
@pytest.mark.filterwarnings("ignore:The nodes do not resolve")
def test_exact_data_that_the_nodes_barely_resolve_is_not_called_noisy(function):
    grid = IncompleteGrid([np.linspace(-1, 1, 9)] * 3, cut_level=2)
    assert CutsGP(IncompleteGridData(grid, function(grid.points()))).fit(progress=False).model == "noise-free"


def test_a_model_without_noise_passes_through_its_data_or_names_the_row():
    grid = IncompleteGrid([np.linspace(-1, 1, 17)] * 3, cut_level=2)
    y = dense.surface(grid.points())
    for shift in 0.0, 1e-3:
        model = CutsGP(IncompleteGridData(grid, y + shift * y.std() * (torch.arange(len(y)) == 0)), noise=0.0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(progress=False)
        is_named = any("ow 0 " in str(one.message) for one in caught)
        assert is_named == bool(shift) and (is_named or (model.predict(grid) - y).abs().max() < 1e-5 * y.std())


def test_repeats_off_the_grid_that_disagree_show_noise():
    extra = mixed_points(GRID, 10)[:10]
    x = torch.cat([GRID.points(), extra, extra])
    y = dense.surface(x) + 1e-2 * torch.randn(len(x)) * (torch.arange(len(x)) >= len(GRID))
    assert CutsGP(IncompleteGridData.from_points(x, y, grid=GRID)).fit(progress=False).model == "noisy"


def test_a_kink_between_nodes_is_warned_of():
    x = GRID.points()
    with pytest.warns(RuntimeWarning, match="kink or a step along mode 2"):
        CutsGP(IncompleteGridData(GRID, x[:, :2].sin().sum(1) + (x[:, 2] - 0.15).abs())).fit(progress=False)


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("family", ["additive", "product"])
def test_the_result_describes_the_model_that_is_returned(noise, family):
    x = GRID.points()
    y = (3 * x + 1).sin().prod(1) + (x[:, 0] * x[:, 1] * 4).sin() + noise * torch.randn(len(x))
    model = CutsGP(IncompleteGridData(GRID, y), noise=noise**2)
    result = model.fit(family=family, progress=False)
    matrix = dense_twin(model)(x, x) + model.likelihood.noise * dense.eye(len(x))
    expected = (dense.log_likelihood(matrix, y - y.mean()) - model.covar_module.penalty()) / len(x)
    assert result.objective == pytest.approx(float(expected.detach() + y.std(correction=0).log()), abs=1e-3)
    assert (result.family, result.model) == (family, "noisy" if noise else "noise-free")


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_no_further_fit_changes_a_converged_model(noise, monkeypatch):
    model, test = CutsGP(data_with(noise, extra=6)), mixed_points(GRID)
    model.fit(progress=False)
    before = torch.stack(model.predict(test, True))
    model.fit(tolerance=0.5, progress=False)
    dense.assert_close(torch.stack(model.predict(test, True)), before, 1e-9)
    for steps in 0, 2:
        with pytest.warns(ConvergenceWarning, match=f"max_steps={steps}"):
            model.fit(max_steps=steps, progress=False)
        dense.assert_close(torch.stack(model.predict(test, True)), before, 1e-9)
    interrupt_at(5, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        model.fit(progress=False)
    dense.assert_close(torch.stack(model.predict(test, True)), before, 1e-9)


def interrupt_at(count, monkeypatch, objective=""):
    calls, original = [], Search.evaluate

    def evaluate(search, position):
        calls.extend([1] * (objective in type(search._objective).__name__))
        if len(calls) == count:
            raise KeyboardInterrupt
        return original(search, position)

    monkeypatch.setattr(Search, "evaluate", evaluate)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_an_interrupted_first_fit_keeps_its_best_candidate(noise, monkeypatch):
    data, test = data_with(noise), mixed_points(GRID)[40:]
    model, whole = CutsGP(data, noise=noise**2), CutsGP(data, noise=noise**2)
    whole.fit(progress=False)
    interrupt_at(3, monkeypatch, "Product")
    with pytest.raises(KeyboardInterrupt):
        model.fit(progress=False)
    errors = [(one.predict(test) - dense.surface(test)).norm() for one in (model, whole)]
    assert not model.training and errors[0] < 2 * errors[1] and model.predict(test, True)[1].isfinite().all()


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_priors_and_frozen_parameters_hold(noise):
    model = CutsGP(data_with(noise))
    base = model.covar_module.base_kernel
    base.register_prior("short", NormalPrior(0.3, 0.01), "lengthscale")
    base.growth = 0.25
    base.raw_growth.requires_grad_(False)
    model.fit(progress=False)
    assert (base.lengthscale - 0.3).abs().max() < 0.01 and (base.growth - 0.25).abs().max() < 1e-12


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_nothing_depends_on_the_units(noise):
    data, test, results = data_with(noise, extra=6), mixed_points(GRID), []
    y = data.train_y + 0.5 * bool(noise) * (torch.arange(len(data)) == 40)
    # Powers of two, so that even the rounding is the same.
    for units in torch.ones(3), 2.0 ** torch.tensor([-20, 0, 20]):
        grid = IncompleteGrid([nodes * unit for nodes, unit in zip(GRID.nodes, units, strict=True)], cut_level=2)
        model = CutsGP(IncompleteGridData.from_points(data.train_x * units, y, grid=grid))
        with warnings.catch_warnings(action="ignore"):
            results.append((model.fit(progress=False).outliers, torch.stack(model.predict(test * units, True))))
    assert results[0][0] == results[1][0]
    dense.assert_close(results[0][1], results[1][1], 1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=12)
@given(
    grids(max_modes=4) | sparse_grids().filter(lambda grid: grid.num_modes < 5),
    st.sampled_from([dense.surface, lambda x: 0 * x[:, 0], lambda x: (x[:, 0] > 0.1).double()]),
    st.sampled_from([0, 2]),
    st.sampled_from([0.0, 1e-2]),
    st.sampled_from(["auto", "product"]),
)
def test_any_data_gives_a_model_that_can_be_explained(grid, function, untidy, noise, family):
    x = torch.cat([grid.points(), mixed_points(grid, 3)[: 3 * untidy]])
    y = function(x) + noise * torch.randn(len(x))
    y[torch.randperm(len(grid))[: min(untidy, len(grid) // 4)]] = torch.nan
    model = CutsGP(IncompleteGridData.from_points(x, y, grid=grid))
    result, indices = model.fit(family=family, progress=False), model.sobol_indices()
    assert np.isfinite(result.objective) and torch.stack(model.predict(mixed_points(grid), True)).isfinite().all()
    assert (
        (indices.first_order < indices.total + 1e-6) & (indices.total < 1 + 1e-6) & (indices.total_error <= 1)
    ).all()


def test_a_constant_on_two_nodes_a_mode():
    grid = IncompleteGrid([[0.0, 1.0], [0.0], [-1.0, 0.0, 1.0]], cut_level=1)
    model = CutsGP(IncompleteGridData(grid, torch.full((len(grid),), 3.0)))
    assert model.fit(progress=False).converged and (model.predict(mixed_points(grid)) == 3).all()


def test_terms_above_max_order_are_taken_for_noise():
    x = GRID.points()
    model = CutsGP(IncompleteGridData(GRID, x.sin().sum(1) + 0.1 * x[:, 0] * x[:, 1]), max_order=1)
    assert model.fit(progress=False).converged
    assert float(model.likelihood.noise.sqrt()) == pytest.approx(float((0.1 * x[:, 0] * x[:, 1]).std()), rel=0.2)


@pytest.mark.parametrize("noise", [0.0, 1e-7, 5e-6])
def test_missing_values_do_not_magnify_a_faint_noise(noise):
    surface = surfaces.sampled(surfaces.sines, 6)
    y = surface.data.y + noise * surface.data.y.std() * torch.randn(len(surface.data))
    model = CutsGP(IncompleteGridData(surface.data.grid, y.masked_fill(torch.rand(len(y)) < 0.02, torch.nan)))
    assert model.fit(progress=False).model == ("noisy" if noise else "noise-free")
    assert (model.predict(surface.test_x) - surface.test_y).square().mean().sqrt() < 3e-5 * y.std()


@pytest.mark.parametrize("centre", [0.0, 0.2, 0.33])
@pytest.mark.parametrize("steepness", [2.0, 4.0])
def test_a_smooth_peak_is_no_kink(centre, steepness):
    grid = IncompleteGrid([torch.linspace(-1, 1, 7).double()] * 3, cut_level=2)
    y = 1 / (1 + (grid.points() - centre).square() @ torch.tensor([steepness, 1, 0.5]).double())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*kink")
        CutsGP(IncompleteGridData(grid, y)).fit(progress=False)


@pytest.mark.parametrize(("has_gradients", "largest"), [(False, 1e144), (True, 1e64)])
def test_values_of_any_size_are_fitted_alike_or_refused_by_their_size(has_gradients, largest):
    grid = IncompleteGrid([torch.linspace(-1, 1, 5).double()] * 3, cut_level=2)
    x, test = grid.points(), 2 * torch.rand(20, 3).double() - 1

    def model_at(scale):
        gradients = scale * x.exp() if has_gradients else None
        return CutsGP(IncompleteGridData(grid, scale * x.exp().sum(1), gradients=gradients))

    for scale in largest, 1 / largest:
        model = model_at(scale)
        model.fit(progress=False)
        mean, variance = model.predict(test, return_variance=True)
        assert (mean / scale - test.exp().sum(1)).abs().max() < 0.01 and (variance.sqrt() / scale).max() < 0.1
    for scale in 1e20 * largest, 1e-20 / largest:
        with pytest.raises(ValueError, match="The values of y span .*Change their units"):
            model_at(scale)
