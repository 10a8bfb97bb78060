"""No result depends on what was called before, in which order, under which grad mode or from which thread."""

import copy
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from gpytorch_cuts import CutsAdditiveKernel, CutsExactGP, CutsProductKernel, IncompleteGrid, solver_info
from gpytorch_cuts._grid.packing import pack_grid

from .. import dense
from ..cases import FIVE, GRIDS, SKEWED
from ..twins import TextbookGP, assert_same_with_gradients, mixed_points, randomise, stock_loss, twin

pytestmark = pytest.mark.filterwarnings("ignore:.*displace a set of modes", "ignore:The input matches")

GRID = IncompleteGrid([FIVE] * 3, cut_level=2)
OTHER = IncompleteGrid([SKEWED] * 3, cut_level=2)
KERNELS = {
    "given": lambda: CutsAdditiveKernel(GRID),
    "found": lambda: CutsAdditiveKernel(max_order=2, ard_num_dims=3),
    "product": lambda: CutsProductKernel(ard_num_dims=3),
}
GRAD_MODES = st.sampled_from([torch.enable_grad, torch.no_grad, torch.inference_mode])


class GuidedGP(CutsExactGP, TextbookGP):
    pass


class Session(RuleBasedStateMachine):
    """Any sequence of calls on a model, against dense algebra on its present parameters and data."""

    @initialize(name=st.sampled_from(sorted(KERNELS)), base=st.sampled_from([TextbookGP, GuidedGP]))
    def build(self, name, base):
        torch.manual_seed(0)
        self.name, self.base = name, base
        self.model = self.fresh(GRID.points())

    def fresh(self, x):
        return randomise(self.base(x, dense.surface(x), ScaleKernel(KERNELS[self.name]())), noise=1e-2)

    def function(self, a, b):
        scale, kernel = self.model.covar_module.outputscale, self.model.covar_module.base_kernel
        lengthscales = kernel.lengthscale[0]
        if self.name == "product":
            return scale * torch.exp(-0.5 * ((a[:, None] - b) / lengthscales).square().sum(-1))
        centre_on = GRID.points() if self.name == "given" else None
        return scale * dense.kernel_matrix(a, b, lengthscales, kernel.order_variances, GRID.cuts, centre_on)

    def problem(self):
        model = self.model
        return model.train_inputs[0], model.train_targets - model.mean_module.constant, model.likelihood.noise

    @rule(training=st.booleans())
    def switch(self, training):
        self.model.train(training)

    @rule(mode=GRAD_MODES)
    def train(self, mode):
        x, residual, noise = self.problem()
        expected = dense.log_likelihood(self.function(x, x) + noise * dense.eye(len(x)), residual)
        with mode():
            actual = stock_loss(self.model)
        dense.assert_close(actual, expected)
        if mode is torch.enable_grad:
            assert_same_with_gradients(actual, expected, self.model.parameters(), 1e-7)
            for parameter in self.model.parameters():
                parameter.data += 0.05

    @rule(mode=GRAD_MODES, on_a_grid=st.booleans())
    def predict(self, mode, on_a_grid):
        test = (OTHER.points() if on_a_grid else mixed_points(GRID, 2)).requires_grad_(mode is torch.enable_grad)
        mean, covariance = dense.posterior(self.function, *self.problem(), test)
        expected = mean + self.model.mean_module.constant + covariance.diag()
        with mode():
            output = self.model.eval()(test)
            actual = output.mean + output.variance
        dense.assert_close(actual, expected, 1e-7)
        if test.requires_grad:
            assert_same_with_gradients(actual, expected, [test], 1e-7)

    @rule(mode=GRAD_MODES)
    def prior(self, mode):
        test = mixed_points(GRID, 2)
        with mode(), gpytorch.settings.prior_mode():
            actual = self.model.eval()(test).covariance_matrix
        dense.assert_close(actual, self.function(test, test))

    @rule(mode=GRAD_MODES)
    def call_the_kernel_on_another_grid(self, mode):
        x = OTHER.points()
        with mode():
            actual = self.model.covar_module(x).to_dense()
        dense.assert_close(actual, self.function(x, x))

    @rule(moves=st.booleans())
    def set_train_data(self, moves):
        points = (OTHER if moves and self.name != "given" else GRID).points()
        x = points[torch.randperm(len(points))[2:]]
        self.model.set_train_data(x, torch.randn(len(x), dtype=torch.float64), strict=False)

    @rule()
    def load_state_dict(self):
        other = self.fresh(GRID.points())
        stock_loss(other)
        self.model.load_state_dict(other.state_dict())

    @precondition(lambda self: self.base is GuidedGP)
    @rule()
    def edit_in_place(self):
        self.model.mean_module.constant = self.model.mean_module.constant.detach() + 0.3
        self.model.train_targets = -self.model.train_targets

    @rule()
    def deepcopy(self):
        self.model = copy.deepcopy(self.model)

    @rule()
    def pickle(self):
        self.model = pickle.loads(pickle.dumps(self.model))

    @rule(mode=GRAD_MODES)
    def fantasise(self, mode):
        with mode():
            self.model.eval()(mixed_points(GRID, 1))
        new = torch.rand(2, 3, dtype=torch.float64)
        self.model = self.model.get_fantasy_model(new, new[:, 0])

    @rule(mode=GRAD_MODES)
    def ask_for_the_solver(self, mode):
        with mode():
            assert solver_info(self.model).name == "direct"


