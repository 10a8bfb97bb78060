"""Bayesian optimisation that starts from a cut grid, beside a stock SingleTaskGP on a subset of the same data."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib import pyplot
from torch import Tensor

from gpytorch_cuts import IncompleteGrid
from gpytorch_cuts.botorch import CutsSingleTaskGP

BATCH = 2
Objective = Callable[[Tensor], Tensor]


def coupled_wells(num_modes: int) -> Objective:
    """Minus a sum of Morse wells along random directions in [0, 1]^D. Its maximum, 0, lies on no cut."""
    generator = torch.Generator().manual_seed(0)
    directions = torch.randn(num_modes, 3 * num_modes, generator=generator, dtype=torch.float64) * 2 / num_modes**0.5
    optimum = 0.2 + 0.6 * torch.rand(num_modes, generator=generator, dtype=torch.float64)
    return lambda x: -(1 - torch.exp((optimum - x) @ directions)).square().sum(-1, keepdim=True)


def subset(x: Tensor, y: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The best rows and as many drawn from the rest: a dense GP on all 49,969 would need 20 GB per matrix."""
    ranked = y[:, 0].argsort(descending=True)
    best, rest = ranked[: size // 2], ranked[size // 2 :]
    rows = torch.cat([best, rest[torch.randperm(len(rest))[: size - len(best)]]])
    return x[rows], y[rows]


def optimise(model_class: type, objective: Objective, x: Tensor, iterations: int) -> Tensor:
    """The best value before the loop and after each iteration."""
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, x.shape[1])
    y, learned = objective(x), {}
    best = [y.max()]
    for iteration in range(1, iterations + 1):
        start = time.perf_counter()
        model = model_class(x, y)
        model.load_state_dict(learned, strict=False)  # start each fit from the last
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        learned = dict(model.named_parameters())

        acquisition = qLogExpectedImprovement(model, best_f=y.max())
        # At low noise the line search ends in rounding error, which BoTorch takes for a failure worth a second try.
        new_x, _ = optimize_acqf(acquisition, bounds, BATCH, 4, raw_samples=128, retry_on_optimization_warning=False)
        x, y = torch.cat([x, new_x]), torch.cat([y, objective(new_x)])
        best.append(y.max())
        seconds = time.perf_counter() - start
        print(f"{model_class.__name__}, iteration {iteration}: best {best[-1]:.5f} in {seconds:.0f} s", flush=True)
    return torch.stack(best)


def main(modes: int, iterations: int, stock_size: int, out: Path) -> None:
    torch.manual_seed(0)
    objective = coupled_wells(modes)
    x = IncompleteGrid([torch.arange(7).double() / 6] * modes, reference=0.5, cut_level=3).points()
    few = subset(x, objective(x), stock_size)[0]

    ax = pyplot.subplots(layout="constrained")[1]
    for model_class, start in (CutsSingleTaskGP, x), (SingleTaskGP, few):
        best = optimise(model_class, objective, start, iterations)
        ax.semilogy(
            BATCH * torch.arange(len(best)), -best, "o-", label=f"{model_class.__name__}, {len(start):,} points"
        )
    ax.set(xlabel="evaluations after the grid", ylabel="best value, below the maximum", title=f"{modes} dimensions")
    ax.legend()
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "botorch_loop.png", dpi=120)
    print(f"Saved {out / 'botorch_loop.png'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modes", type=int, default=12)
    parser.add_argument("--iterations", type=int, default=8)
    parser.add_argument("--stock-size", type=int, default=2000, help="points for the stock model; its time is cubic")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder to write to")
    main(**vars(parser.parse_args()))
