"""The product kernel on cut grids against dense float64 algebra."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts import IncompleteGrid
from gpytorch_cuts._contractions.cut_sums import products_outside
from gpytorch_cuts._gpytorch.operators.cuts import MixedOperator
from gpytorch_cuts._operators.cut_product import CutProductOperator

from .. import dense
from ..cases import FIVE, GRIDS, every_grid, grids
from ..twins import assert_same_with_gradients, mixed_points
from .problems import Problem, tilted


def check_operator(problem):
    operator, matrix = problem.operator(), problem.twin(problem.x, problem.x)
    left, right = torch.randn(2, len(matrix), 2, dtype=torch.float64)
    rows, columns = torch.randint(len(matrix), (2, 50))
    for actual, expected in [
        (left * (operator @ right), left * (matrix @ right)),
        (operator.diagonal(), matrix.diagonal()),
        (operator.to_dense() @ right, matrix @ right),
        (operator[rows, columns], matrix[rows, columns]),
    ]:
        assert_same_with_gradients(actual, expected, problem.parameters[:2], 1e-11)


def check_inference(problem):
    noisy, covariance = problem.noisy(), problem.covariance()
    actual = sum(noisy.inv_quad_logdet(problem.y[:, None], logdet=True))
    expected = problem.y @ torch.linalg.solve(covariance, problem.y) + covariance.logdet()
    assert noisy.system().info().name == "direct" and type(noisy.system().operator.at_sites.grid) is CutProductOperator
    dense.assert_close(actual, expected, 1e-9)
    gradients = (torch.autograd.grad(value, problem.parameters) for value in (actual, expected))
    for found, wanted in zip(*gradients, strict=True):
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-8 * max(float(wanted.abs().max()), 1e-2))
    test = mixed_points(problem.grid, 20)
    with torch.no_grad():
        posterior, (mean, joint) = problem.posterior(), problem.dense_posterior(test)
        dense.assert_close(posterior.mean_at(test)[:, 0], mean)
        dense.assert_close(posterior.variance(test), joint.diagonal())
        dense.assert_close(posterior.covariance(test[None, ::7], test[None, ::5])[0], joint[::7, ::5])


@every_grid
def test_full_grid(grid):
    problem = Problem(grid, "product")
    check_operator(problem)
    check_inference(problem)


@given(
    grids(max_modes=4), st.integers(0, 5), st.integers(0, 3), st.integers(0, 4), st.sampled_from([dense.rbf, tilted])
)
def test_any_rows_on_any_grid(grid, missing, repeats, extra, base):
    torch.manual_seed(len(grid))
    problem = Problem(grid, "product", missing=missing, repeats=repeats, extra=extra, base=base)
    check_operator(problem)
    check_inference(problem)


@pytest.mark.parametrize("lengthscale", [1e-3, 0.03, 0.1, 20.0, 1e3])
def test_extreme_length_scales(lengthscale):
    check_inference(Problem(GRIDS["level 2"], "product", lengthscale, extra=2))


@pytest.mark.parametrize("jitter", [0.0, 1e-7])
def test_mirror_symmetry_survives(jitter):
    nodes = torch.tensor(FIVE, dtype=torch.float64) + jitter * torch.randn(4, 5) * torch.tensor([1, 1, 0, 1, 1])
    problem = Problem(IncompleteGrid(nodes), "product")
    assert problem.noisy().system().factor.elimination.blocks.sizes.max() == 33
    covariance = problem.covariance()
    dense.assert_close(problem.noisy().solve(problem.y), torch.linalg.solve(covariance, problem.y))
    dense.assert_close(problem.noisy().logdet(), covariance.logdet(), 1e-10)


@pytest.mark.parametrize("lengthscale", [0.01, 0.7, 5.0])
def test_iterative_form(lengthscale):
    problem = Problem(GRIDS["asymmetric"], "product", lengthscale)
    noisy, covariance, test = problem.noisy("iterative"), problem.covariance(), mixed_points(problem.grid, 3)
    dense.assert_close(noisy.solve(problem.y), torch.linalg.solve(covariance, problem.y), 1e-6)
    info = noisy.system().info()
    assert info.name == "iterative" and abs(noisy.logdet() - covariance.logdet()) < 4 * info.logdet_error + 1e-6
    with torch.no_grad():
        dense.assert_close(problem.posterior("iterative").variance(test), problem.dense_posterior(test)[1].diag(), 1e-6)


@pytest.mark.parametrize("last", [1e-2, 0.0])
def test_gradient_for_a_noise_per_row(last):
    problem = Problem(GRIDS["own cuts"], "product", missing=3, extra=2, base=tilted)
    noise = 1e-3 + 0.01 * (torch.rand(len(problem.x)) < 0.1).double()
    noise[-1] = last
    noise.requires_grad_()
    actual, expected = problem.operator().add_diagonal(noise), problem.twin(problem.x, problem.x) + noise.diag()
    assert_same_with_gradients(actual.logdet(), expected.logdet(), [noise], 1e-8)


def test_base_kernel_that_vanishes_at_the_reference_is_refused():
    problem = Problem(GRIDS["level 2"], "product", base=lambda a, b, scale: a[:, None] * b * scale)
    with pytest.raises(ValueError, match="positive variance at the reference"):
        problem.operator()


@given(grids(max_modes=9))
def test_products_outside_each_cut_with_zeros(grid):
    factors = torch.randn(grid.num_modes, 6, dtype=torch.float64).relu().requires_grad_()
    expected = torch.stack([factors[[d not in cut for d in range(grid.num_modes)]].prod(0) for cut in grid.cuts])
    assert_same_with_gradients(products_outside(grid.layout, factors), expected, [factors], 1e-14)


def test_batch_of_both_families_keeps_its_members_when_indexed():
    problems = [Problem(GRIDS["level 2"], kind) for kind in ("centred", "product")]
    tensors = map(torch.stack, zip(*(problem.tensors(problem.function()) for problem in problems), strict=True))
    is_product, scale = torch.tensor([[0.0, 1.0], [1.0, 1.0]], dtype=torch.float64)
    operator = MixedOperator(*tensors, is_product, scale, problems[0].rows, "auto").add_jitter(1e-3)
    expected = torch.stack([problem.covariance().logdet() for problem in problems])
    assert_same_with_gradients(operator.logdet(), expected, [problem.lengthscales for problem in problems], 1e-8)
    dense.assert_close(operator[1].logdet(), expected[1])
