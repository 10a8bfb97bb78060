"""Kernels and rows for `CutsKernel`. The twin is dense algebra on the stock kernel's own matrix."""

import copy

import gpytorch
import torch
from gpytorch import kernels as k

from gpytorch_cuts import CutsAdditiveKernel, CutsKernel, CutsProductKernel, IncompleteGrid, solver_info

from .. import dense


def categorical(**options):
    from botorch.models.kernels import CategoricalKernel

    return CategoricalKernel(**options)


def fidelity():
    from botorch.models.kernels import LinearTruncatedFidelityKernel

    kernel = LinearTruncatedFidelityKernel([1], 3)
    # With a power that is no whole number it need not be positive definite.
    kernel.power = 2.0
    kernel.raw_power.requires_grad_(False)
    return kernel


#: Of three inputs, the last of which takes whole numbers below 5. These split exactly.
EXACT = {
    "RBF": lambda: k.ScaleKernel(k.RBFKernel(ard_num_dims=3)),
    "two scales": lambda: k.ScaleKernel(k.RBFKernel()) + k.ScaleKernel(k.RBFKernel(ard_num_dims=3)),
    "trend": lambda: k.RBFKernel() + k.LinearKernel(ard_num_dims=3) + k.ConstantKernel(),
    "linear times RBF": lambda: k.LinearKernel(active_dims=[0]) * k.RBFKernel(active_dims=[1, 2]),
    "periodic": lambda: k.ScaleKernel(k.PeriodicKernel(ard_num_dims=3)) * k.RBFKernel() + k.ConstantKernel(),
    "spectral": lambda: k.SpectralMixtureKernel(2, ard_num_dims=3) + k.RBFKernel(active_dims=[1]),
    "tasks": lambda: k.RBFKernel(active_dims=[0, 1]) * k.IndexKernel(5, 2, active_dims=[2]) + k.RBFKernel(),
    "categories": lambda: categorical(active_dims=[2, 0], ard_num_dims=2) + k.MaternKernel(1.5, active_dims=[1]),
    "one input each": lambda: (
        (k.ConstantKernel() + k.MaternKernel(0.5, active_dims=[0]))
        * k.PolynomialKernel(2, active_dims=[1])
        * k.ScaleKernel(k.RQKernel(active_dims=[2]))
    ),
    "unused input": lambda: k.ScaleKernel(k.RBFKernel(active_dims=[2, 0])) + k.LinearKernel(active_dims=[0]),
    "ours": lambda: CutsProductKernel(base_kernel=k.MaternKernel()) + k.ScaleKernel(CutsAdditiveKernel(max_order=2)),
    "ours in a product": lambda: CutsAdditiveKernel(max_order=1, active_dims=[0, 1]) * k.RBFKernel(active_dims=[2]),
}
#: These are sums of RBF kernels to 1e-7.
MIXED = {
    "Matern 1/2": lambda: k.ScaleKernel(k.MaternKernel(0.5, ard_num_dims=3)),
    "Matern 3/2 in a product": lambda: k.MaternKernel(1.5, active_dims=[0, 1]) * k.RBFKernel(active_dims=[1, 2]),
    "Matern 5/2 and a trend": lambda: k.ScaleKernel(k.MaternKernel(ard_num_dims=3)) + k.LinearKernel(),
    "RQ": lambda: k.RQKernel(ard_num_dims=3),
    "fidelity": fidelity,
}
KERNELS = EXACT | MIXED

WHOLE = torch.arange(5.0, dtype=torch.float64)


def even(count):
    return torch.linspace(0, 1, count, dtype=torch.float64)


def lattice(*axes):
    return torch.cartesian_prod(*axes)


def some_of(x, share):
    return x[torch.rand(len(x)) < share]


def off_grid(count):
    return torch.column_stack([torch.rand(count, 2, dtype=torch.float64), WHOLE[torch.randint(5, (count,))]])


def untidy(x):
    """With gaps, repeats and extra rows, in any order."""
    rows = torch.cat([some_of(x, 0.85), x[:7], off_grid(6)])
    return rows[torch.randperm(len(rows))]


def band():
    x = lattice(even(24), even(20), WHOLE)
    return x[(x[:, 0] - x[:, 1]).abs() < 0.08]


def stations():
    places = torch.rand(40, 2, dtype=torch.float64)
    return some_of(torch.column_stack([places.repeat_interleave(5, 0), WHOLE.repeat(40)]), 0.9)


def cuts():
    return IncompleteGrid([even(9), even(7) ** 2, WHOLE], cut_level=2).points()


