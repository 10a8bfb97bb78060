"""A model with one of our kernels, beside a stock SingleTaskGP whose kernel is the same one written out densely."""

import copy

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

from gpytorch_cuts import CutsAdditiveKernel, CutsProductKernel, IncompleteGrid
from gpytorch_cuts.botorch import CutsSingleTaskGP

from .. import dense
from ..cases import FIVE

GRID = IncompleteGrid([FIVE] * 4, cut_level=2)
OURS = ["additive", "product", "mixed"]
IN_STOCK = ["stock additive", "stock remainder", "stock product"]


def objective(x):
    return 5 - (x - 0.25).square().sum(-1, keepdim=True) + 0.2 * x[..., :1] * x[..., 1:2]


def points(*shape):
    return 2 * torch.rand(*shape, dtype=torch.float64) - 1


def data(grid=GRID, outputs=1):
    x = torch.cat([grid.points(), points(3, grid.num_modes)])
    y = torch.cat([objective(x), dense.surface(x)[:, None], x[:, :1].exp()], 1)
    return x, y[:, :outputs]


def build(kind, x, y, noise=None, **options):
    """With random parameters. A mixed model's outputs take turns between the families."""
    options = {"input_transform": Normalize(x.shape[-1]), **options}
    batch_shape = SingleTaskGP.get_batch_dimensions(x, y)[1]
    if kind in OURS:
        model = CutsSingleTaskGP(x, y, noise, **options)
        turns = torch.arange(batch_shape.numel()).view(batch_shape) % 2 == 1
        model.covar_module.is_product = turns if kind == "mixed" else kind == "product"
    else:
        shape = {"ard_num_dims": x.shape[-1], "batch_shape": batch_shape}
        if kind == "stock product":
            kernel = gpytorch.kernels.ScaleKernel(CutsProductKernel(**shape), batch_shape=batch_shape)
        else:
            kernel = CutsAdditiveKernel(max_order=2, remainder=kind == "stock remainder", **shape)
        model = SingleTaskGP(x, y, noise, covar_module=kernel, **options)
    for parameter in [*model.covar_module.parameters(), *model.mean_module.parameters()]:
        if parameter.requires_grad:
            parameter.data += 0.4 * torch.rand(parameter.shape) - 0.2
    return model


class DenseTwin(gpytorch.kernels.Kernel):
    """The kernel of a model that has predicted, at its present parameters, term by term."""

    def __init__(self, model):
        outer = model.covar_module
        super().__init__(batch_shape=outer.batch_shape)
        kernel = outer.base_kernel if isinstance(outer, gpytorch.kernels.ScaleKernel) else outer
        self.scale = getattr(outer, "outputscale", torch.ones(())).detach()
        self.lengths = kernel.lengthscale.detach()
        self.is_product = getattr(kernel, "is_product", torch.tensor(isinstance(kernel, CutsProductKernel))).clone()
        if self.is_product.all():
            return
        self.grid = kernel.grid
        self.variances = kernel.order_variances.detach()
        self.centre = self.grid.points() if self.grid.layout.is_cut_grid else self.grid.reference[None]
        self.centre = self.centre if kernel.center else None
        with torch.no_grad():
            self.sizes = CutsAdditiveKernel.function(kernel).remainder

    def mode(self, d, a, b, measure):
        def rbf(left, right):
            return (-0.5 * ((left[..., None] - right[..., None, :]) / self.lengths[..., d, None]) ** 2).exp()

        a, b = a[..., d], b[..., d]
        if measure is None:
            return rbf(a, b)
        nodes, counts = measure[:, d].unique(return_counts=True)
        weights = counts.double()[:, None]
        return rbf(a, b) - (rbf(a, nodes) @ weights) * (weights.T @ rbf(nodes, b)) / (
            weights.T @ rbf(nodes, nodes) @ weights
        )

    def additive(self, a, b):
        modes = range(a.shape[-1])
        cuts = [cut for cut in self.grid.cuts if len(cut) < self.variances.shape[-1]]
        factors = [self.mode(d, a, b, self.centre) for d in modes]
        total = dense.additive(factors, cuts, [self.variances[..., len(cut), None, None] for cut in cuts])
        if self.sizes is None:
            return total
        sets, top = dense.all_cuts(len(modes), len(modes)), self.sizes.variances.shape[-1] - 1
        sizes = [self.sizes.variances[..., min(len(m), top)] * self.sizes.decay ** max(len(m) - top, 0) for m in sets]
        sizes = [size[..., None, None] * (m not in self.grid.cuts) for size, m in zip(sizes, sets, strict=True)]
        return total + dense.additive([self.mode(d, a, b, self.grid.reference[None]) for d in modes], sets, sizes)

    def forward(self, x1, x2, diag=False, **params):
        values = torch.stack([self.mode(d, x1, x2, None) for d in range(x1.shape[-1])]).prod(0)
        if not self.is_product.all():
            values = torch.where(self.is_product[..., None, None], values, self.additive(x1, x2))
        values = values * self.scale[..., None, None]
        return values.diagonal(dim1=-1, dim2=-2) if diag else values


def dense_model(model, x, y, noise=None):
    model.posterior(x[..., :1, :])
    transforms = {name: copy.deepcopy(getattr(model, name, None)) for name in ("input_transform", "outcome_transform")}
    likelihood = None if noise is not None else copy.deepcopy(model.likelihood)
    return SingleTaskGP(
        x, y, noise, likelihood, DenseTwin(model), copy.deepcopy(model.mean_module), **transforms
    ).eval()


def pair(kind, grid=GRID, outputs=None, known_noise=False, **options):
    x, y = data(grid, outputs or (2 if kind == "mixed" else 1))
    noise = 1e-3 + 0.01 * torch.rand_like(y) if known_noise else None
    model = build(kind, x, y, noise, **options)
    return model, dense_model(model, x, y, noise)


def moments(posterior):
    return torch.cat([posterior.mean.flatten(), posterior.distribution.covariance_matrix.flatten()])
