"""A design's error, and its user's model, share one fit for the same values."""

import pytest
import torch
from torch.distributions import Normal

from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGridData
from gpytorch_cuts._models import procedure


def function(x):
    return (0.4 * x).exp().sum(1) + (0.3 * x[:, 0] * x[:, 1]).sin()


@pytest.fixture
def fits(monkeypatch):
    calls, fit = [], procedure._fit
    monkeypatch.setattr(procedure, "_fit", lambda *arguments: calls.append(1) or fit(*arguments))
    return calls


@pytest.fixture
def design():
    return AdaptiveDesign([Normal(0.0, 1.0)] * 3).run(function, 60, progress=False)


@pytest.mark.parametrize("is_error_first", [False, True])
def test_the_same_values_are_fitted_once_and_give_the_same_model(design, fits, is_error_first):
    assert not is_error_first or design.error < 0.1
    shared = CutsGP(data := design.data)
    shared.fit(progress=False)
    assert design.error < 0.1 and len(fits) == 1

    copy = IncompleteGridData.from_rows(data.grid, data.positions, data.train_y, data.extra_x)
    alone, x = CutsGP(copy.with_measure(data.measure)), torch.randn(10, 3).double()
    alone.fit(progress=False)
    assert len(fits) == 2
    torch.testing.assert_close(shared.predict(x, True), alone.predict(x, True))


def test_other_values_options_or_settings_are_fitted_afresh(design, fits):
    CutsGP(design.data).fit(progress=False)
    CutsGP(design.data).fit(progress=False, family="product")
    CutsGP(design.data, noise=1e-4).fit(progress=False)
    CutsGP(design.data, max_order=1).fit(progress=False)
    frozen = CutsGP(design.data)
    frozen.covar_module.base_kernel.raw_warp.requires_grad_(False)
    frozen.fit(progress=False)
    x = design.data.train_x[:1]
    design.tell(x, function(x) + 1e-9)
    CutsGP(design.data).fit(progress=False)
    assert len(fits) == 6