def sparse():
    indices = lattice(torch.arange(9), torch.arange(8), torch.arange(5))
    return IncompleteGrid.from_indices([even(9), even(8), WHOLE], indices[indices.sum(1) < 9]).points()


ROWS = {
    "even": lambda: lattice(even(8), even(7), WHOLE),
    "uneven, untidy": lambda: untidy(lattice(even(8) ** 2, even(7) ** 0.5, WHOLE)),
    "thin": lambda: some_of(lattice(even(30), even(30), WHOLE), 0.06),
    "band": band,
    "stations": stations,
    "cuts": cuts,
    "cuts, untidy": lambda: untidy(cuts()),
    "sparse": sparse,
}


def free(module):
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def jiggled(kernel):
    """In float64, and away from its starting values."""
    kernel = kernel.double()
    for parameter in free(kernel):
        parameter.data += 0.4 * torch.randn_like(parameter)
    return kernel


def values_at(x):
    return (3 * x[:, 0]).sin() * x[:, 1 % x.shape[1]].cos() + 0.2 * x[:, -1] + 0.05 * torch.randn(len(x), dtype=x.dtype)


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, noise=1e-2):
        is_known = isinstance(noise, torch.Tensor)
        likelihoods = gpytorch.likelihoods
        floor = gpytorch.constraints.GreaterThan(1e-12)
        likelihood = (
            likelihoods.FixedNoiseGaussianLikelihood(noise)
            if is_known
            else likelihoods.GaussianLikelihood(noise_constraint=floor)
        )
        super().__init__(x, y, likelihood)
        self.covar_module = kernel
        self.to(x.dtype)
        if not is_known:
            self.likelihood.noise = torch.tensor(noise, dtype=x.dtype)

    def forward(self, x):
        covariance = self.covar_module(x)
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(covariance.shape[:-1]), covariance)


def wrapped(name, x, noise=1e-2, **options):
    return Model(x, values_at(x), CutsKernel(jiggled(KERNELS[name]()), **options), noise)


def between(kernel, a, b):
    """By the stock kernel. Unequal sides keep it from approximating a product."""
    return kernel(a, torch.cat([b, b[:1]])).to_dense()[..., :-1]


class Twin:
    def __init__(self, model, kernel=None):
        self.x, self.y = model.train_inputs[0], model.train_targets
        self.kernel = copy.deepcopy(model.covar_module.base_kernel if kernel is None else kernel).eval()
        self.likelihood = copy.deepcopy(model.likelihood)

    def matrix(self):
        noise = self.likelihood.noise.expand(*self.likelihood.noise.shape[:-1], len(self.x))
        return between(self.kernel, self.x, self.x) + noise.diag_embed()

    def log_likelihood(self):
        return dense.log_likelihood(self.matrix(), self.y)

    def posterior(self, x):
        cross = between(self.kernel, self.x, x)
        solved = torch.cholesky_solve(cross, torch.linalg.cholesky(self.matrix()))
        return (self.y[..., None] * solved).sum(-2), between(self.kernel, x, x) - cross.mT @ solved


def log_likelihood(model):
    """Without priors."""
    x, y = model.train_inputs[0], model.train_targets
    return model.likelihood(model.train()(x), x).log_prob(y)


def gradient(value, *modules):
    parameters = [parameter for module in modules for parameter in free(module)]
    return torch.cat([part.flatten() for part in torch.autograd.grad(value, parameters, materialize_grads=True)])


def assert_predicts_as_its_twin(model, x, is_exact=True, twin=None):
    """To 1e-6, or for a mixture to a thousandth of a posterior deviation."""
    with torch.no_grad():
        mean, covariance = (twin or Twin(model)).posterior(x)
        posterior, variance = model.eval()(x), covariance.diagonal(dim1=-2, dim2=-1)
        reach = 1e-6 * mean.abs().max() if is_exact else 1e-3 * variance.sqrt()
        assert ((posterior.mean - mean).abs() <= reach).all()
        torch.testing.assert_close(posterior.variance, variance, rtol=1e-6 if is_exact else 1e-3, atol=0)


def assert_likelihood_as_its_twin(model, solver, twin=None):
    value, info = log_likelihood(model).sum(), solver_info(model)
    twin = twin or Twin(model)
    expected = twin.log_likelihood().sum()
    assert info.name == solver, info
    assert abs(value - expected) <= 2 * info.logdet_error + 1e-5 * len(twin.x)
    if solver == "direct":
        actual = gradient(value, model.covar_module, model.likelihood)
        torch.testing.assert_close(actual, gradient(expected, twin.kernel, twin.likelihood), rtol=1e-5, atol=1e-5)
