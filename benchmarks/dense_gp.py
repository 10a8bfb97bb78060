"""The rival that needs no grid: a dense GP with a length scale per input, fitted by its likelihood."""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

#: Its hyperparameters are fitted to at most this many rows, taken at random.
FITTED_ROWS = 400
_LEAST_NOISE = 1e-12


def _rbf(squares: Tensor) -> Tensor:
    return (-squares / 2).exp()


def _matern(squares: Tensor) -> Tensor:
    distances = (5 * squares).clamp_min(1e-30).sqrt()
    return (1 + distances + distances**2 / 3) * (-distances).exp()


def predict(x: Tensor, y: Tensor, test_x: Tensor) -> Tensor:
    """The mean of the likelier of an RBF and a Matern-5/2 kernel, with a learned noise."""
    return _mean(x, y, test_x, [(_rbf, 0.5), (_rbf, 1.8), (_matern, 1.5)], FITTED_ROWS)


def _mean(x: Tensor, y: Tensor, test_x: Tensor, starts: list[tuple[Callable, float]], fitted_rows: int) -> Tensor:
    x, test_x = ((points - x.mean(0)) / x.std(0) for points in (x, test_x))
    residuals = y - y.mean()
    rows = torch.from_numpy(np.random.default_rng(0).permutation(len(x))[:fitted_rows])
    fits = [(*_fit(kernel, x[rows], residuals[rows], start), kernel) for kernel, start in starts]
    _, logs, kernel = min(fits, key=lambda fit: fit[0])
    x, test_x = (points / logs[:-1].exp() for points in (x, test_x))
    among, across = (
        kernel(torch.cdist(side, x, compute_mode="donot_use_mm_for_euclid_dist") ** 2) for side in (x, test_x)
    )
    among.diagonal().add_(logs[-1].exp())
    return y.mean() + across @ torch.linalg.solve(among, residuals)


def matern_mean(x: Tensor, y: Tensor, test_x: Tensor, fitted_rows: int) -> Tensor:
    """That of a Matern-5/2 kernel alone, from the likelier of a short and a long start."""
    return _mean(x, y, test_x, [(_matern, 0.0), (_matern, 1.5)], fitted_rows)


def _fit(kernel: Callable[[Tensor], Tensor], x: Tensor, y: Tensor, start: float) -> tuple[float, Tensor]:
    """The loss, and the logarithms of the length scales and of the noise over the prior variance."""
    gaps = (x[:, None] - x).square()

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = torch.tensor(values, requires_grad=True)
        matrix = kernel(gaps @ (-2 * logs[:-1]).exp()) + logs[-1].exp() * torch.eye(len(x))
        factor, failed = torch.linalg.cholesky_ex(matrix.detach())
        if failed:
            return 1e3, np.zeros_like(values)
        inverse = torch.cholesky_inverse(factor)
        weights = torch.cholesky_solve(y[:, None], factor)[:, 0]
        matrix.backward((inverse / len(x) - weights.outer(weights) / (y @ weights)) / 2)
        return float((y @ weights).log() / 2 + factor.diagonal().log().mean()), logs.grad.numpy()

    bounds = [(-3.0, 8.0)] * x.shape[1] + [(math.log(_LEAST_NOISE), 0.0)]
    guess = [start] * x.shape[1] + [-12.0]
    result = scipy.optimize.minimize(loss, guess, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 80})
    return result.fun, torch.from_numpy(result.x)
