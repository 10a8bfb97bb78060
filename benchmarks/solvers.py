"""One likelihood with its gradient under the additive kernel: growth, and GPyTorch's own solvers"""

import warnings

from gpytorch_cuts import CutsAdditiveKernel, paper_settings, solver_info

from . import surfaces
from .plugin import Model
from .records import Row, Rows
from .timing import isolated, peak_gigabytes, timed

NOISE = 1e-3
#: The modes, the solver that is asked for, and the skew of the nodes, which breaks their mirror symmetry.
CASES = [(12, "gpytorch", 0.0), *((modes, "auto", 0.0) for modes in (12, 24, 36))]
CASES += [(modes, "auto", 0.1) for modes in (24, 48)]


def new_model(modes: int, solver: str, skew: float) -> Model:
    """A textbook model of standardised data, at the paper's starting hyperparameters."""
    data = surfaces.sampled(surfaces.oscillators(modes), modes, skew=skew).data
    model = Model(data.train_x, (data.y - data.y.mean()) / data.y.std(), CutsAdditiveKernel(data.grid, solver=solver))
    model.covar_module.order_variances = [1e-4, 0.125, 0.25, 0.5]
    model.likelihood.noise = NOISE
    return model


def step(modes: int, solver: str, skew: float) -> Row:
    model = new_model(modes, solver, skew)
    with paper_settings(1), warnings.catch_warnings(action="ignore"):
        model.step()  # builds the grid's tables and loads the compiled loops
    with paper_settings():
        seconds = timed(model.step)[1]
    case = {"modes": modes, "points": len(model.train_targets), "symmetric": not skew}
    return {**case, "solver": solver_info(model).name, "seconds": seconds, "gigabytes": peak_gigabytes()}


def rows(quick: bool) -> Rows:
    if quick:
        yield from (("step", step(4, solver, 0.0)) for solver in ("gpytorch", "auto"))
        return
    for case in CASES:
        yield "step", isolated(step, *case)
