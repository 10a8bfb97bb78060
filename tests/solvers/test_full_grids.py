"""The Kronecker solver and the folded elimination against dense float64 algebra."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.errors import NanError, NotPSDError

from gpytorch_cuts import ConvergenceWarning, CutsLinearOperator, IncompleteGrid
from gpytorch_cuts._factors import masked
from gpytorch_cuts._factors.elimination.factor import EliminationFactor
from gpytorch_cuts._factors.elimination.folded import FoldedFactor
from gpytorch_cuts._factors.kronecker import KroneckerFactor
from gpytorch_cuts._posterior.routes import kronecker
from gpytorch_cuts._posterior.routes.solved import unwrapped

from .. import dense
from ..cases import FIVE, SKEWED
from ..twins import assert_same_with_gradients, mixed_points
from .problems import Problem, tilted

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.ConvergenceWarning")

FOUR = [-1.0, 0.3, -0.3, 1.0]
#: Even counts with the reference inside and at an edge, a constant mode, and an asymmetric one.
MIXED = IncompleteGrid([FOUR, [0.5], SKEWED, [-0.5, 0.5], FIVE], [0.3, 0.5, 0.0, 0.5, -1.0], cut_level=4)
SOLVERS = {"product": KroneckerFactor, "centred": KroneckerFactor, "uncentred": FoldedFactor}
every_kind = pytest.mark.parametrize("kind", SOLVERS)


@st.composite
def full_grids(draw):
    """The first mode is symmetric, with an even count. The others have any count and spacing."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    nodes = [np.linspace(-1, 1, draw(st.sampled_from([2, 4, 6])))]
    for count in draw(st.lists(st.integers(1, 4), max_size=3)):
        nodes.append(np.cumsum(rng.uniform(0.3, 0.7, count) if draw(st.booleans()) else np.full(count, 0.5)) - 1)
    nodes = [rng.permutation(nodes[mode]) for mode in rng.permutation(len(nodes))]
    return IncompleteGrid(nodes, [values[0] for values in nodes], cut_level=len(nodes))


def core_of(noisy):
    return unwrapped(noisy.system().factor)[0]


def check(problem, solver):
    noisy, covariance = problem.noisy(), problem.covariance()
    assert type(core_of(noisy)) is solver and noisy.system().info().name == "direct"
    sides = torch.randn(len(covariance), 2, dtype=torch.float64)
    actual = sum(noisy.inv_quad_logdet(problem.y[:, None], logdet=True))
    expected = problem.y @ torch.linalg.solve(covariance, problem.y) + covariance.logdet()
    dense.assert_close(actual, expected, 1e-9)
    gradients = (torch.autograd.grad(value, problem.parameters, retain_graph=True) for value in (actual, expected))
    torch.testing.assert_close(*gradients, rtol=1e-7, atol=1e-10)
    solutions = noisy.solve(sides), torch.linalg.solve(covariance, sides)
    assert_same_with_gradients(*(sides.flip(1) * solution for solution in solutions), problem.parameters, 1e-8)
    dense.assert_close(noisy.system().inverse_diagonal(), covariance.inverse().diagonal())

    posterior, test = problem.posterior(), mixed_points(problem.grid, 10) + 0.1 * torch.randn(25, 1)
    with torch.no_grad():
        mean, joint = problem.dense_posterior(test)
        dense.assert_close(posterior.mean_at(test)[:, 0], mean)
        dense.assert_close(posterior.variance(test), joint.diagonal())
        dense.assert_close(posterior.covariance(test[None, ::7], test[None, ::5])[0], joint[::7, ::5])
    test = test[:4].clone().requires_grad_()
    mean, joint = problem.dense_posterior(test)
    assert_same_with_gradients(posterior.mean_at(test)[:, 0], mean, [test], 1e-8)
    assert_same_with_gradients(posterior.variance(test), joint.diagonal(), [test], 1e-7)


@every_kind
@pytest.mark.parametrize("departures", [0, 3])
def test_agrees_with_dense(kind, departures):
    check(Problem(MIXED, kind, missing=departures, repeats=departures, extra=departures), SOLVERS[kind])


@given(full_grids(), st.sampled_from(list(SOLVERS)), st.integers(0, 3), st.integers(0, 2), st.integers(0, 3))
def test_any_rows_on_any_full_grid(grid, kind, missing, repeats, extra):
    torch.manual_seed(len(grid))
    problem = Problem(grid, kind, missing=missing, repeats=repeats, extra=extra)
    # On two nodes, the constant is an eigenvector of every stationary kernel.
    check(problem, KroneckerFactor if grid.layout.width == 2 else SOLVERS[kind])


@pytest.mark.parametrize("kind, solver", {**SOLVERS, "uncentred": EliminationFactor}.items())
def test_a_kernel_without_symmetry(kind, solver):
    check(Problem(MIXED, kind, base=tilted, missing=2, extra=1), solver)


@pytest.mark.parametrize("kind", ["product", "centred"])
@pytest.mark.parametrize("lengthscale", [1e-3, 30.0])
def test_gradient_where_eigenvalues_coincide(kind, lengthscale):
    problem = Problem(IncompleteGrid([np.linspace(-1, 1, 13), FIVE]), kind, lengthscale)
    assert type(core_of(problem.noisy())) is KroneckerFactor
    assert_same_with_gradients(problem.noisy().logdet(), problem.covariance().logdet(), problem.parameters, 1e-9)


