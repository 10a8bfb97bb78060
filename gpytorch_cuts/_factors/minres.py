"""MINRES for many right-hand sides, whose Lanczos coefficients also estimate a log-determinant."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import warn_unconverged

MAX_STEPS = 3000
#: Columns iterated on together. More would leave the cache.
COLUMNS = 64
NUM_PROBES = 16
PROBE_TOLERANCE = 1e-4
#: Below this the squares in a norm underflow, so a residual is taken relative to no less.
LEAST_NORM = 1e-150
#: A negative Ritz value within this share of the largest diagonal entry may be rounding.
_RITZ_ROUNDING = 1e-8


class Run(NamedTuple):
    solution: Tensor
    diagonal: Tensor  # steps x k: the Lanczos tridiagonal matrix of each column
    off_diagonal: Tensor

    def met_negative_curvature(self) -> bool:
        """Whether a tridiagonal matrix has a negative pivot beyond rounding, which proves that B is indefinite."""
        pivots = self.diagonal + _RITZ_ROUNDING * self.diagonal.abs().amax(0)
        for step in range(1, len(pivots)):
            pivots[step] -= self.off_diagonal[step - 1].square() / pivots[step - 1]
        return bool((pivots < 0).any())


class Estimate(NamedTuple):
    """log |det B| with its standard error. The mean of solution probe' over the columns estimates B^-1."""

    logdet: float
    error: float
    probes: Tensor
    solutions: Tensor


def minres(multiply: Callable[[Tensor], Tensor], rhs: Tensor, tolerance: float) -> Run:
    """Solve B x = rhs for a symmetric B, until every column's relative residual is within `tolerance`."""
    # The covariances of a point far from the data are so small that their squares underflow.
    units = rhs.abs().amax(0).clamp_min(1e-300) if len(rhs) else rhs.new_ones(rhs.shape[1])
    basis = rhs / units
    norms = basis.norm(dim=0)
    basis /= norms.clamp_min(1e-300)
    previous, solution, direction, older = (torch.zeros_like(basis) for _ in range(4))
    beta, sine, old_sine = (torch.zeros_like(norms) for _ in range(3))
    cosine, old_cosine = torch.ones_like(norms), torch.ones_like(norms)
    residual = norms.clone()
    # Allocated once: small tensors kept from each step would pin its freed vectors, and the heap would grow with steps.
    alphas, betas = norms.new_empty(2, MAX_STEPS, len(norms))
    for step in range(MAX_STEPS):
        new = multiply(basis).addcmul_(previous, beta, value=-1)
        alpha = torch.linalg.vecdot(new, basis, dim=0)
        new.addcmul_(basis, alpha, value=-1)
        next_beta = torch.linalg.vecdot(new, new, dim=0).sqrt()
        # A column whose Krylov space is exhausted is solved; what is left of it is rounding.
        next_beta[next_beta <= 1e-14 * (alpha.abs() + beta)] = 0.0
        alphas[step] = alpha
        betas[step] = next_beta

        rotated = cosine * alpha - old_cosine * sine * beta
        pivot = torch.hypot(rotated, next_beta).clamp_min(1e-300)
        above = sine * alpha + old_cosine * cosine * beta
        older.mul_(-old_sine * beta / pivot).addcmul_(direction, -above / pivot).addcmul_(basis, 1 / pivot)
        direction, older = older, direction
        old_cosine, old_sine = cosine, sine
        cosine, sine = rotated / pivot, next_beta / pivot
        solution.addcmul_(direction, cosine * residual)
        residual = -sine * residual
        if (residual.abs() <= tolerance * norms).all():
            break
        previous = basis
        basis = new.mul_(torch.where(next_beta > 0, 1 / next_beta, 0.0))
        beta = next_beta
    else:
        reached = float((residual.abs() / norms.clamp_min(1e-300)).max())
        warn_unconverged(
            f"An iterative solve reached a relative residual of {reached:.1e} in {MAX_STEPS} steps, not "
            f"{tolerance:.0e}. A larger noise makes the system easier."
        )
    return Run(solution.mul_(units), alphas[: step + 1], betas[: step + 1])


def estimate_logdet(multiply: Callable[[Tensor], Tensor], size: int, seed: int = 0) -> Estimate:
    """Stochastic Lanczos quadrature with fixed Rademacher probes. B may be indefinite."""
    return estimate_with(multiply, rademacher(size, NUM_PROBES, seed), size, PROBE_TOLERANCE)


def rademacher(size: int, count: int, seed: int = 0) -> Tensor:
    """size x count random signs, the same on every call."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(2, (size, count), generator=generator, dtype=torch.float64) * 2 - 1


def estimate_with(multiply: Callable[[Tensor], Tensor], probes: Tensor, size: int, tolerance: float) -> Estimate:
    """The same on a space of `size` dimensions, from probes in it whose squared norms average `size`."""
    run = minres(multiply, probes, tolerance)
    samples = torch.stack([_log_quadrature(*column) for column in zip(run.diagonal.T, run.off_diagonal.T, strict=True)])
    error = size * samples.std() / len(samples) ** 0.5
    return Estimate(float(size * samples.mean()), float(error), probes, run.solution)


def _log_quadrature(diagonal: Tensor, off_diagonal: Tensor) -> Tensor:
    """z' log|B| z for the unit vector z that started this Lanczos run."""
    steps = min(len(diagonal), int((off_diagonal > 0).sum()) + 1)
    diagonal, off_diagonal = diagonal[:steps], off_diagonal[:steps]
    # The square of B on the Krylov space has no Ritz values in the gap around zero, where B's own would stray.
    tridiagonal = diagonal.diag() + off_diagonal[:-1].diag(1) + off_diagonal[:-1].diag(-1)
    square = tridiagonal @ tridiagonal
    square[-1, -1] += off_diagonal[-1] ** 2
    values, vectors = torch.linalg.eigh(square)
    return (vectors[0].square() * values.clamp_min(1e-16 * values[-1]).log()).sum() / 2
