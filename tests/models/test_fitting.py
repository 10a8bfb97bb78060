"""The optimiser: what it finds, and what it reports when its line search stalls."""

import zlib
from dataclasses import replace

import pytest
import torch

from gpytorch_cuts import ConvergenceWarning
from gpytorch_cuts._factors.system import SolverInfo
from gpytorch_cuts._models.optimiser.methods import optimise
from gpytorch_cuts._models.optimiser.result import FitOptions, report
from gpytorch_cuts._models.optimiser.search import Search

OPTIONS = FitOptions("lbfgs", 300, 1e-3, 0.1, calibrate=True, progress=False, family="auto")


def stalled_fit(rounding):
    """A flat objective that claims a slope, with a repeatable error of up to `rounding` everywhere but the start."""
    position = torch.zeros(3, dtype=torch.float64, requires_grad=True)

    def objective():
        error = rounding * zlib.crc32(position.detach().numpy().tobytes()) / 2**32 * bool(position.any())
        return (position - position.detach()).sum() - error, 0.0, SolverInfo("direct", "")

    result, complaints = optimise(Search(objective, [position]), OPTIONS)
    report(complaints)
    return result


def test_a_stall_in_small_rounding_error_has_converged():
    result = stalled_fit(1e-3)
    assert result.converged and "within its rounding error" in result.message


@pytest.mark.parametrize(("rounding", "cause"), [(0.0, "no progress at a gradient"), (1.0, "raise the tolerance")])
def test_any_other_stall_warns_with_its_cause(rounding, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        assert not stalled_fit(rounding).converged


def test_separate_parts_take_fewer_steps_when_they_are_declared():
    stiffness, steps = torch.logspace(0, 2, 12, dtype=torch.float64), []
    for groups in 1, 12:
        a, b = (torch.full((12,), start, dtype=torch.float64, requires_grad=True) for start in (-1.2, 1.0))

        def valleys(a=a, b=b):
            return -(stiffness * (b - a**2) ** 2 + (1 - a) ** 2).sum(), 0.0, SolverInfo("direct", "")

        result = optimise(Search(valleys, [a, b]), replace(OPTIONS, tolerance=1e-7), groups=groups).result
        assert result.converged and (torch.cat([a, b]) - 1).abs().max() < 1e-3
        steps.append(result.steps)
    assert steps[1] < steps[0]
