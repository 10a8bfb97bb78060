"""The guard on other libraries' private names."""

import gpytorch
import pytest

from gpytorch_cuts._hooks import require_hooks


@pytest.mark.parametrize(("owner", "present"), [(gpytorch.kernels.Kernel, "forward"), (gpytorch.settings, "debug")])
def test_a_missing_hook_names_the_library_and_a_release_that_has_it(owner, present):
    require_hooks(owner, present)
    with pytest.raises(ImportError, match=rf"on _gone of gpytorch\..*{gpytorch.__version__}.*pip install 'gpytorch"):
        require_hooks(owner, present, "_gone")