@pytest.mark.parametrize("centre, solver", [(True, KroneckerFactor), (False, FoldedFactor)])
def test_gradient_for_every_entry_and_for_a_variance_of_zero(centre, solver):
    free = [matrix.requires_grad_() for matrix in dense.base_matrices(MIXED, [0.7] * 5, centre)]
    variances = torch.tensor([1.0, 0.0, 0.3, 0.1, 0.0], dtype=torch.float64, requires_grad=True)
    matrices, y = [(matrix + matrix.T) / 2 for matrix in free], dense.surface(MIXED.points())
    noisy = CutsLinearOperator(matrices, variances, MIXED).add_jitter(1e-2)
    covariance = dense.grid_matrix(MIXED, matrices, variances) + 1e-2 * dense.eye(len(y))
    assert type(core_of(noisy)) is solver
    assert_same_with_gradients(noisy.logdet(), covariance.logdet(), [*free, variances], 1e-9)
    assert_same_with_gradients(noisy.inv_quad(y), y @ torch.linalg.solve(covariance, y), [*free, variances], 1e-9)


def test_an_even_count_splits_the_interface_as_an_odd_one_does():
    def largest_block(count):
        nodes = np.linspace(-1, 1, count)
        solver = Problem(IncompleteGrid([nodes] * 3, nodes[count // 2]), "uncentred").noisy().system().factor
        return (solver.elimination if count % 2 else solver.folded.elimination).blocks.sizes.max()

    assert largest_block(8) == largest_block(7) == 4**3 - 3**3


@every_kind
def test_many_missing_and_uneven_points_are_iterated_on(kind, monkeypatch):
    monkeypatch.setattr(masked, "MAX_DIRECT", 0)
    problem = Problem(MIXED, kind, missing=30, repeats=10, extra=2)
    noisy, covariance, test = problem.noisy(), problem.covariance(), mixed_points(MIXED, 3)
    info = noisy.system().info()
    assert type(core_of(noisy)) is SOLVERS[kind] and info.name == "iterative"
    assert abs(noisy.logdet() - covariance.logdet()) < 4 * info.logdet_error
    dense.assert_close(noisy.solve(problem.y), torch.linalg.solve(covariance, problem.y), 1e-7)
    with torch.no_grad():
        dense.assert_close(problem.posterior().variance(test), problem.dense_posterior(test)[1].diag(), 1e-7)


@pytest.mark.parametrize("kind", ["product", "centred"])
@torch.no_grad()
def test_variances_take_no_solve(kind, monkeypatch):
    problem = Problem(MIXED, kind, missing=3, repeats=2, extra=2)
    posterior, test = problem.posterior(), mixed_points(MIXED)
    monkeypatch.setattr(posterior.factor, "solve", None)
    dense.assert_close(posterior.variance(test), problem.dense_posterior(test)[1].diagonal())


@torch.no_grad()
def test_points_of_another_grid_are_predicted_together(monkeypatch):
    problem = Problem(MIXED, "product", missing=3, extra=2)
    posterior = problem.posterior()
    test = torch.cartesian_prod(*(torch.randn(count, dtype=torch.float64) for count in (6, 2, 1, 5, 3)))
    test = test[torch.randperm(len(test))[10:]]
    monkeypatch.delattr(type(posterior.columns.on_grid), "separated")
    mean, joint = problem.dense_posterior(test)
    dense.assert_close(posterior.mean_at(test)[:, 0], mean)
    dense.assert_close(posterior.variance(test), joint.diagonal())


@torch.no_grad()
def test_draws_have_exactly_the_posterior_covariance(monkeypatch):
    """Draws are linear in the normal numbers, so unit vectors in their place give a root of the covariance."""
    grid = IncompleteGrid([FOUR, [0.5], SKEWED], [0.3, 0.5, 0.0])
    problem = Problem(grid, "product", missing=2, repeats=2, extra=1)
    axes = [-1.0, 0.0, 0.6, 1.5], [0.5, 0.8], [0.3, -0.4, 0.9]
    test = torch.cartesian_prod(*(torch.tensor(values, dtype=torch.float64) for values in axes)).repeat(5, 1)
    posterior, lattice = problem.posterior(), 8 * 3 * 6
    units = dense.eye(lattice + len(problem.x))
    normals = [units[lattice:], units[:lattice]]
    monkeypatch.setattr(kronecker.torch, "randn", lambda *shape, **options: normals.pop().view(shape))
    root = posterior.route.deviations(posterior.system, test, len(units), None)
    dense.assert_close(root @ root.T, problem.dense_posterior(test)[1])


def test_the_iterative_form_can_still_be_asked_for():
    problem = Problem(MIXED, "product")
    noisy = problem.noisy("iterative")
    assert noisy.system().info().name == "iterative"
    dense.assert_close(noisy.solve(problem.y), torch.linalg.solve(problem.covariance(), problem.y), 1e-6)


def test_a_noise_below_rounding_says_so():
    problem = Problem(IncompleteGrid([np.linspace(-1, 1, 21)] * 2), "product", lengthscale=2.0, noise=1e-14)
    with pytest.warns(ConvergenceWarning, match="Raise the noise"):
        problem.noisy().solve(torch.randn_like(problem.y))


@pytest.mark.parametrize("factor, error", [(-1.0, NotPSDError), (torch.nan, NanError)])
def test_bad_base_matrices_are_refused(factor, error):
    matrices = dense.base_matrices(MIXED, [0.7] * 5, centre=True)
    matrices[2] = factor * matrices[2]
    with pytest.raises(error, match="modes? .?2"):
        CutsLinearOperator(matrices, [1.0, 1.0], MIXED).add_jitter(1e-2).logdet()