TestSession = Session.TestCase
TestSession.settings = settings(max_examples=40, stateful_step_count=12)


def test_a_kernel_without_a_grid_saves_none_and_loads_an_old_one():
    grid, kernel = GRIDS["level 3"], CutsAdditiveKernel(max_order=3, ard_num_dims=4)
    model, test = randomise(TextbookGP(grid.points(), dense.surface(grid.points()), kernel)), mixed_points(grid, 2)
    plain = copy.deepcopy(model.state_dict())
    before = model.eval()(test).mean
    assert model.state_dict().keys() == plain.keys() and len(kernel.grid) == len(grid)

    names = (f"covar_module.found_{name}" for name in ("nodes", "sizes", "cuts"))
    model.load_state_dict(plain | dict(zip(names, pack_grid(grid), strict=True)))
    centred = TextbookGP(grid.points(), model.train_targets, CutsAdditiveKernel(grid)).eval()
    centred.load_state_dict(plain)
    dense.assert_close(model(test).mean, centred(test).mean)
    assert "covar_module.found_nodes" in model.state_dict()
    model.load_state_dict(plain)
    dense.assert_close(model(test).mean, before)


def test_a_kernel_that_must_adopt_its_grid_says_so_if_it_has_given_values():
    grid = GRIDS["own cuts"]
    x, test = grid.points(), mixed_points(grid, 2)
    quiet, used = (TextbookGP(x, dense.surface(x), CutsAdditiveKernel(ard_num_dims=6)).eval() for _ in range(2))
    with warnings.catch_warnings(action="error"):
        expected = quiet(test).variance
    used.covar_module(test, diag=True)
    with pytest.warns(UserWarning, match="another function"):
        dense.assert_close(used(test).variance, expected)
    function = twin(quiet.covar_module, x, grid.cuts)
    dense.assert_close(expected, dense.posterior(function, x, x[:, 0], quiet.likelihood.noise, test)[1].diag())


def test_a_prediction_keeps_its_parameters_and_the_next_one_takes_the_new():
    x, test = GRID.points(), mixed_points(GRID, 2)
    model = randomise(TextbookGP(x, dense.surface(x), ScaleKernel(CutsAdditiveKernel(GRID)))).eval()
    earlier, untouched = model(test), copy.deepcopy(model)
    model.covar_module.base_kernel.lengthscale = 0.4
    model.likelihood.noise = 0.3
    dense.assert_close(model(test).variance, copy.deepcopy(model)(test).variance)
    dense.assert_close(earlier.variance, untouched(test).variance)


@pytest.mark.parametrize("name", KERNELS)
def test_threads_fit_and_predict_without_touching_a_setting(name, monkeypatch):
    x, test = GRID.points(), mixed_points(GRID, 2)
    shared = randomise(GuidedGP(x, dense.surface(x), ScaleKernel(KERNELS[name]()))).eval()

    def work(number, predictor=shared):
        if number % 2:
            output = predictor(test)
            return output.mean + output.variance
        torch.manual_seed(0)
        own = GuidedGP(x, dense.surface(x), ScaleKernel(KERNELS[name]()))
        return torch.autograd.grad(stock_loss(own), own.covar_module.base_kernel.raw_lengthscale)[0]

    expected = [work(number, copy.deepcopy(shared)) for number in (0, 1)]
    for setting in (gpytorch.settings.lazily_evaluate_kernels, gpytorch.settings.cg_tolerance):
        monkeypatch.setattr(setting, "__enter__", lambda _: pytest.fail("A process-wide setting was changed."))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            results = list(pool.map(work, [1, 1, 1, *range(9)]))
    finally:
        sys.setswitchinterval(interval)
    for number, result in zip([1, 1, 1, *range(9)], results, strict=True):
        dense.assert_close(result, expected[number % 2])


def test_a_grid_s_copy_survives_a_property_that_is_cached_meanwhile():
    class Intruder:
        def __deepcopy__(self, memo):
            grid.late = True

    grid = copy.copy(GRID)
    grid.intruder = Intruder()
    assert torch.equal(copy.deepcopy(grid).points(), GRID.points()) and grid.late
