"""CutsGP's product family against dense algebra: its fit, its posterior, its terms and its indices."""

import itertools

import pytest
import torch

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData, io
from gpytorch_cuts._models.fitting.product_fit import ProductLikelihood

from .. import dense
from ..twins import assert_same_with_gradients, dense_twin, mixed_points
from .examples import SOME_GRIDS, dense_posterior, in_family, untidy_data

GRIDS = {name: SOME_GRIDS[name] for name in ("own cuts", "constant mode", "sparse")}
GRIDS["full"] = IncompleteGrid([[-1.0, 0.0, 0.4, 1.0]] * 3)


@pytest.fixture(params=itertools.product(GRIDS, [0.0, 1e-2], [(0, 0), (3, 4)]), ids=str)
def model(request):
    name, noise, untidiness = request.param
    model = in_family(untidy_data(GRIDS[name], *untidiness), "product", noise)
    model.covar_module.base_kernel.lengthscale = 0.3
    return model


def test_predictions_also_after_saving(model, tmp_path):
    test = mixed_points(model.data.grid, 12)
    mean, covariance = dense_posterior(model, test)
    dense.assert_close(torch.stack(model.predict(test, True)), torch.stack([mean, covariance.diag()]), 1e-7)
    dense.assert_close(model(test).covariance_matrix, covariance, 1e-7)
    dense.assert_close(model.predict(model.data.grid), dense_posterior(model, model.data.grid.points())[0], 1e-7)
    model.save(tmp_path / "model")
    assert torch.equal(CutsGP.load(tmp_path / "model").predict(test), model.predict(test))


def test_left_out_rows(model):
    x, y = model.data.train_x, model.data.train_y - model.mean_module.constant
    precision = torch.linalg.inv(dense_twin(model)(x, x) + model.likelihood.noise * dense.eye(len(x)))
    dense.assert_close(model.leave_one_out()[0], precision @ y / precision.diag(), 1e-6)


def test_terms_are_increments_and_add_up(model):
    grid = model.data.grid
    cut, x = grid.cuts[-1], mixed_points(grid, 2)[:3]
    masks = torch.zeros(2 ** len(cut), grid.num_modes, dtype=torch.bool)
    masks[:, cut] = torch.tensor(list(itertools.product([False, True], repeat=len(cut))))
    signs = (-1.0) ** (len(cut) - masks.sum(1)).double()
    posteriors = [dense_posterior(model, torch.where(masks, point, grid.reference)) for point in x]
    expected = torch.tensor([[signs @ mean, signs @ covariance @ signs] for mean, covariance in posteriors]).T
    dense.assert_close(torch.stack(model.predict_term(cut, x, True)), expected, 1e-6)
    dense.assert_close(sum(model.predict_term(one, x) for one in [*grid.cuts, "remainder"]), model.predict(x))
    table = model.increments([[0.3, -0.45]] * grid.num_modes)[cut]
    corners = torch.cartesian_prod(*[torch.tensor([0.3, -0.45], dtype=torch.float64)] * len(cut))
    dense.assert_close(table.flatten(), model.predict_term(cut, corners))


def test_sobol_indices_equal_those_of_a_full_table(model):
    num_modes = model.data.grid.num_modes
    points = torch.rand(num_modes, 2, dtype=torch.float64)
    indices, values = (
        model.sobol_indices([(row, [0.5, 0.5]) for row in points]),
        model.predict(torch.cartesian_prod(*points)),
    )
    signs = torch.cartesian_prod(*[torch.tensor([1.0, -1.0])] * num_modes)
    sets = [cut for order in range(num_modes) for cut in itertools.combinations(range(num_modes), order + 1)]
    shares = {cut: float((values * signs[:, cut].prod(1)).mean().square() / values.var(correction=0)) for cut in sets}
    assert indices == pytest.approx({cut: shares[cut] for cut in model.data.grid.cuts[1:]}, abs=1e-7)
    totals = [sum(share for cut, share in shares.items() if mode in cut) for mode in range(num_modes)]
    assert indices.total.tolist() == pytest.approx(totals, abs=1e-7)
    assert indices.first_order.tolist() == pytest.approx([shares[mode,] for mode in range(num_modes)], abs=1e-7)
    assert indices.remainder == pytest.approx(1 - sum(indices.values()), abs=1e-7)


def test_the_compiled_likelihood_and_its_gradient():
    model = in_family(untidy_data(GRIDS["sparse"], 2, 5), "product", 1e-2)
    kernel, x, y = model.covar_module, model.data.train_x, model.data.train_y
    kernel.calibration.fill_(1.0)
    matrix = dense_twin(model)(x, x) + model.likelihood.noise * dense.eye(len(x))
    expected = (dense.log_likelihood(matrix, y - y.mean()) - kernel.base_penalty()) / len(x) + kernel.output_scale.log()
    parameters = [*kernel.base_kernel.parameters(), kernel.raw_order_variances, model.likelihood.raw_noise]
    assert_same_with_gradients(ProductLikelihood(model._regression())()[0], expected, parameters, 1e-7)


def test_each_output_gets_its_own_family_and_both_are_written_to_tables(tmp_path):
    def both(x):
        return torch.stack([(-(x - 0.2).square().sum(1)).exp(), x.sin().sum(1) + x[:, 0] * x[:, 1]], 1)

    grid = IncompleteGrid([torch.linspace(-1, 1, 5)] * 4, cut_level=2)
    x = torch.cat([grid.points(), 2 * torch.rand(30, 4).double() - 1])
    model = CutsGP(IncompleteGridData.from_points(x, both(x), grid=grid))
    result, test = model.fit(progress=False), 2 * torch.rand(200, 4).double() - 1
    assert result.family == "mixed" and [one.family for one in result.outputs] == ["product", "additive"]
    assert ((model.predict(test) - both(test)).square().mean(0).sqrt() < 0.05 * both(test).std(0)).all()
    io.write_sindo(tmp_path, model.outputs[0])
    dense.assert_close(
        io.read_sindo(tmp_path).increments()[0, 1].abs().max(), model.increments()[0, 1][..., 0].abs().max(), 1e-6
    )
    assert model.fit(family="additive", progress=False).family == "additive"
    with pytest.raises(ValueError, match="family must be"):
        model.fit(family="rbf")
