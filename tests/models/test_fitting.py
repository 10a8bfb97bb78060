"""What the optimiser reports when its line search stalls."""

import zlib

import numpy as np
import pytest
import torch

from gpytorch_cuts import ConvergenceWarning
from gpytorch_cuts._models.fitting import fit
from gpytorch_cuts._solvers.system import SolverInfo


def stalled_fit(rounding):
    """A flat objective that claims a slope, with a repeatable error of up to `rounding` everywhere but the start."""
    position = torch.zeros(3, dtype=torch.float64, requires_grad=True)

    def objective():
        error = rounding * zlib.crc32(position.detach().numpy().tobytes()) / 2**32 * bool(position.any())
        return (position - position.detach()).sum() - error, 0.0, SolverInfo("direct", "")

    return fit(objective, [position], lambda: [np.eye(3)], tolerance=1e-3, progress=False)


def test_a_stall_in_small_rounding_error_has_converged():
    result = stalled_fit(1e-3)
    assert result.converged and "within its rounding error" in result.message


@pytest.mark.parametrize(("rounding", "cause"), [(0.0, "no progress at a gradient"), (1.0, "raise the tolerance")])
def test_any_other_stall_warns_with_its_cause(rounding, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        assert not stalled_fit(rounding).converged
