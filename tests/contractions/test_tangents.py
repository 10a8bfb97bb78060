"""The compiled derivative of a sum over cuts."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._contractions.tangents import ByOrder, term_sum_along, term_sum_at
from gpytorch_cuts._grid.family import CutFamily
from gpytorch_cuts._kernels import partials
from gpytorch_cuts._operators import general
from gpytorch_cuts._operators.hermite.equations import Equations
from tests import dense
from tests.gradients.twin import Twin, model_on
from tests.twins import dense_twin, mixed_points


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 200))
def test_it_is_the_sum_of_products_and_its_derivative(num_modes, level, count):
    family = CutFamily.up_to(num_modes, min(level, num_modes))
    values, (factors, directions) = torch.randn(len(family)).double(), torch.randn(2, num_modes, count).double()

    def plain(factors):
        return sum(value * factors[list(cut)].prod(0) for value, cut in zip(values, family, strict=True))

    expected = torch.autograd.functional.jvp(plain, factors, directions)
    torch.testing.assert_close(term_sum_along(family, values, factors, directions), expected, rtol=1e-12, atol=1e-12)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 100), st.booleans())
def test_every_set_of_modes_has_the_term_of_its_order(num_modes, num_weights, count, has_values):
    family, by_order = CutFamily.up_to(num_modes, 1), ByOrder(torch.rand(num_weights).double(), 0.7)
    values, (factors, directions) = torch.randn(len(family)).double(), torch.randn(2, num_modes, count).double()

    def plain(factors):
        total = has_values * (values[0] + values[1:] @ factors)
        for order in range(num_modes + 1):
            last = min(order, num_weights - 1)
            for modes in itertools.combinations(range(num_modes), order):
                total = total + by_order.weights[last] * 0.7 ** (order - last) * factors[list(modes)].prod(0)
        return total

    expected, own = torch.autograd.functional.jvp(plain, factors, directions), values if has_values else None
    actual = (
        *term_sum_along(family, own, factors, directions, by_order),
        term_sum_at(family, own, factors, by_order),
    )
    torch.testing.assert_close(actual, (*expected, expected[0]), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("family", ["additive", "product"])
def test_a_noisy_model_with_extra_rows_predicts_many_points_as_dense_algebra_does(family, monkeypatch):
    grid = IncompleteGrid.sparse([[-1.0] * 5, [1.0] * 5], 2)
    x, test = torch.cat([grid.points(), 2 * torch.rand(30, 5).double() - 1]), 2 * torch.rand(2000, 5).double() - 1
    y = x.sum(1).div(3).sin()
    (model := CutsGP(IncompleteGridData.from_points(x, y, 1e-4, grid=grid))).fit(family=family, progress=False)
    kernel, mean = dense_twin(model), model.mean_module.constant
    with torch.no_grad():
        expected = mean + kernel(test, x) @ torch.linalg.solve(kernel(x, x) + 1e-4 * dense.eye(len(x)), y - mean)
    owner, name = (partials.TermSum, "at") if family == "additive" else (general, "over_backgrounds")
    compiled, calls = getattr(owner, name), []
    monkeypatch.setattr(owner, name, lambda *arguments, **named: calls.append(1) or compiled(*arguments, **named))
    dense.assert_close(model.predict(test), expected)
    assert calls


@pytest.mark.parametrize("family", ["additive", "product"])
def test_a_model_with_gradients_predicts_the_same_with_autograd_and_without(family, monkeypatch):
    def f(x):
        rates = torch.arange(1, 6).double() / 5
        return (x @ rates).sin(), (x @ rates).cos()[:, None] * rates

    design = AdaptiveDesign([torch.distributions.Uniform(-1.0, 1.0)] * 5, gradients=True).run(f, 40, progress=False)
    (model := CutsGP(design.data)).fit(family=family, progress=False)
    along, calls, x = partials.TermSum.along, [], 2 * torch.rand(150, 5).double() - 1
    monkeypatch.setattr(partials.TermSum, "along", lambda *arguments: calls.append(1) or along(*arguments))
    expected = model.predict(x.clone().requires_grad_()).detach()
    assert not calls
    torch.testing.assert_close(model.predict(x), expected, rtol=0, atol=1e-8)
    assert calls


@pytest.mark.parametrize("family", ["additive", "product"])
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_extra_rows_with_gradients_take_the_compiled_loops_and_equal_dense_algebra(family, noise, monkeypatch):
    calls = set()
    for owner, name in (Equations, "some_features"), (partials.TermSum, "along"):
        compiled = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments, f=compiled: calls.add(f.__name__) or f(*arguments))
    grid = IncompleteGrid([[-1.0, 0.0, 0.8]] * 4, cut_level=2)
    model, x = model_on(grid, family, noise, extra=6), mixed_points(grid, 60)
    twin = Twin(model)
    dense.assert_close(model.predict(x), twin.offset + twin.posterior(x)[0], 1e-7)
    assert calls == {"some_features", "along"}
