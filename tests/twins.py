"""A textbook ExactGP, and its dense twin."""

import math
import types

import gpytorch
import torch

from gpytorch_cuts import IncompleteGrid

from . import dense
from .cases import FIVE

#: 5,305 points: above every size at which the libraries go dense by themselves.
LARGE = IncompleteGrid([FIVE] * 26, cut_level=2)
#: 821 points: above the size up to which GPyTorch uses Cholesky.
MEDIUM = IncompleteGrid([FIVE] * 5, cut_level=3)


class TextbookGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood=None, mean=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = mean or gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.to(x.dtype)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def randomise(model, noise=1e-3):
    for parameter in model.parameters():
        parameter.data.uniform_(-0.3, 0.6)
    if isinstance(model.likelihood, gpytorch.likelihoods.GaussianLikelihood):
        model.likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return model


def twin(kernel, grid_points, cuts, index=(), scale=1.0):
    """The RBF additive kernel as a dense function of the same parameters."""
    lengthscales = kernel.lengthscale[index][0].double().expand(grid_points.shape[1])
    variances = kernel.order_variances[index].double() * scale
    centre_on = grid_points if kernel.center else None
    return lambda a, b: dense.kernel_matrix(a, b, lengthscales, variances, cuts, centre_on)


def stock_loss(model, mll_class=gpytorch.mlls.ExactMarginalLogLikelihood):
    """The log likelihood, not divided by N."""
    model.train()
    value = mll_class(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    return value * model.train_targets.shape[-1]


def assert_same_with_gradients(actual, expected, parameters, tolerance):
    parameters = [parameter for parameter in parameters if parameter.requires_grad]
    dense.assert_close(actual, expected, tolerance)
    gradients = (
        torch.autograd.grad(value.sum(), parameters, retain_graph=True, materialize_grads=True)
        for value in (actual, expected)
    )
    dense.assert_close(*(torch.cat([part.flatten() for part in parts]) for parts in gradients), tolerance)


def mixed_points(grid, count=40):
    """Arbitrary points, points on cuts between the nodes, and grid points."""
    low, high = (torch.stack([end(nodes) for nodes in grid.nodes]) for end in (torch.min, torch.max))
    anywhere = low + (high - low) * torch.rand(2 * count, grid.num_modes, dtype=torch.float64)
    on_grid = grid.points()[torch.randint(len(grid), (count + 5,))]
    on_cuts = torch.where(on_grid[:count] == grid.reference, grid.reference, anywhere[count:])
    return torch.cat([anywhere[:count], on_cuts, on_grid[count:]])


def perturbed(model, calibration=0.6, seed=None):
    """A CutsGP away from its starting values, at a noise that dense algebra can handle."""
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    for parameter in model.covar_module.parameters():
        parameter.data += 0.3 * torch.randn(parameter.shape, generator=generator)
    if model.recipe == "default":
        model.covar_module.calibration.fill_(calibration)
        if model.data.train_noise is None:
            model.likelihood.noise = 1e-3 * model.data.train_y.var()
    return model


def newton_kernel(left, right, roots, gains):
    """A polynomial mode's kernel, plus a constant for the centring to take off."""
    total, term = 0.0, 1.0
    for root, gain in zip(roots[gains != 0], gains[gains != 0], strict=True):
        total = total + term
        term = term * gain**2 * (left - root) * (right - root)
    return total + term / (1 + (left - right) ** 2)


def dense_twin(model, cuts=None):
    """A CutsGP's kernel in the user's units, from its documented formula; with `cuts`, those terms alone."""
    kernel, grid, points = model.covar_module, model.data.grid, model.data.grid.points()
    is_anchored = not grid.layout.is_cut_grid or (model.recipe == "default" and kernel.is_anchored)
    centre_on = grid.reference[None] if is_anchored else points

    def envelope(a, b, d):
        base, reach = kernel.base_kernel, (points[:, d] - grid.reference[d]).abs().max()
        reach = kernel.input_scale[d] if model.data.has_gradients else reach
        left, right = ((side - grid.reference[d]) / (reach or 1.0) for side in (a[:, None], b[None]))
        if kernel.polynomial_gains[d].any():
            return base.amplitude[d] * newton_kernel(
                left, right, kernel.polynomial_roots[d], kernel.polynomial_gains[d]
            )
        u, v = (torch.asinh(base.warp[d] * side) / torch.asinh(base.warp[d]) for side in (left, right))
        growth = sum(torch.where(side.abs() <= 1, side**2, 1 + torch.tanh(side**2 - 1)) for side in (left, right))
        shape = (1 + (u - v) ** 2 / (16 * base.lengthscale[d] ** 2)) ** -8
        return base.amplitude[d] * torch.exp(base.growth[d] * growth) * shape

    def factor(d, a, b):
        if model.recipe == "paper":
            lengthscale = kernel.lengthscale[0, d] * points[:, d].std(correction=0).clamp_min(1e-9)
            return dense.mode_kernel(a, b, lengthscale, centre_on[:, d])
        value, nodes = dense.mode_kernel(a, b, d, centre_on[:, d], envelope), grid.nodes[d]
        if kernel.calibration == 1 or kernel.is_anchored:
            return value
        left, among, right = (dense.mode_kernel(side, nodes, d, centre_on[:, d], envelope) for side in (a, nodes, b))
        known = left @ torch.linalg.pinv(among, rtol=1e-13, hermitian=True) @ right.T
        return known + kernel.calibration**2 * (value - known)

    unit = model.data.train_y.var(correction=0) or 1.0
    if model.recipe == "default" and kernel.is_product:
        scale, amplitudes = unit * kernel.order_variances[0] * kernel.calibration**2, kernel.base_kernel.amplitude
        modes = range(grid.num_modes)
        return lambda a, b: scale * math.prod((1 + envelope(a[:, d], b[:, d], d)) / (1 + amplitudes[d]) for d in modes)
    terms = grid.cuts
    if model.data.has_gradients:
        larger = {tuple(sorted({*cut, mode})) for cut in terms for mode in range(grid.num_modes)}
        terms = sorted({(), *larger}, key=lambda cut: (len(cut), cut))
    variances = kernel.order_variances[[len(cut) for cut in terms]] * unit
    if model.recipe == "default":
        variances = variances * torch.exp(15 * torch.tanh(kernel.raw_cut_factors / 15))
        variances = variances * (kernel.calibration**2 if kernel.is_anchored else 1.0)
    variances = variances * torch.tensor([cuts is None or cut in cuts for cut in terms])

    def twin(a, b):
        total = dense.additive([factor(d, a[:, d], b[:, d]) for d in range(grid.num_modes)], terms, variances)
        if model.recipe == "paper" or not (cuts is None or "remainder" in cuts):
            return total
        sizes = types.SimpleNamespace(variances=kernel.remainder_variances * unit, decay=kernel.remainder_decay)
        return total + dense.remainder(grid, a, b, range(grid.num_modes), sizes, envelope, terms)

    return twin
