"""Comparing a saved model's answers with those that it gave when it was saved.

Another processor rounds differently, and a nearly singular model magnifies that. How much is measured on the model
itself: a change in the last digits of its hyperparameters changes every rounding, and nothing else that could be seen.
"""

import numpy as np
import torch

from gpytorch_cuts import CutsGP

#: Over the values' spread, and over the variance itself.
OF_MEAN, OF_VARIANCE = 1e-7, 1e-5
#: At a grid point without noise, the variance is only rounding.
LEAST_VARIANCE = 1e-10
#: A bound is widened by this many times the scatter from rounding, but to no more than `WIDEST` times itself.
MARGIN, WIDEST = 2, 200


def answers_of(model, x):
    """The mean, the term of the first two modes, and the variance."""
    mean, variance = model.predict(x, return_variance=True)
    return np.stack([mean, model.predict_term((0, 1), x), variance])


def rounded_otherwise(path, x):
    model = CutsGP.load(path)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter *= 1 + 1e-14 * torch.randn_like(parameter)
    return answers_of(model, x)


def assert_answers_as_it_did(path, expected):
    model = CutsGP.load(path)
    spread, now = np.nanstd(model.data.train_y.numpy(), 0), answers_of(model, expected["x"])
    before = np.array([expected["mean"], expected["term"], expected["variance"]])
    of_mean = np.full_like(now[0], OF_MEAN) * spread
    bounds = np.stack([of_mean, of_mean, OF_VARIANCE * before[2] + LEAST_VARIANCE * spread**2])
    if (abs(now - before) > bounds).any():
        scatter = np.max([abs(rounded_otherwise(path, expected["x"]) - now) for _ in range(8)], 0)
        bounds = np.minimum(bounds + MARGIN * scatter, WIDEST * bounds)
    np.testing.assert_array_less(abs(now - before), bounds)
