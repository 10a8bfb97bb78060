"""Shortcuts that only some rows or points take. Each is seen to be taken, and agrees with dense algebra."""

import gpytorch
import pytest
import torch
from gpytorch import kernels as k

from gpytorch_cuts import CutsProductKernel, solver_info
from gpytorch_cuts._factors.iterative import choice
from gpytorch_cuts._posterior import draws
from gpytorch_cuts._posterior.point_columns import PointSum
from gpytorch_cuts._posterior.posterior import Posterior

from . import cases
from .cases import ROWS, Model, Twin, even, lattice, off_grid, some_of, values_at, wrapped
from .test_solvers import anywhere, check, model_of, short

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls


def product_and_twin(x, noise=1e-2):
    model = Model(x, values_at(x), short(CutsProductKernel().double()), noise)
    return model, Twin(model, short(k.RBFKernel().double()))


def test_means_at_many_points_of_the_grid_take_no_columns(monkeypatch):
    model = wrapped("trend", ROWS["uneven, untidy"](), solver="iterative").eval()
    x = torch.cat([off_grid(3), lattice(even(8) ** 2, even(7) ** 0.5, cases.WHOLE)])
    calls = calls_of(monkeypatch, PointSum, "_anywhere")
    with torch.no_grad():
        torch.testing.assert_close(model(x).mean, Twin(model).posterior(x)[0], rtol=0, atol=1e-6)
    assert [len(points) for _, points in calls] == [3]


def test_draws_on_a_full_grid_come_from_its_eigenvalues(monkeypatch):
    x = lattice(even(12), even(10))
    model, twin = product_and_twin(x[5:])
    calls = calls_of(monkeypatch, draws, "_diagonal")
    with torch.no_grad():
        drawn, (mean, covariance) = model.eval()(x).rsample(torch.Size([20_000])), twin.posterior(x)
    deviations = covariance.diagonal().sqrt()
    scores = (drawn - mean) / deviations
    errors = scores.T @ scores / len(scores) - covariance / deviations.outer(deviations)
    assert calls and errors.abs().max() < 0.05 and scores.mean(0).abs().max() < 0.04


def test_a_small_grid_with_many_gaps_is_factorised_densely():
    model, twin = product_and_twin(some_of(lattice(even(24), even(20)), 0.6))
    check(model, "direct", "dense", twin=twin)


def test_gaps_are_factorised_for_many_variances(monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._factors.masked._QUICK_ENTRIES", 0)
    model, twin = product_and_twin(some_of(lattice(even(50), even(48)), 0.9))
    assert solver_info(model).name == "iterative"
    calls = calls_of(monkeypatch, Posterior, "_route_for")
    cases.assert_predicts_as_its_twin(model, anywhere(twin.x, 100), twin=twin)
    posterior = calls[0][0]
    assert vars(posterior)["_factorised"].masked.is_direct


def test_quick_variances_with_a_noise_for_each_row_are_an_upper_bound(monkeypatch):
    x = lattice(even(60), even(50))
    model, twin = product_and_twin(x, 1e-2 * (1 + torch.rand(len(x), dtype=torch.float64)))
    points, calls = anywhere(x, 30), calls_of(monkeypatch, Posterior, "variance")
    with gpytorch.settings.fast_pred_var(), torch.no_grad():
        ratios = model.eval()(points).variance / twin.posterior(points)[1].diagonal()
    assert not calls and ratios.min() >= 1 - 1e-9 and ratios.max() < 5


def test_a_higher_rank_is_tried_while_the_preconditioner_is_poor(monkeypatch):
    monkeypatch.setattr(choice, "_GOOD_MISMATCH", 0.0)
    calls = calls_of(monkeypatch, choice, "VecchiaWhitening")
    x = some_of(lattice(even(50), even(50)), 0.3)
    model = model_of(x, short(k.RBFKernel(), 0.08) + k.LinearKernel(), 1e-4, solver="iterative")
    check(model, "iterative", "neighbours")
    assert [rank for *_, rank in calls[:2]] == [64, 1024]
    assert solver_info(model).logdet_error < 1e-2
