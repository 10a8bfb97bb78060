"""Values and gradients check each other: a wrong row is named, and right ones never are."""

import warnings

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernelGrad
from torch.distributions import Normal

from benchmarks.adaptive_functions import with_gradients
from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._models.checks import mismatches


def smooth(x):
    return x[:, 0].exp() + x[:, 1].sin() * x[:, 0] + 0.3 * x[:, 2:].square().sum(1)


def fit_of(data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = CutsGP(data).fit(progress=False)
    return result, [str(one.message) for one in caught]


def spoilt(x, row, fault, **options):
    y, gradients = with_gradients(smooth)(x)
    if fault == "value":
        y[row] += 0.3
    else:
        gradients[row] *= {"zeroed": 0.0, "forces": -1.0}[fault]
    return IncompleteGridData.from_points(x, y, gradients=gradients, **options)


@pytest.mark.parametrize(
    ("modes", "row", "fault", "words"),
    [
        (3, 0, "zeroed", "row 0 has a wrong gradient"),
        (3, 47, "value", "row 47 is 0.3 too high"),
        (3, -1, "forces", "has a wrong gradient"),
        (3, -2, "value", "too high"),
        # These have too many numbers to be judged at once.
        (6, 100, "zeroed", "row 100 has a wrong gradient"),
        (6, 200, "value", "row 200 is 0.3 too high"),
    ],
)
def test_one_wrong_number_is_named_on_the_grid_and_off_it(modes, row, fault, words):
    grid = IncompleteGrid([np.linspace(-1, 1, 5)] * modes, cut_level=2)
    x = torch.cat([grid.points(), 2 * torch.rand(6, modes, dtype=torch.float64) - 1])
    result, messages = fit_of(spoilt(x, row, fault, grid=grid))
    assert result.outliers == (row % len(x),) and len(messages) == 1 and words in messages[0]


def test_a_design_s_wrong_run_is_named_and_can_be_forgotten():
    design = AdaptiveDesign([Normal(0.0, 0.5)] * 3, gradients=True).run(with_gradients(smooth), 30, progress=False)
    wrong = design.data.train_x[9:10]
    y, gradients = with_gradients(smooth)(wrong)
    design.tell(wrong, y + 0.05, gradients)
    assert fit_of(design.data)[0].outliers == (9,)
    design.forget(wrong)
    assert fit_of(design.data)[0].outliers == ()


@pytest.mark.parametrize(
    "function",
    [lambda x: torch.exp(-(x - 0.3).abs().sum(1)), lambda x: (x[:, 0] * 4).exp() + x.prod(1), lambda x: x.prod(1) ** 2],
    ids=["kinks", "wall", "polynomial"],
)
def test_right_rows_of_hard_functions_are_not_named(function):
    design = AdaptiveDesign([Normal(0.0, 0.5)] * 3, gradients=True).run(with_gradients(function), 40, progress=False)
    assert fit_of(design.data)[0].outliers == ()


@pytest.mark.parametrize("levels", [[0.5, 1, 4.0], [1.0, 30.0], [-3, 0.1, 5]])
def test_exact_gradients_between_distant_levels_contradict_nothing(levels):
    def function(x):
        return (x[:, 0] + 1) * (0.5 * x[:, 1]).sin() + x[:, 2] ** 4 * x[:, 3]

    design = AdaptiveDesign([[0, 1], range(5), levels, Normal(0.0, 1.0)], gradients=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        design.run(with_gradients(function), 40, progress=False)
    assert not any("contradict" in message for message in fit_of(design.data)[1])


def test_the_judging_kernel_is_the_squared_exponential_and_its_derivatives():
    x, kernel = torch.rand(4, 3, dtype=torch.float64), RBFKernelGrad().double()
    kernel.lengthscale = torch.tensor(0.7, dtype=torch.float64)
    covariance = mismatches._covariance(x.repeat_interleave(4, 0), torch.arange(4).repeat(4), 0.7)
    torch.testing.assert_close(covariance, kernel(x).to_dense().detach())
