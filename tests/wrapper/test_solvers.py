"""Which solver a wrapped kernel gets on more rows than a dense factor takes, and that it is right there."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels as k
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError

from gpytorch_cuts import (
    ConvergenceWarning,
    CutsAdditiveKernel,
    CutsKernel,
    CutsProductKernel,
    FallbackWarning,
    IncompleteGrid,
    solver_info,
)

from . import cases
from .cases import Model, Twin, even, gradient, jiggled, lattice, log_likelihood, some_of, values_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def short(kernel, length=0.2):
    kernel.lengthscale = length
    return kernel


def model_of(x, kernel, noise=1e-2, **options):
    return Model(x, values_at(x), CutsKernel(kernel, **options), noise)


def anywhere(x, count=5):
    return torch.rand(count, x.shape[1], dtype=torch.float64)


def without_a_block(x):
    return x[(x - 0.5).abs().amax(1) > 0.3]


def check(model, solver, detail, is_exact=True, twin=None):
    x = model.train_inputs[0]
    cases.assert_likelihood_as_its_twin(model, solver, twin)
    assert detail in solver_info(model).detail
    cases.assert_predicts_as_its_twin(model, anywhere(x), is_exact, twin)


@pytest.mark.parametrize(
    ("points", "detail"),
    [
        (lambda: lattice(even(15), even(12), even(12)), "Kronecker"),
        (lambda: IncompleteGrid([2 * even(7) - 1] * 5).points(), "eliminated"),
    ],
)
def test_a_single_product_keeps_the_direct_solvers(points, detail):
    x = points()
    seasons = k.PeriodicKernel(active_dims=[2]) + k.ConstantKernel()
    check(model_of(x, jiggled(k.ScaleKernel(k.RBFKernel(ard_num_dims=x.shape[1]) * seasons))), "direct", detail)


@pytest.mark.parametrize("space", [k.MaternKernel, k.PiecewisePolynomialKernel, k.RBFKernel])
@pytest.mark.parametrize("is_tidy", [True, False])
def test_stations_times_time_is_a_kronecker_product(space, is_tidy):
    places = torch.rand(70, 2, dtype=torch.float64)
    x = torch.column_stack([even(30).repeat(70), places.repeat_interleave(30, 0)])
    x = x if is_tidy else torch.cat([x[9:], anywhere(x)])[torch.randperm(len(x) - 4)]
    model = model_of(x, k.ScaleKernel(short(space(active_dims=[1, 2])) * k.MaternKernel(active_dims=[0])))
    check(model, "direct", "Kronecker")
    cases.assert_predicts_as_its_twin(model, x[:100] + 0.0)


@pytest.mark.parametrize("noise", [1e-2, 1e-5])
def test_a_sum_on_a_complete_grid(noise):
    kernel = k.ScaleKernel(short(k.RBFKernel(), 0.5)) + k.ScaleKernel(short(k.RBFKernel(), 0.08))
    check(model_of(lattice(even(50), even(42)), kernel, noise), "iterative", "eigenvectors")


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_matern_on_even_nodes_is_one_convolution(dtype):
    x = without_a_block(lattice(even(60), even(55))).to(dtype).double()
    model = model_of(x, k.ScaleKernel(short(k.MaternKernel(0.5, ard_num_dims=2))), 1e-4)
    check(model, "iterative", "one product", is_exact=dtype is torch.float64)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_a_mixture_moves_predictions_by_a_thousandth_of_a_deviation_even_at_a_faint_noise(nu):
    x = lattice(even(50) ** 2, even(42))
    model = model_of(x, short(k.MaternKernel(nu), 1.0), 1e-8, solver="iterative")
    model.set_train_data(targets=torch.linalg.cholesky(Twin(model).matrix().detach()) @ torch.randn(len(x)).double())
    assert "a sum of" in solver_info(model).detail
    cases.assert_predicts_as_its_twin(model, torch.cat([anywhere(x), x[:5] + 1e-3]), is_exact=False)


def test_a_long_axis_is_not_diagonalised():
    x = some_of(lattice(even(1500), even(3)), 0.5)
    kernel = CutsProductKernel(IncompleteGrid([even(1500), even(3)], cut_level=2))
    kernel.lengthscale = torch.tensor([0.01, 0.5])
    stock = k.RBFKernel(ard_num_dims=2).double()
    stock.lengthscale = kernel.lengthscale.detach()
    model = Model(x, values_at(x), kernel)
    check(model, "iterative", "neighbours", twin=Twin(model, stock))


def test_a_series_of_one_input():
    x = some_of(even(3000)[:, None], 0.8)
    check(model_of(x, short(k.MaternKernel(), 0.02) + k.PeriodicKernel()), "iterative", "neighbours")


@pytest.mark.parametrize("kind", [CutsProductKernel, CutsAdditiveKernel])
@pytest.mark.parametrize(
    "holes",
    [lambda x: some_of(x, 0.05), lambda x: x[(x[:, 0] - x[:, 1]).abs() < 0.026], lambda x: x[x.amin(1) < 0.026]],
    ids=["random", "band", "block"],
)
def test_a_lattice_keeps_its_structure_down_to_a_twentieth(kind, holes):
    x = holes(lattice(even(210), even(200)))
    kernel = short(kind(), 0.1)
    model = Model(x, values_at(x), kernel)
    info = solver_info(model)
    assert len(x) > 2000 and info.name in ("direct", "iterative") and "extra" not in info.detail
    check(model, info.name, "", twin=Twin(model, kernel))


def test_wide_gaps_are_conditioned_on_neighbours_and_scattered_ones_are_corrected():
    x = lattice(even(80), even(80))
    for rows, detail in (without_a_block(x), "neighbours"), (some_of(x, 0.64), "iterated on"):
        assert detail in solver_info(model_of(rows, k.RBFKernel())).detail


@pytest.mark.parametrize("kind", [CutsProductKernel, CutsAdditiveKernel, lambda grid: CutsKernel(k.RQKernel(), grid)])
@pytest.mark.parametrize("level", [2, 3])
def test_a_given_grid_is_the_one_used(kind, level):
    grid = IncompleteGrid([even(41), even(9), even(9)], cut_level=level)
    x, kernel = some_of(grid.points(), 0.15), kind(grid)
    kernel.solver = "iterative"
    model = Model(x, values_at(x), kernel)
    assert kernel.grid is grid
    check(model, "iterative", "41 x 9 x 9" if level == 3 else repr(grid), is_exact=False, twin=Twin(model, kernel))


def test_a_noise_for_each_row_and_rows_off_the_grid():
    x = torch.cat([some_of(lattice(even(60), even(50)), 0.7), torch.rand(40, 2).double()])
    noise = 10 ** (-4 + 3 * torch.rand(len(x), dtype=torch.float64))
    check(model_of(x, short(k.RBFKernel()) + k.LinearKernel(), noise), "iterative", "40 extra points")


@pytest.mark.parametrize("rows", ["even", "uneven, untidy", "thin", "cuts, untidy", "sparse"])
@pytest.mark.parametrize("name", ["trend", "RQ"])
def test_with_a_probe_for_every_row_the_gradient_is_exact(name, rows, monkeypatch):
    def units(size, count, seed=0):
        return torch.eye(size, max(count, 1), dtype=torch.float64) * count**0.5

    x = cases.ROWS[rows]().unique(dim=0)
    monkeypatch.setattr("gpytorch_cuts._factors.iterative.factor._NUM_PROBES", len(x))
    monkeypatch.setattr("gpytorch_cuts._factors.iterative.factor._PROBE_TOLERANCE", 1e-9)
    for module in "vecchia", "eigen_whitening":
        monkeypatch.setattr(f"gpytorch_cuts._factors.iterative.{module}.rademacher", units)
    model = cases.wrapped(name, x, solver="iterative")
    twin, value = Twin(model), log_likelihood(model)
    expected = twin.log_likelihood()
    torch.testing.assert_close(value, expected, rtol=1e-6, atol=1e-4)
    slopes = gradient(value, model.covar_module, model.likelihood), gradient(expected, twin.kernel, twin.likelihood)
    torch.testing.assert_close(*slopes, rtol=1e-4, atol=1e-3)


def test_the_estimate_is_seeded_and_leaves_the_generator_alone():
    x = cases.ROWS["thin"]()
    y, state = values_at(x), torch.get_rng_state()
    values = [log_likelihood(Model(x, y, CutsKernel(short(k.MaternKernel()), solver="iterative"))) for _ in range(2)]
    assert values[0] == values[1] and torch.equal(state, torch.get_rng_state())


def test_an_iteration_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._factors.minres.MAX_STEPS", 2)
    model = model_of(some_of(lattice(even(40), even(40)), 0.3), short(k.RBFKernel(), 0.05), 1e-6, solver="iterative")
    with pytest.warns(ConvergenceWarning, match=r"relative residual of \d.*noise"):
        log_likelihood(model)


def indefinite(noise):
    """The kernel's least eigenvalue is about -0.016."""
    x, kernel = some_of(lattice(even(20), even(12), even(4)), 0.6), cases.fidelity().double()
    kernel.power = 0.5
    return model_of(x, kernel, noise, solver="iterative")


