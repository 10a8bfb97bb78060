"""The left-out residuals behind the error bars, against dense conditioning."""

import numpy as np
import pytest
import torch
from gpytorch_cuts._models.calibration import _leave_out


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_left_out_residuals_equal_dense_conditioning_along_a_line(axis):
    generator, shape, variance, noise = np.random.default_rng(0), (3, 2, 4), 2.0, 0.004
    blocks = [root @ root.T + np.eye(len(root)) for root in (generator.normal(size=(size, size)) for size in shape)]
    increments = generator.normal(size=24)
    signal = variance * np.kron(np.kron(blocks[0], blocks[1]), blocks[2])
    blur = noise * np.kron(np.kron(np.eye(3) + 1, np.eye(2) + 1), np.eye(4) + 1)
    lines = np.delete(np.array(list(np.ndindex(shape))), axis, 1)

    wanted = []
    for point in range(24):
        others = np.setdiff1d(np.flatnonzero((lines == lines[point]).all(1)), point)
        weights = np.eye(24)[point]
        weights[others] = -np.linalg.solve(signal[np.ix_(others, others)], signal[others, point])
        own, added = weights @ signal @ weights, weights @ blur @ weights
        wanted.append((abs(weights @ increments) / (own + added) ** 0.5, own, own > 10 * added))

    tensors = [torch.from_numpy(block)[None] for block in blocks]
    actual = _leave_out(torch.from_numpy(increments), tensors, torch.tensor([[variance]]).double(), noise, axis)
    np.testing.assert_allclose(torch.cat(actual).T, np.array(wanted), rtol=1e-10)
