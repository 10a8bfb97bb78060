"""The settings under which GPyTorch's own solvers run the paper's algorithm."""

from collections.abc import Iterator
from contextlib import contextmanager

from gpytorch import settings


@contextmanager
def paper_settings(max_iterations: int = 5000, lanczos_steps: int = 300) -> Iterator[None]:
    """The paper's settings for solver="gpytorch": a rank-10 preconditioner, 35 probes and a CG tolerance of 1e-3.

    Args:
        max_iterations: the most CG steps.
        lanczos_steps: CG steps that enter the log-determinant. CG takes at least that many.
    """
    with (
        settings.fast_computations(True, True, True),
        settings.max_cholesky_size(0),
        settings.min_preconditioning_size(0),
        settings.max_preconditioner_size(10),
        settings.num_trace_samples(35),
        settings.cg_tolerance(1e-3),
        settings.eval_cg_tolerance(1e-3),
        settings.max_cg_iterations(max_iterations),
        settings.max_lanczos_quadrature_iterations(min(lanczos_steps, max_iterations)),
    ):
        yield
