"""GPyTorch's SVGP with the additive kernel, trained within a budget of CPU time."""

import math
import time

import gpytorch
import torch
from torch import Tensor

from gpytorch_cuts import CutsAdditiveKernel

LEARNING_RATES = (0.003, 0.02, 0.1)
BATCH = 512


class SVGP(gpytorch.models.ApproximateGP):
    """Standardises the data inside. The inducing points start at random training points and are learned."""

    def __init__(self, x: Tensor, y: Tensor, order: int, inducing: int) -> None:
        self.x_low, self.x_range = x.amin(0), x.amax(0) - x.amin(0)
        self.y_mean, self.y_std = y.mean(), y.std()
        self.x, self.y = (x - self.x_low) / self.x_range, (y - self.y_mean) / self.y_std
        points = self.x[torch.randperm(len(x))[:inducing]]
        distribution = gpytorch.variational.NaturalVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = CutsAdditiveKernel(max_order=order, ard_num_dims=x.shape[1])
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()
        self.double()
        # Each order starts with unit variance in all, however many terms it has.
        self.covar_module.order_variances = [1 / math.comb(x.shape[1], size) for size in range(order + 1)]
        self.covar_module.lengthscale, self.likelihood.noise = 1 / 3, 0.1

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def fit(self, learning_rate: float, seconds: float) -> "SVGP":
        """Natural gradients for the variational distribution and Adam for the rest, both slowing towards the end."""
        elbo = gpytorch.mlls.VariationalELBO(self.likelihood, self, len(self.y))
        natural = gpytorch.optim.NGD(self.variational_parameters(), len(self.y))
        adam, start = torch.optim.Adam(self.hyperparameters()), time.process_time()
        self.train()
        self.steps = 0
        while (left := 1 - (time.process_time() - start) / seconds) > 0:
            natural.param_groups[0]["lr"] = max(0.1 * min(1.0, 0.2 + 2 * left), 1 / (self.steps + 1))
            adam.param_groups[0]["lr"] = learning_rate * min(1.0, 2 * left)
            rows = torch.randint(len(self.y), (BATCH,))
            self.zero_grad()
            (-elbo(self(self.x[rows]), self.y[rows])).backward()
            natural.step()
            adam.step()
            self.steps += 1
        return self.eval()

    @torch.no_grad()
    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance. The variance includes the noise, where SVGP puts what it cannot explain."""
        parts = [self.likelihood(self(chunk)) for chunk in ((x - self.x_low) / self.x_range).split(BATCH)]
        mean, variance = torch.cat([part.mean for part in parts]), torch.cat([part.variance for part in parts])
        return self.y_mean + self.y_std * mean, self.y_std**2 * variance


def tuned_svgp(x: Tensor, y: Tensor, order: int, inducing: int, seconds: float) -> tuple[SVGP, float]:
    """Try each learning rate for a sixth of the budget, then go on with the best for half. Returns it too."""
    torch.manual_seed(0)
    rows = torch.randperm(len(y))[:1000]
    trials = {rate: SVGP(x, y, order, inducing).fit(rate, seconds / 6) for rate in LEARNING_RATES}
    best = min(trials, key=lambda rate: (trials[rate].predict(x[rows])[0] - y[rows]).square().mean())
    return trials[best].fit(best, seconds / 2), best
