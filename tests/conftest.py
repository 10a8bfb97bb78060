import gc

import gpytorch
import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded():
    torch.default_generator.manual_seed(0)


@pytest.fixture(autouse=True)
def library_defaults():
    """GPyTorch's own defaults, which importing botorch anywhere in the test process replaces."""
    with (
        gpytorch.settings.fast_computations(True, True, True),
        gpytorch.settings.max_cholesky_size(800),
        gpytorch.settings.max_eager_kernel_size(512),
        gpytorch.settings.cholesky_max_tries(3),
    ):
        yield


def pytest_collection_finish():
    """The libraries' objects live to the end, so the garbage collector need not visit them again and again."""
    gc.freeze()
