"""Errors and error bars off the cuts"""

import torch

from gpytorch_cuts import CutsGP, IncompleteGridData

from . import accuracy
from .records import Rows
from .scores import coverage, rmse
from .surfaces import OFF_CUT_TESTS, Surface

#: Off-cut values added. None of them is a test point.
COUNTS = (0, 50, 500)
ON_CUT_POINTS = 4000


def fitted(surface: Surface, count: int) -> CutsGP:
    data, (x, y) = surface.data, surface.off_cut
    points = torch.cat([data.train_x, x[:count]]), torch.cat([data.train_y, y[:count]])
    model = CutsGP(IncompleteGridData.from_points(*points, grid=data.grid))
    model.fit(progress=False)
    return model


def rows(quick: bool) -> Rows:
    for name, surface in accuracy.molecules(quick):
        x, y = (part[-OFF_CUT_TESTS:] for part in surface.off_cut)
        on_x, on_y = surface.test_x[:ON_CUT_POINTS], surface.test_y[:ON_CUT_POINTS]
        for count in COUNTS[: 2 if quick else None]:
            model, unit = fitted(surface, count), surface.wavenumbers
            mean, variance = model.predict(x, return_variance=True)
            scores = {"rmse": unit * rmse(mean, y), "coverage": coverage(mean, variance, y)}
            mean, variance = model.predict(on_x, return_variance=True)
            scores |= {"on_cuts": unit * rmse(mean, on_y), "coverage_on_cuts": coverage(mean, variance, on_y)}
            yield "molecules", {"molecule": name, "added": count, "family": model.fit_result.family, **scores}
