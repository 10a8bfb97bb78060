"""Dense algebra that is split into steps gives what LAPACK gives in one."""

import pytest
import torch

from gpytorch_cuts._factors import panels


@pytest.fixture(autouse=True)
def short_steps(monkeypatch):
    monkeypatch.setattr(panels, "_FLOPS_PER_STEP", 600)
    monkeypatch.setattr(panels, "_PANEL", 4)


@pytest.mark.parametrize("shape", [(29, 29), (2, 23, 23)])
def test_factor_solve_and_inverse(shape):
    root = torch.randn(shape, dtype=torch.float64)
    matrix = root @ root.mT + torch.eye(shape[-1])
    lower, has_failed = panels.cholesky(matrix.tril())
    assert not has_failed and len(panels._columns(lower, root)) > 1
    torch.testing.assert_close(lower, torch.linalg.cholesky(matrix))
    torch.testing.assert_close(panels.inverse(lower), torch.linalg.inv(matrix))
    torch.testing.assert_close(lower @ panels.solve(lower, root), root)
    assert panels.solve(lower, root[..., :0]).shape == root[..., :0].shape


@pytest.mark.parametrize("place", [0, 28])
def test_an_indefinite_matrix_fails_in_either_half(place):
    matrix = torch.eye(29, dtype=torch.float64)
    matrix[place, place] = -1
    assert panels.cholesky(matrix)[1]
