"""Fitting a design's energies, without the calculations that all the others contradict."""

import warnings
from collections.abc import Callable

import numpy as np
import torch

from .. import CutsGP, IncompleteGridData
from .._errors import held_complaints
from ._potential import fitted

_MOST_LISTED = 5


def energy_model(data: IncompleteGridData, name: Callable[[np.ndarray], str], progress: bool) -> CutsGP:
    """For the data of one output. A design fits only once for the same values, so the second fit is usually free."""
    right, rows = data, list[int]()
    # Some wrong rows stand out only once others are gone. None of those is named twice.
    while outliers := _outliers(right, progress):
        rows += outliers
        right = _without(data, rows)
    model = fitted(right, progress=False)
    if not rows:
        return model
    x, energies = data.train_x, data.train_y
    excesses = (energies[rows] - model.predict(x[rows])).tolist()
    # The images of a point under the molecule's symmetry are one calculation.
    calculations = {float(energies[row]): (x[row].numpy(), excess) for row, excess in zip(rows, excesses, strict=True)}
    listed = [f"{name(at)}, the energy less the surface's is {excess:.3g} eV." for at, excess in calculations.values()]
    subject = "1 calculation seems" if len(listed) == 1 else f"{len(listed):,} calculations seem"
    warnings.warn(
        f"{subject} to have a wrong energy or wrong forces, judged by the others, and the surface was fitted to the "
        f"rest. {' '.join(listed[:_MOST_LISTED])} Check that the SCF converges to the same state at every geometry, "
        "and withdraw what is wrong with surface.forget. If the surface really has so narrow a feature, as at a "
        "crossing of states, the model lacks it.",
        RuntimeWarning,
        stacklevel=6,
    )
    return model


def _outliers(data: IncompleteGridData, progress: bool) -> tuple[int, ...]:
    with held_complaints():
        return CutsGP(data).fit(progress=progress).outliers


def _without(data: IncompleteGridData, rows: list[int]) -> IncompleteGridData:
    energies = data.train_y.index_fill_(0, torch.tensor(rows), torch.nan)
    rest = IncompleteGridData.from_rows(
        data.grid, data.positions, energies, data.extra_x, gradients=data.train_gradients
    )
    return rest.with_measure(data.measure or ())