@pytest.mark.parametrize("noise", [1e-2, 1.5e-2])
def test_a_covariance_with_a_negative_eigenvalue_is_refused(noise):
    model = indefinite(noise)
    assert torch.linalg.eigvalsh(Twin(model).matrix())[0] < 0
    with pytest.raises(NotPSDError, match="negative eigenvalue.*raise the noise"):
        log_likelihood(model)


def test_a_kernel_that_needs_its_noise_to_be_positive_definite_takes_neighbours_alone():
    check(indefinite(1.7e-2), "iterative", "factor of rank 0", is_exact=False)


class Cone(k.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return (-(self.covar_dist(x1, x2, diag=diag) ** 1.5)).exp()


@pytest.mark.parametrize("points", [cases.cuts, lambda: lattice(even(100), even(100), even(100))])
def test_what_it_cannot_take_it_refuses_by_name(points):
    model = model_of(points(), k.ScaleKernel(k.RBFKernel()) + Cone())
    with pytest.raises(ValueError, match=r"Cone of the inputs \[0, 1, 2\].*active_dims"):
        log_likelihood(model)


def test_bad_arguments():
    with pytest.raises(TypeError, match="GPyTorch kernel"):
        CutsKernel(k.RBFKernel)
    with pytest.raises(TypeError, match="IncompleteGrid"):
        CutsKernel(k.RBFKernel(), cases.cuts())
    with pytest.raises(ValueError, match="grid has 2 modes"):
        CutsKernel(k.RBFKernel(), IncompleteGrid([even(3)] * 2, cut_level=2))(cases.cuts()).to_dense()
    with pytest.raises(ValueError, match="MultitaskKernel has 2 outputs.*around CutsKernel"):
        CutsKernel(k.MultitaskKernel(k.RBFKernel(), 2))(cases.cuts()).to_dense()
    with pytest.raises(ValueError, match="ard_num_dims=2, but gets 3"):
        CutsKernel(k.RBFKernel(ard_num_dims=2) + k.RBFKernel())(cases.cuts()).to_dense()


@pytest.mark.parametrize("points", [lambda: torch.rand(900, 2), lambda: torch.rand(2100, 1)])
def test_scattered_rows_fall_back_with_a_warning(points):
    model = model_of(points().double(), k.MaternKernel())
    with pytest.warns(FallbackWarning, match="no structured solver"):
        log_likelihood(model)
    with warnings.catch_warnings(action="ignore"):
        assert solver_info(model).name == "dense"


def test_the_library_s_own_methods_run_on_the_operator():
    model = cases.wrapped("two scales", cases.ROWS["uneven, untidy"](), solver="gpytorch")
    twin, settings = Twin(model), gpytorch.settings
    with (
        settings.max_cholesky_size(0),
        settings.min_preconditioning_size(0),
        settings.max_preconditioner_size(100),
        settings.cg_tolerance(1e-5),
        settings.num_trace_samples(200),
    ):
        value = log_likelihood(model)
        slopes = gradient(value, model.covar_module)
    expected = twin.log_likelihood()
    assert solver_info(model).name == "gpytorch" and abs(value - expected) < 0.5
    torch.testing.assert_close(slopes, gradient(expected, twin.kernel), rtol=0.2, atol=1.0)


@given(
    shape=st.lists(st.integers(1, 7), min_size=2, max_size=4),
    share=st.floats(0.3, 1.0),
    power=st.sampled_from([1, 2]),
    unit=st.sampled_from([1e-4, 1.0, 1e5]),
    seed=st.integers(0, 99),
)
def test_awkward_lattices(shape, share, power, unit, seed):
    torch.manual_seed(seed)
    nodes = [unit * even(count) ** power for count in (9, *shape)]
    grid = IncompleteGrid(nodes, cut_level=sum(len(own) > 1 for own in nodes))
    x = torch.cat([grid.points()[:2], some_of(grid.points(), min(share, 300 / len(grid)))])
    kernel = short(k.RBFKernel(), 0.4 * unit) * short(k.MaternKernel(active_dims=[0]), unit) + k.ConstantKernel()
    model = Model(x, values_at(x / unit), CutsKernel(kernel, grid, solver="iterative"))
    cases.assert_likelihood_as_its_twin(model, "iterative")
    cases.assert_predicts_as_its_twin(model, unit * anywhere(x))


@pytest.mark.parametrize("alpha", [1e-3, 0.05, 1e4])
@pytest.mark.parametrize("length", [1e-3, 0.5, 1e3])
def test_a_mixture_holds_at_extreme_parameters(alpha, length):
    kernel = short(k.RQKernel(), length)
    kernel.alpha = alpha
    check(model_of(cases.cuts(), kernel, solver="iterative"), "iterative", "", is_exact=False)


def test_rounding_does_not_hide_a_thin_lattice():
    x = some_of(lattice(even(150), even(140)), 0.1)
    model = model_of(x + 1e-14 * torch.randn_like(x), short(k.MaternKernel()))
    assert "of a full 150 x 140 grid, with one product" in solver_info(model).detail
