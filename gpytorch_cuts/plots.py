"""Plots of a fitted `CutsGP` and of an `AdaptiveDesign`.

Each draws on `ax`, or on a new figure, and returns the axes. Of a model with several outputs, it shows `output`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._arrays import as_float64, as_points
from ._data.frames import labelled_points
from ._design.design import AdaptiveDesign
from ._grid.family import parse_cut
from ._grid.location import locate
from ._models.fitting.calibration import NORMAL_95
from ._models.model import CutsGP
from ._models.optimiser.result import FitResult

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "gpytorch_cuts.plots needs matplotlib. Install it with: pip install matplotlib"
    ) from error

__all__ = ["plot_convergence", "plot_cut", "plot_cut_2d", "plot_design", "plot_history", "plot_importance"]

# The points that draw a curve, and each side of a contour plot.
_CURVE = 201
_SIDE = 61


def plot_cut(
    model: CutsGP,
    mode: int | str,
    ax: Axes | None = None,
    *,
    through: Any = None,
    reference: tuple[Any, Any] | None = None,
    output: int = 0,
) -> Axes:
    """The posterior along one mode with its 95% band and the training points.

    The other modes are held at the point `through`, by default the grid's reference. `reference` is (x, y): known
    values to compare with. For data with names, a mode may be given by its name, and `through` as {name: value}.
    """
    model, label = _one_output(model, output)
    mode = model.data.labels.mode_of(mode)
    (line,) = _lines(model, (mode,), _CURVE)
    mean, variance = model.predict(_points(model, (mode,), [line], through), return_variance=True)
    width = NORMAL_95 * variance.sqrt()
    x, y = _training_points(model, (mode,), through)
    ax = _axes(ax)
    if mode in model.data.labels.categories:
        ax.errorbar(line, mean, width, fmt="s", capsize=4, label="prediction, with its 95% interval")
    else:
        ax.fill_between(line, mean - width, mean + width, alpha=0.3, linewidth=0, label="95% band")
        ax.plot(line, mean, label="prediction")
    ax.plot(x[:, 0], y, "ko", label="training points")
    if reference is not None:
        ax.plot(*(as_float64(part, "reference") for part in reference), "C3x", label="reference values")
    _label(ax.xaxis, model, mode)
    ax.set(ylabel=label)
    ax.legend()
    return ax


def plot_cut_2d(
    model: CutsGP, modes: tuple[Any, Any], ax: Axes | None = None, *, through: Any = None, output: int = 0
) -> Axes:
    """Contours of the posterior mean over two modes, with the training points. `through` is as in `plot_cut`."""
    if len(modes) != 2:
        raise ValueError(f"modes must be a pair, such as (0, 1); got {modes!r}.")
    model, label = _one_output(model, output)
    labels = model.data.labels
    modes = labels.mode_of(modes[0]), labels.mode_of(modes[1])
    lines = _lines(model, modes, _SIDE)
    means = model.predict(_points(model, modes, lines, through)).view(*map(len, lines)).T
    ax = _axes(ax)
    has_category = labels.categories.keys() & set(modes)
    colours = ax.pcolormesh(*lines, means, shading="nearest") if has_category else ax.contourf(*lines, means, levels=20)
    ax.figure.colorbar(colours, ax=ax, label=f"posterior mean of {label}")
    ax.plot(*_training_points(model, modes, through)[0].T, "o", color="white", markeredgecolor="black", markersize=4)
    _label(ax.xaxis, model, modes[0])
    _label(ax.yaxis, model, modes[1])
    return ax


def plot_importance(
    model: CutsGP, ax: Axes | None = None, *, count: int = 15, measure: Any = None, output: int = 0
) -> Axes:
    """The `count` largest Sobol indices, coloured by order. `measure` is as in `CutsGP.sobol_indices`."""
    model, label = _one_output(model, output)
    largest = sorted(model.sobol_indices(measure).items(), key=lambda item: -item[1])[:count]
    ax = _axes(ax)
    for order in sorted({len(cut) for cut, _ in largest}):
        places = [place for place, (cut, _) in enumerate(largest) if len(cut) == order]
        ax.barh(places, [largest[place][1] for place in places], color=f"C{order - 1}", label=f"order {order}")
    names = model.data.names or range(model.data.grid.num_modes)
    ax.set_yticks(range(len(largest)), [", ".join(str(names[mode]) for mode in cut) for cut, _ in largest])
    ax.set(xlabel=f"share of the variance of {label}", ylabel="modes", ylim=(len(largest) - 0.4, -0.6))
    ax.legend()
    return ax


def plot_history(result: FitResult | CutsGP, ax: Axes | None = None, *, output: int = 0) -> Axes:
    """The objective at each evaluation of a fit, as its distance below the best."""
    fit = result.fit_result if isinstance(result, CutsGP) else result
    if fit is None:
        raise ValueError("The model has no fit to show; call model.fit() first.")
    fit = _chosen(fit.outputs or [fit], output)
    gaps = max(fit.history) - np.array(fit.history)
    evaluations = np.arange(1, len(gaps) + 1)
    ax = _axes(ax)
    ax.plot(evaluations, gaps, ".", label="evaluation")
    ax.step(evaluations, np.minimum.accumulate(gaps), where="post", label="best so far")
    ax.set_yscale("symlog", linthresh=1e-5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="evaluation", ylabel="objective below its best, per point", ylim=(-2e-6, 2 * gaps.max() + 1e-5))
    ax.legend()
    return ax


def plot_convergence(design: AdaptiveDesign, ax: Axes | None = None) -> Axes:
    """The estimated error against the number of evaluations. It reads `design.error`, which may take a fit."""
    if math.isinf(design.error):
        raise ValueError("The design has no error estimate yet. Call run(f), or ask for more points and tell them.")
    ax = _axes(ax)
    for name, style, label in ("polynomial", "-", "guiding polynomial"), ("model", "o", "CutsGP (design.error)"):
        ax.plot(list(design.history[name]), list(design.history[name].values()), style, label=label)
    ax.set(xlabel="evaluations", ylabel="estimated RMSE", xscale="log", yscale="log" if design.error else "linear")
    ax.legend()
    return ax


def plot_design(design: AdaptiveDesign, ax: Axes | None = None) -> Axes:
    """Where the grid's points went: how many displace each pair of modes, and on the diagonal each mode."""
    is_displaced = (design.data.grid.indices() > 0).double()
    counts = np.ma.masked_equal((is_displaced.T @ is_displaced).numpy(), 0)
    ax = _axes(ax)
    image = ax.imshow(counts, norm=LogNorm(1, max(counts.filled(0).max(), 10)), origin="lower")
    ax.figure.colorbar(image, ax=ax, label="points that displace both modes")
    ax.set(xlabel="mode", ylabel="mode")
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _one_output(model: CutsGP, output: int) -> tuple[CutsGP, str]:
    """The model of that output, and what to call it."""
    part, labels = _chosen(model.outputs or [model], output), model.data.labels
    return part, labels.of_output(output) if labels.outputs or model.outputs else "y"


