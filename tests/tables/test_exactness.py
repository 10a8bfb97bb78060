"""The Matérn forms' likelihood, tests and posteriors against dense algebra."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData, solver_info
from gpytorch_cuts._gpytorch.matern_forms import Form, MaternForms
from gpytorch_cuts._models.fitting.matern_fit import MaternLikelihood
from gpytorch_cuts._models.fitting.table_tests import TableTests
from gpytorch_cuts._models.table import Table

from .. import dense
from .common import dense_posterior, lattice, matern_twin, rough

every_form = pytest.mark.parametrize("form", [Form.PRODUCT, Form.RADIAL])
EVEN, UNEVEN = np.linspace(0, 1, 48), np.geomspace(0.1, 1, 50)


def in_form(data, form, noise=1e-3):
    model = CutsGP(data)
    kernel = model.covar_module
    kernel.matern.reset(form)
    kernel.matern.raw_modes.normal_(0, 0.3)
    kernel.matern.raw_modes[:, 3:] += 0.5
    model.likelihood.noise = noise
    return model.eval(), matern_twin(kernel.matern, kernel.matern_variance())


def with_holes(nodes, share):
    values = rough(lattice(*nodes)).view(*map(len, nodes))
    return IncompleteGridData.from_array(values.masked_fill(torch.rand(values.shape) > share, torch.nan), nodes)


def inside(x, count):
    return x.amin(0) + (x.amax(0) - x.amin(0)) * torch.rand(count, x.shape[1], dtype=torch.float64)


def assert_dense(model, twin, test, tolerance):
    data, offset = model.data, model.mean_module.constant.item()
    mean, variance = dense_posterior(twin, data.train_x, data.train_y - offset, model.likelihood.noise.item(), test)
    actual = model.predict(test, return_variance=True)
    dense.assert_close(actual[0], mean + offset, tolerance)
    dense.assert_close(actual[1], variance, tolerance)


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from([[0, 1], [0, 1, 2, 3], [0.01, 0.1, 1, 10], [-3, 0, 0.2, 1, 4]]), min_size=2, max_size=3),
    st.sampled_from([Form.PRODUCT, Form.RADIAL]),
    st.integers(0, 2),
    st.integers(0, 2),
)
def test_the_likelihood_and_its_gradient(nodes, form, repeats, extra):
    x = lattice(*nodes)
    grid = IncompleteGridData.from_points(x, x[:, 0]).grid
    x = torch.cat([x[1:], x[1 : 1 + repeats], inside(x, extra)])
    table = Table(IncompleteGridData.from_points(x, torch.randn(len(x)), grid=grid))
    forms, y = MaternForms(table.spacings()), table.data.train_y
    forms.reset(form)
    likelihood = MaternLikelihood(forms, table, y, None)
    likelihood.raw_noise.data.fill_(0.8)
    parameters = [forms.raw_modes.normal_(0, 0.5).requires_grad_(), forms.raw_variance.requires_grad_()]
    parameters.append(likelihood.raw_noise)
    matrix = matern_twin(forms, forms.variance)(table.x, table.x) + likelihood.noise * dense.eye(len(y))
    expected = (dense.log_likelihood(matrix, y) - forms.penalty() - likelihood.raw_noise**2 / 2) / len(y)
    actual = likelihood()[0]
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value, parameters) for value in (actual, expected)))


@every_form
def test_rows_and_whole_nodes_are_left_out_as_by_solving_again(form):
    model, twin = in_form(with_holes((UNEVEN[::10], EVEN[::12]), 0.85), form)
    x, y, noise = model.data.train_x, model.data.train_y, model.likelihood.noise.detach()
    left_out = TableTests(Table(model.data), y).left_out(model.covar_module.function_of(2), noise)

    def without(masks):
        parts = [(y[held], *dense_posterior(twin, x[~held], y[~held], noise, x[held])) for held in masks]
        values, means, variances = map(torch.cat, zip(*parts, strict=True))
        return (values - means).sort().values, variances.sort().values

    tests = [(left_out.at_nodes, torch.eye(len(x), dtype=torch.bool))]
    tests += [(left_out.whole_nodes[mode], x[:, mode] == x[:, mode].unique()[1:-1, None]) for mode in range(2)]
    for residuals, masks in tests:
        torch.testing.assert_close((residuals.errors.sort().values, residuals.variances.sort().values), without(masks))


@pytest.mark.parametrize(
    ("form", "nodes", "share", "solver"),
    [
        (Form.PRODUCT, (EVEN[::6], UNEVEN[::7]), 0.8, "dense Cholesky"),
        (Form.RADIAL, (EVEN[::6], UNEVEN[::7], [0, 1, 3.5]), 0.3, "dense Cholesky"),
        (Form.PRODUCT, (EVEN, UNEVEN), 0.97, "Kronecker"),
        (Form.RADIAL, (EVEN, EVEN), 0.9, "MINRES.*one product"),
        (Form.RADIAL, (EVEN, UNEVEN), 0.9, "MINRES.*a sum of"),
    ],
)
def test_each_solver_gives_the_dense_posterior(form, nodes, share, solver):
    model, twin = in_form(with_holes(nodes, share), form)
    assert_dense(model, twin, inside(model.data.train_x, 6), 1e-4)
    assert re.search(solver, solver_info(model).detail)


@pytest.mark.parametrize(("noise", "is_bound"), [(1e-6, True), (0.5, False)])
def test_many_variances_are_those_of_the_nearest_rows_only_if_that_is_close(noise, is_bound):
    x = lattice(EVEN, EVEN)[200:]
    model, _ = in_form(IncompleteGridData.from_points(x, rough(x)), Form.RADIAL, noise)
    kernel = model.covar_module
    # Under a smooth kernel, far rows help to average the noise out.
    kernel.matern.raw_modes[:, 3:] -= 0.0 if is_bound else 3.0
    twin = matern_twin(kernel.matern, kernel.matern_variance())
    test = inside(x, 20)
    ratios = model.predict(test, True)[1] / dense_posterior(twin, x, rough(x), noise, test)[1]
    assert ratios.min() > 1 - 1e-6 and ratios.max() < 1.15 and (ratios.max() > 1 + 1e-6) == is_bound


@every_form
def test_a_category_and_a_general_grid(form):
    values = torch.randn(3, 5).double().numpy()
    model, twin = in_form(IncompleteGridData.from_array(values, {"kind": list("cab"), "size": UNEVEN[::10]}), form)
    assert_dense(model, twin, lattice([0, 2], [0.2, 0.5]), 1e-8)
    grid = IncompleteGrid.from_indices([EVEN[::8], UNEVEN[::9]], [(i, j) for i in range(6) for j in range(6 - i)])
    model, twin = in_form(IncompleteGridData(grid, rough(grid.points())), form)
    assert_dense(model, twin, inside(grid.points(), 5), 1e-8)


@every_form
def test_terms_add_up_and_sobol_indices_are_those_of_the_mean(form):
    x = lattice(EVEN[::6], UNEVEN[::7])[2:]
    model, _ = in_form(IncompleteGridData.from_points(x, rough(x) * (1 + x[:, 1])), form)
    test = inside(x, 5)
    dense.assert_close(sum(model.predict_term(cut, test) for cut in model.data.grid.cuts), model.predict(test), 1e-9)
    middles = (torch.arange(150) + 0.5) / 150
    means = model.predict(lattice(*(low + (high - low) * middles for low, high in zip(*x.aminmax(dim=0), strict=True))))
    means, indices = means.view(150, 150), model.sobol_indices()
    expected = torch.stack([means.mean(1).var(correction=0), means.mean(0).var(correction=0)]) / means.var(correction=0)
    assert ((indices.first_order - expected).abs() < indices.first_order_error).all()
    dense.assert_close(indices.first_order, expected, 1e-3 if form == Form.PRODUCT else 0.02)


@every_form
def test_a_large_table_is_fitted_and_tested_in_boxes(form):
    model, twin = in_form(with_holes((EVEN[::2], UNEVEN), 0.9), form)
    table, forms, noise = Table(model.data), model.covar_module.matern, model.likelihood.noise.detach()
    x, y = table.x, model.data.train_y
    likelihood = MaternLikelihood(forms, table, y, noise)
    boxes, standard = likelihood._boxes, matern_twin(forms, forms.variance)
    assert len(boxes) > 1 and torch.equal(torch.cat(boxes).sort().values, torch.arange(len(y)))
    parts = [dense.log_likelihood(standard(x[rows], x[rows]) + noise * dense.eye(len(rows)), y[rows]) for rows in boxes]
    torch.testing.assert_close(likelihood()[0], (sum(parts) - forms.penalty()) / len(y))

    tests, errors = TableTests(table, y), []
    assert len(tests._boxes) == 2
    for rows in tests._boxes:
        precision = torch.linalg.inv(twin(x[rows], x[rows]) + noise * dense.eye(len(rows)))
        errors.append(precision @ y[rows] / precision.diagonal())
    actual = tests.left_out(model.covar_module.function_of(2), noise).at_nodes.errors
    torch.testing.assert_close(actual.sort().values, torch.cat(errors).sort().values)


def test_the_radial_kernel_on_a_large_general_grid():
    indices = [(i, j) for i in range(48) for j in range(50) if i + j < 72]
    grid = IncompleteGrid.from_indices([EVEN, UNEVEN], indices)
    model, twin = in_form(IncompleteGridData(grid, rough(grid.points())), Form.RADIAL)
    assert_dense(model, twin, inside(grid.points(), 4), 1e-4)
    assert solver_info(model).name == "iterative"
