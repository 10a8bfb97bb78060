"""The long calls whose use of threads is measured. Each maker prepares one, and returns it with its number of rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib import cbook
from torch import Tensor
from torch.distributions import Uniform

from gpytorch_cuts import AdaptiveDesign, CutsGP, CutsProductKernel, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._data.data import share_fits

from . import any_kernel, gradients, plugin, solvers, surfaces
from .adaptive_functions import draw, with_gradients
from .engineering import PROBLEMS

Call = tuple[int, Callable[[], Any]]
#: In 1/cm.
NOISE = 10.0
SIDE = Uniform(-1.0, 1.0)


def fitted(data: IncompleteGridData) -> CutsGP:
    # A design's data would remember an earlier fit.
    share_fits(data, None)
    model = CutsGP(data)
    model.fit(progress=False)
    return model


def _fit_of(data: IncompleteGridData) -> Call:
    return len(data), partial(fitted, data)


def design(name: str, budget: int) -> Call:
    f, measure = PROBLEMS[name]
    return _fit_of(AdaptiveDesign(measure).run(f, budget, progress=False).data)


def butadiene(noise: float) -> Call:
    data = surfaces.molecule("butadiene").data
    errors = torch.from_numpy(np.random.default_rng(0).normal(size=len(data)))
    return _fit_of(IncompleteGridData(data.grid, data.y + noise / surfaces.HARTREE * errors))


def wells(modes: int, level: int) -> Call:
    return _fit_of(surfaces.sampled(surfaces.oscillators(modes), modes, level).data)


def wells_with_gradients(modes: int) -> Call:
    grid = gradients.cut_grid(modes, 5, 3)
    y, slopes = with_gradients(gradients.wells)(grid.points())
    return _fit_of(IncompleteGridData(grid, y, gradients=slopes))


def design_with_gradients(modes: int, budget: int) -> Call:
    f = with_gradients(surfaces.oscillators(modes))
    return _fit_of(AdaptiveDesign([SIDE] * modes, gradients=True).run(f, budget, progress=False).data)


def elevation() -> Call:
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    heights[np.random.default_rng(0).random(heights.shape) < 0.1] = np.nan
    return _fit_of(IncompleteGridData.from_array(heights))


def damped_oscillation(x: Tensor, count: int) -> Tensor:
    """At `count` times, for a frequency, a damping and two amplitudes."""
    frequency, damping, first, second = (1 + x * x.new_tensor([0.2, 0.5, 0.3, 0.5])).T[..., None]
    phases = frequency * torch.linspace(0.05, 6, count, dtype=torch.float64)
    return (-0.2 * damping * phases).exp() * (first * phases.cos() + 0.3 * second * phases.sin())


def time_series(count: int) -> IncompleteGridData:
    steering = AdaptiveDesign([SIDE] * 4, steer=[count // 4, 3 * count // 4])
    return steering.run(partial(damped_oscillation, count=count), 100, progress=False).data


def _step_of(model: plugin.Model) -> Call:
    return len(model.train_targets), model.step


def sparse_step(modes: int, level: int) -> Call:
    x = IncompleteGrid.sparse([[-1.0] * modes, [1.0] * modes], level).points()
    model = plugin.Model(x, x.sum(1).cos(), CutsProductKernel())
    model.likelihood.noise = 1e-3
    return _step_of(model)


def variances(noise: float, count: int) -> Call:
    model, grid = butadiene(noise)[1](), surfaces.fine_grid("butadiene")
    x = draw([SIDE] * grid.num_modes, count, seed=1) * grid.slots.amax(1) / 2
    return count, partial(model.predict, x, return_variance=True)


CALLS: dict[str, Callable[[], Call]] = {
    "fit: a design for the piston": partial(design, "piston", 300),
    "fit: butadiene": partial(butadiene, 0.0),
    "fit: butadiene with noise": partial(butadiene, NOISE),
    "fit: Morse wells, 16 modes": partial(wells, 16, 4),
    "fit: Morse wells, 23 modes": partial(wells, 23, 4),
    "fit: gradients on cuts, 24 modes": partial(wells_with_gradients, 24),
    "fit: a design with gradients, 10 modes": partial(design_with_gradients, 10, 10_000),
    "fit: an elevation map with gaps": elevation,
    "step: the README's, direct": lambda: _step_of(plugin.new_model(24, CutsProductKernel)),
    "step: cuts, iterative": lambda: _step_of(solvers.new_model(40, "auto", 0.1)),
    "step: a sparse grid, iterative": partial(sparse_step, 10, 5),
    "step: a Matérn kernel with gaps": lambda: _step_of(
        any_kernel.new_model(any_kernel.matern_with_blocks, (300, 500))
    ),
    "step: a Matérn kernel on cuts": lambda: _step_of(any_kernel.new_model(any_kernel.matern_on_cuts, (12,))),
    "variances: butadiene": partial(variances, 0.0, 200_000),
    "variances: butadiene with noise": partial(variances, NOISE, 3000),
}
