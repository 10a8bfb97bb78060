"""Telling that a fit would repeat an earlier one, as a user's fit of a design's data repeats that for its error."""

import hashlib
from dataclasses import replace

import numpy as np
import torch

from .optimiser.result import FitOptions
from .recipes import AdaptiveKernel
from .regression import Regression


def fit_key(regression: Regression, options: FitOptions) -> bytes | None:
    """A digest of all that the fit depends on. None if the model has parts of the user's, which it could not cover."""
    data, kernel = regression.data, regression.kernel
    if not isinstance(kernel, AdaptiveKernel) or not kernel.has_envelope or torch.is_tensor(regression.log_priors()):
        return None
    modules = [module for root in (kernel, regression.likelihood, regression.mean) for module in root.modules()]
    is_free = [parameter.requires_grad for module in modules for parameter in module.parameters(recurse=False)]
    settings = replace(options, progress=False), kernel.solver, list(map(type, modules)), is_free
    arrays = [data.grid.points(), data.positions, data.given_rows, data.extra_x, data.train_y, data.train_gradients]
    arrays += [marginal.points for marginal in data.measure or ()]
    arrays += [*regression.state(), regression.likelihood.noise.detach()]
    digest = hashlib.sha256(repr(settings).encode())
    for array in arrays:
        if array is not None:
            digest.update(np.asarray(array).tobytes())
    return digest.digest()
