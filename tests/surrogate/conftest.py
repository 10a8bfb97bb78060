import gpytorch
import pytest


@pytest.fixture(autouse=True)
def botorch_settings(library_defaults):
    """The settings that importing botorch leaves behind."""
    with (
        gpytorch.settings.fast_computations(False, False, False),
        gpytorch.settings.max_cholesky_size(4096),
        gpytorch.settings.max_eager_kernel_size(4096),
    ):
        yield
