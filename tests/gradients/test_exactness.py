"""CutsGP with gradients against a dense GP."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts import IncompleteGrid, IncompleteGridData
from gpytorch_cuts._factors.dense import DenseFactor
from gpytorch_cuts._factors.hermite.factor import HermiteFactor
from gpytorch_cuts._factors.hermite.iterative import IterativeHermiteFactor
from gpytorch_cuts._models.model import extra_residuals

from .. import dense
from ..cases import FIVE, GRIDS, LEJA, RAGGED, SKEWED, SPARSE_GRIDS, grids, indices_where, sparse_grids
from ..twins import dense_twin, mixed_points
from .twin import Twin, model_of, model_on, rows_on

SMALL = {
    "reference alone": IncompleteGrid([[0.0]] * 3),
    "one mode": GRIDS["one mode"],
    "level 1": GRIDS["level 1"],
    "level 2": IncompleteGrid([FIVE, SKEWED, [0.0, 0.7], [-0.5, 0.0, 0.5]], cut_level=2),
    "own cuts": IncompleteGrid(RAGGED[:4], cuts=[(0, 2, 3), (1, 2)]),
    "full": IncompleteGrid([FIVE, SKEWED], cut_level=2),
    "constant mode": GRIDS["constant mode"],
    "corner reference": GRIDS["corner reference"],
    "total degree": IncompleteGrid.from_indices([LEJA] * 3, indices_where([5] * 3, lambda row: row.sum() <= 4)),
    "ragged": SPARSE_GRIDS["ragged with a constant mode"],
}
UNTIDY = {"missing": 3, "bare": 4, "extra": 5}
every_family = pytest.mark.parametrize("family", ["additive", "product"])


def assert_exact(model, factor, tolerance=1e-8, with_likelihood=True):
    twin, posterior = Twin(model), model._posterior()
    assert type(posterior.route.core) is factor
    test = (mixed_points(model.data.grid, 4) + 0.2 * torch.randn(13, model.data.grid.num_modes)).requires_grad_()
    mean, covariance = twin.posterior(test)
    pairs = zip(model.predict(test, return_variance=True), (mean + twin.offset, covariance.diagonal()), strict=True)
    for actual, expected in pairs:
        dense.assert_close(actual, expected, tolerance)
        slopes = (torch.autograd.grad(value.sum(), test, retain_graph=True)[0] for value in (actual, expected))
        dense.assert_close(*slopes, tolerance)
    dense.assert_close(model(test.detach()).covariance_matrix, covariance, tolerance)
    if with_likelihood:
        dense.assert_close(posterior.log_likelihood(), twin.log_likelihood(), tolerance)
    return twin


@every_family
@pytest.mark.parametrize("name", SMALL)
def test_without_noise(name, family):
    assert_exact(model_on(SMALL[name], family), HermiteFactor)


@every_family
@pytest.mark.parametrize("name", ["level 2", "total degree", "ragged"])
@pytest.mark.parametrize("rows", [{"missing": 4}, {"bare": 5}, {"extra": 4}, UNTIDY], ids=str)
def test_untidy_rows(name, family, rows):
    assert_exact(model_on(SMALL[name], family, **rows), HermiteFactor)


@every_family
@pytest.mark.parametrize("name", ["level 2", "total degree"])
@pytest.mark.parametrize("rows", [{}, UNTIDY], ids=str)
@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_with_noise(name, family, rows, solver):
    model = model_on(SMALL[name], family, 1e-2, solver, **rows)
    is_dense = solver == "auto"
    twin = assert_exact(model, DenseFactor if is_dense else IterativeHermiteFactor, with_likelihood=is_dense)
    info = model.solver_info()
    assert info.name == ("direct" if is_dense else "iterative")
    assert abs(model._posterior().log_likelihood() - twin.log_likelihood()) < 2 * info.logdet_error + 1e-6


def test_repeated_rows_with_their_own_noise():
    grid = SMALL["level 2"]
    x, y, gradients = rows_on(grid, repeats=6, **UNTIDY)
    y, gradients = y + 0.05 * torch.randn_like(y), gradients + 0.05 * torch.randn_like(gradients)
    data = IncompleteGridData.from_points(x, y, 0.01 * (1 + torch.rand_like(y)), grid=grid, gradients=gradients)
    assert_exact(model_of(data, noise=1e-2), DenseFactor, with_likelihood=False)


@every_family
@pytest.mark.parametrize("name", ["level 2", "total degree"])
def test_gradients_at_a_few_points_need_no_filling(name, family):
    grid = SMALL[name]
    x, y, gradients = rows_on(grid)
    gradients[(x != grid.reference).sum(1) > 0] = torch.nan
    model = model_of(IncompleteGridData.from_points(x, y, grid=grid, gradients=gradients), family)
    assert_exact(model, HermiteFactor)
    assert len(model._posterior().factor.missing.places) == grid.layout.sizes.sum()


def test_a_cut_grid_has_no_block_above_its_level_plus_one():
    structure = model_on(IncompleteGrid([LEJA[:7]] * 6, cut_level=2))._posterior().columns.numbers.structure
    assert structure.blocks.shapes[-1][1] == 3


@given(st.one_of(grids(max_modes=3), sparse_grids(max_modes=3, max_nodes=5)), st.integers(0, 2**31))
def test_awkward_grids_in_odd_units(grid, seed):
    torch.manual_seed(seed)
    x, y, gradients = rows_on(grid, missing=seed % 2, bare=seed % 3 // 2, extra=seed % 4)
    units = 10.0 ** torch.randint(-6, 7, (grid.num_modes,)).double()
    scaled = IncompleteGrid.from_slots(grid.slots * units[:, None], grid.layout)
    data = IncompleteGridData.from_points(x * units, y * 1e3, grid=scaled, gradients=gradients * 1e3 / units)
    model, test = model_of(data, "product" if seed % 5 < 2 else "additive"), mixed_points(grid, 4) * 1.2 * units
    twin = Twin(model)
    mean, covariance = twin.posterior(test)
    # Nodes that are close beside their mode's reach cost the dense solve its digits.
    tolerance = max(1e-8, 1e-11 / float((twin.factor.diagonal() ** 2 / twin.covariance.diagonal()).min().sqrt()))
    actual = model.predict(test, return_variance=True)
    dense.assert_close(actual[0], mean + twin.offset, tolerance)
    dense.assert_close(actual[1], covariance.diagonal(), tolerance)


@pytest.mark.parametrize("noise", [0.0, 1e-2])
def test_each_terms_posterior(noise):
    model = model_on(SMALL["level 2"], noise=noise, **UNTIDY)
    twin, test = Twin(model), mixed_points(SMALL["level 2"], 3)
    for cut in (1,), (0, 3), "remainder":
        mean, covariance = twin.posterior(test, dense_twin(model, [cut]))
        actual = model.predict_term(cut, test, return_variance=True)
        dense.assert_close(actual[0], mean)
        dense.assert_close(actual[1], covariance.diagonal())


@every_family
@pytest.mark.parametrize("noise", [0.0, 1e-2])
def test_an_extra_row_is_left_out_with_its_gradient(family, noise):
    model = model_on(SMALL["total degree"], family, noise, **UNTIDY)
    twin = Twin(model)
    owners = torch.arange(len(model.data)).repeat_interleave(4)[twin.is_observed]
    precision, expected = torch.cholesky_inverse(twin.factor), []
    for row in range(len(model.data) - 5, len(model.data)):
        covariance = torch.linalg.inv(precision[owners == row][:, owners == row])
        expected.append([covariance[0] @ precision[owners == row] @ twin.numbers, covariance[0, 0]])
    errors, variances, noises, *_ = extra_residuals(model)
    for pair in zip((errors, variances + noises), torch.tensor(expected).T, strict=True):
        dense.assert_close(*pair)


def test_second_derivatives_of_the_mean():
    model = model_on(SMALL["level 2"], **UNTIDY)
    twin, point = Twin(model), torch.tensor([[0.3, -0.2, 0.5, 0.1]]).double()
    means = model.predict, lambda x: twin.posterior(x)[0]
    dense.assert_close(*(torch.autograd.functional.hessian(lambda x, f=f: f(x).sum(), point) for f in means))
