"""The compiled derivative of a sum over cuts."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_cuts import AdaptiveDesign, CutsGP
from gpytorch_cuts._contractions.tangents import term_sum_along
from gpytorch_cuts._grid.family import CutFamily
from gpytorch_cuts._kernels import partials


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 200))
def test_it_is_the_sum_of_products_and_its_derivative(num_modes, level, count):
    family = CutFamily.up_to(num_modes, min(level, num_modes))
    values, (factors, directions) = torch.randn(len(family)).double(), torch.randn(2, num_modes, count).double()

    def plain(factors):
        return sum(value * factors[list(cut)].prod(0) for value, cut in zip(values, family, strict=True))

    expected = torch.autograd.functional.jvp(plain, factors, directions)
    torch.testing.assert_close(term_sum_along(family, values, factors, directions), expected, rtol=1e-12, atol=1e-12)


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