def _label(axis: Axis, model: CutsGP, mode: int) -> None:
    labels = model.data.labels
    axis.set_label_text(labels.of_mode(mode))
    if levels := labels.categories.get(mode):
        axis.set_ticks(range(len(levels)), list(map(str, levels)))


def _chosen(parts: Any, output: int) -> Any:
    if output not in range(len(parts)):
        raise ValueError(f"output must be a whole number from 0 to {len(parts) - 1}; got {output!r}.")
    return parts[output]


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _points(model: CutsGP, modes: tuple[int, ...], lines: Sequence[Tensor], through: Any) -> Tensor:
    """Every combination of the coordinates in `lines`, with the other modes held at `through`."""
    grid, labels = model.data.grid, model.data.labels
    if labels.inputs and hasattr(through, "keys"):
        through = labelled_points(through, labels, grid, map(labels.mode_of, through.keys()))
    origin = grid.reference if through is None else as_points(through, grid.num_modes, "through")[0]
    own = torch.cartesian_prod(*lines).view(-1, len(modes))
    return origin.repeat(len(own), 1).index_copy(1, torch.tensor(modes), own)


def _lines(model: CutsGP, modes: tuple[int, ...], count: int) -> list[Tensor]:
    grid = model.data.grid
    parse_cut(modes, grid.num_modes, "modes")
    categories = model.data.labels.categories
    counts = (len(categories[mode]) if mode in categories else count for mode in modes)
    ends = (grid.nodes[mode].aminmax() for mode in modes)
    return [torch.linspace(*own, steps, dtype=torch.float64) for own, steps in zip(ends, counts, strict=True)]


def _training_points(model: CutsGP, modes: tuple[int, ...], through: Any) -> tuple[Tensor, Tensor]:
    """The observed grid points in the plot: their coordinates in `modes`, and their values."""
    grid = model.data.grid
    points = _points(model, modes, [grid.nodes[mode] for mode in modes], through)
    positions = torch.from_numpy(locate(grid, points))
    values = model.data.y[positions]
    observed = (positions >= 0) & ~values.isnan()
    return points[observed][:, list(modes)], values[observed]
