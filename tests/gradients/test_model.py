"""Fitting, explaining and saving a model of values and gradients."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from gpytorch.priors import NormalPrior

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._models.fitting.gradient_likelihood import GradientLikelihood

from .. import dense
from ..cases import FIVE
from .twin import Twin, model_on, rows_on, surface, with_gradients, with_numbers

GRID = IncompleteGrid([torch.linspace(-1, 1, 5)] * 4, cut_level=2)
FAMILIES = ["additive", "product"]


def wells(x):
    return (1 - (-x).exp()).square().sum(1) + 0.3 * (x[:, 1:] * x[:, :-1]).sin().sum(1)


def fitted(y, gradients, family="auto", **options):
    model = CutsGP(IncompleteGridData(GRID, y, gradients=gradients), **options)
    model.fit(progress=False, family=family)
    return model


def error_of(model):
    x = 2 * torch.rand(300, 4, generator=torch.Generator().manual_seed(0)).double() - 1
    x *= GRID.points()[-300 % len(GRID) :].repeat(9, 1)[:300] != 0
    return float((model.predict(x) - wells(x)).square().mean().sqrt())


@pytest.fixture(scope="module")
def numbers():
    return with_gradients(wells)(GRID.points())


@pytest.fixture(scope="module")
def plain_error(numbers):
    return error_of(fitted(numbers[0], None))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_passes_through_the_gradients_and_gains_from_them(family, numbers, plain_error):
    model = fitted(*numbers, family)
    assert (model.fit_result.family, model.fit_result.converged) == (family, True)
    for actual, expected in zip(with_gradients(model.predict)(GRID.points()), numbers, strict=True):
        dense.assert_close(actual, expected, 1e-6)
    assert error_of(model) < plain_error / 10


@pytest.mark.parametrize("noise", [1e-7, 1e-4])
def test_a_little_noise_does_little_harm(noise, numbers):
    y, gradients = numbers
    noisy = fitted(y, gradients + noise * torch.randn_like(gradients))
    assert error_of(noisy) < 2 * error_of(fitted(y, gradients)) + noise


def test_real_noise_is_learned(numbers):
    y, gradients = numbers
    model = fitted(y + 0.01 * torch.randn_like(y), gradients + 0.05 * torch.randn_like(gradients))
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.01, rel=0.5)
    assert model.gradient_noise.sqrt().tolist() == pytest.approx([0.05] * 4, rel=0.3)
    assert error_of(model) < 0.01


def test_given_noise_holds(numbers):
    model = fitted(*numbers, noise=1e-6, gradient_noise=1e-4)
    assert model.gradient_noise.tolist() == pytest.approx([1e-4] * 4)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda gradients: -gradients, "forces"),
        (lambda gradients: 1.89 * gradients, r"about 1\.(89|9) times.*other units"),
        (lambda gradients: gradients[:, [1, 0, 2, 3]], "another order"),
    ],
)
def test_gradients_that_contradict_the_values(spoil, words, numbers):
    with pytest.warns(RuntimeWarning) as caught:
        fitted(numbers[0], spoil(numbers[1]))
    with pytest.raises(RuntimeWarning, match=words):
        raise caught[0].message


@pytest.mark.parametrize("family", FAMILIES)
def test_frozen_parameters_stay_and_a_prior_is_followed(family, numbers):
    model = CutsGP(IncompleteGridData(GRID, numbers[0], gradients=numbers[1]))
    kernel = model.covar_module
    kernel.base_kernel.lengthscale = 0.9
    kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    prior = NormalPrior(*torch.tensor([math.log(3.0), 0.01]).double())
    kernel.register_prior("amplitude_prior", prior, lambda module: module.base_kernel.amplitude.log())
    model.fit(progress=False, family=family)
    assert kernel.base_kernel.lengthscale.flatten().tolist() == pytest.approx([0.9] * 4)
    assert kernel.base_kernel.amplitude.flatten().tolist() == pytest.approx([3.0] * 4, rel=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_s_likelihood_has_the_dense_gradient(family):
    model = model_on(IncompleteGrid([FIVE] * 3, cut_level=2), family).requires_grad_()
    model.covar_module.calibration.fill_(1.0)
    likelihood = GradientLikelihood(model._regression(), None)
    kernel, twin = model.covar_module, Twin(model)
    lengthscale, step = kernel.base_kernel.raw_lengthscale, 1e-4 * torch.randn(3, 1, 1).double()
    value = likelihood()[0] * len(twin.numbers) + kernel.base_penalty()
    slope = (torch.autograd.grad(value, lengthscale)[0] * step).sum()
    ends = []
    for factor in 1, -2:
        lengthscale.data += factor * step
        ends.append(Twin(model).log_likelihood())
    dense.assert_close(slope, (ends[0] - ends[1]) / 2, 1e-4)


def test_no_result_depends_on_the_units(numbers):
    units = torch.tensor([1e-3, 1.0, 40.0, 1e5]).double()
    grid = IncompleteGrid([unit * nodes for unit, nodes in zip(units, GRID.nodes, strict=True)], cut_level=2)
    scaled = CutsGP(IncompleteGridData(grid, 1e4 * numbers[0], gradients=1e4 * numbers[1] / units))
    scaled.fit(progress=False)
    x = torch.rand(20, 4).double() * (GRID.points()[-20:] != 0)
    dense.assert_close(scaled.predict(x * units) / 1e4, fitted(*numbers).predict(x), 1e-5)


def test_fits_in_threads_and_without_autograd(numbers):
    def fit(context):
        with context():
            return error_of(fitted(*numbers))

    with ThreadPoolExecutor(2) as pool:
        errors = list(pool.map(fit, [torch.enable_grad, torch.no_grad]))
    assert errors == pytest.approx([fit(torch.enable_grad)] * 2, rel=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_save_and_load_with_every_kind_of_row(family, tmp_path):
    x, y, gradients = rows_on(GRID, missing=3, bare=2, extra=3)
    model = CutsGP(IncompleteGridData.from_points(x, torch.stack([y, x.sum(1) ** 2], 1), gradients=gradients))
    model.fit(progress=False, family=family)
    model.save(tmp_path / "model")
    loaded, test = CutsGP.load(tmp_path / "model"), torch.rand(9, 4).double()
    torch.testing.assert_close(loaded.data.train_gradients, model.data.train_gradients, equal_nan=True)
    for actual, expected in zip(loaded.predict(test, True), model.predict(test, True), strict=True):
        dense.assert_close(actual, expected, 1e-10)


def sobol_and_dense(family, **rows):
    """The indices, and the first-order ones of the dense mean, over levels at which both sums are exact."""
    model = model_on(IncompleteGrid([FIVE] * 3, cut_level=2), family, **rows)
    nodes = torch.linspace(-1, 1, 12).double()
    weights, twin = torch.full_like(nodes, 1 / 12), Twin(model)
    cross = with_numbers(twin.kernel, torch.cartesian_prod(*[nodes] * 3), twin.x)[:, twin.is_observed]
    mean = (cross @ torch.cholesky_solve(twin.numbers[:, None], twin.factor)).view(12, 12, 12)
    mean = mean - mean @ weights @ weights @ weights
    first = torch.stack([weights @ (mean.movedim(mode, 0) @ weights @ weights) ** 2 for mode in range(3)])
    indices = model.sobol_indices([nodes.tolist()] * 3)
    return indices, first / (mean**2 @ weights @ weights @ weights)


PROJECTED = pytest.mark.xfail(strict=True, reason="Only the extra rows' share in the grid's series is counted.")


@pytest.mark.parametrize(
    ("family", "extra"), [("additive", 0), ("product", 0), pytest.param("product", 3, marks=PROJECTED)]
)
def test_sobol_indices_are_those_of_the_dense_mean(family, extra):
    indices, expected = sobol_and_dense(family, missing=2, bare=2, extra=extra)
    dense.assert_close(indices.first_order, expected, 1e-8)


@pytest.mark.filterwarnings("ignore:The indices leave out")
@pytest.mark.parametrize("family", FAMILIES)
def test_what_the_indices_leave_out_of_extra_rows_is_within_their_error_bars(family):
    indices, expected = sobol_and_dense(family, extra=3)
    assert ((indices.first_order - expected).abs() < indices.first_order_error).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_increments_are_those_of_the_dense_mean(family):
    model = model_on(IncompleteGrid([FIVE] * 3, cut_level=2), family, missing=2, bare=1, extra=2)
    nodes, twin = torch.tensor([-0.45, 0.3, 0.85]).double(), Twin(model)
    increments = model.increments([nodes] * 3)
    for cut in (1,), (0, 2):
        x, expected = torch.cartesian_prod(*[nodes] * len(cut)).view(-1, len(cut)), 0
        for kept in itertools.product([0, 1], repeat=len(cut)):
            points = torch.zeros(len(x), 3).double().index_copy(1, torch.tensor(cut), x * torch.tensor(kept))
            expected += (-1) ** (len(cut) - sum(kept)) * twin.posterior(points)[0]
        dense.assert_close(increments[cut].flatten(), expected)


def test_a_block_too_large_for_memory(monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._memory.memory_limit", lambda: 20_000_000)
    indices = torch.cartesian_prod(*[torch.arange(23)] * 3)
    grid = IncompleteGrid.from_indices([torch.arange(23.0).sin()] * 3, indices[indices.sum(1) < 23])
    y, gradients = surface(grid.points())
    with pytest.raises(MemoryError, match="blocks.*GB"):
        CutsGP(IncompleteGridData(grid, y, gradients=gradients)).fit(progress=False)


def test_what_would_ignore_the_gradients_is_refused(numbers):
    data = IncompleteGridData(GRID, numbers[0], gradients=numbers[1])
    with pytest.raises(ValueError, match="paper"):
        CutsGP(data, "paper")
    with pytest.raises(NotImplementedError, match="gradients"):
        CutsGP(data).leave_one_out()
    with pytest.raises(NotImplementedError, match="CutsProductKernelGrad"):
        CutsGP(data).train()(data.train_x)


def test_rows_that_the_kernel_s_terms_cover_do_not_size_its_remainder():
    """With gradients, a grid of pairs in three inputs has a term for every set of them."""
    grid = IncompleteGrid([[-1.0, -0.5, 0.0, 0.5, 1.0]] * 3, cut_level=2)
    x, y, gradients = rows_on(grid, extra=8)
    model = CutsGP(IncompleteGridData.from_points(x, y, grid=grid, gradients=gradients))
    model.fit(family="additive", progress=False)
    assert model.covar_module.remainder_variances.max() < 1e6
