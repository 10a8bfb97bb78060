"""Plots of a fitted `CutsGP`. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._arrays import as_float64, as_points
from ._grid.family import parse_cut
from ._grid.location import locate
from ._models.fitting import FitResult
from ._models.model import CutsGP

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "gpytorch_cuts.plots needs matplotlib. Install it with: pip install matplotlib"
    ) from error

__all__ = ["plot_cut", "plot_cut_2d", "plot_history", "plot_importance"]


def plot_cut(
    model: CutsGP, mode: int, ax: Axes | None = None, *, through: Any = None, reference: tuple[Any, Any] | None = None
) -> Axes:
    """The posterior along one mode with its 95% band and the training points.

    The other modes are held at the point `through`, by default the grid's reference. `reference` is (x, y): known
    values to compare with.
    """
    (line,) = _lines(model, (mode,), 201)
    mean, variance = model.predict(_points(model, (mode,), [line], through), return_variance=True)
    width, (x, y) = 1.96 * variance.sqrt(), _training_points(model, (mode,), through)
    ax = _axes(ax)
    ax.fill_between(line, mean - width, mean + width, alpha=0.3, linewidth=0, label="95% band")
    ax.plot(line, mean, label="prediction")
    ax.plot(x[:, 0], y, "ko", label="training points")
    if reference is not None:
        ax.plot(*(as_float64(part, "reference") for part in reference), "C3x", label="reference values")
    ax.set(xlabel=f"mode {mode}", ylabel="y")
    ax.legend()
    return ax


def plot_cut_2d(model: CutsGP, modes: tuple[int, int], ax: Axes | None = None, *, through: Any = None) -> Axes:
    """Contours of the posterior mean over two modes, with the training points. `through` is as in `plot_cut`."""
    if len(modes) != 2:
        raise ValueError(f"modes must be a pair, such as (0, 1); got {modes!r}.")
    lines = _lines(model, modes, 61)
    points = _points(model, modes, lines, through)
    ax = _axes(ax)
    contours = ax.contourf(*lines, model.predict(points).view(61, 61).T, levels=20)
    ax.figure.colorbar(contours, ax=ax, label="posterior mean")
    ax.plot(*_training_points(model, modes, through)[0].T, "o", color="white", markeredgecolor="black", markersize=4)
    ax.set(xlabel=f"mode {modes[0]}", ylabel=f"mode {modes[1]}")
    return ax


def plot_importance(model: CutsGP, ax: Axes | None = None, *, count: int = 15, measure: Any = None) -> Axes:
    """The `count` largest Sobol indices, coloured by order. `measure` is as in `CutsGP.sobol_indices`."""
    largest = sorted(model.sobol_indices(measure).items(), key=lambda item: -item[1])[:count]
    ax = _axes(ax)
    for order in sorted({len(cut) for cut, _ in largest}):
        places = [place for place, (cut, _) in enumerate(largest) if len(cut) == order]
        ax.barh(places, [largest[place][1] for place in places], color=f"C{order - 1}", label=f"order {order}")
    ax.set_yticks(range(len(largest)), [", ".join(map(str, cut)) for cut, _ in largest])
    ax.set(xlabel="share of the variance", ylabel="modes", ylim=(len(largest) - 0.4, -0.6))
    ax.legend()
    return ax


def plot_history(result: FitResult | CutsGP, ax: Axes | None = None) -> Axes:
    """The objective at each evaluation of a fit, as its distance below the best."""
    fit = result.fit_result if isinstance(result, CutsGP) else result
    if fit is None:
        raise ValueError("The model has no fit to show; call model.fit() first.")
    gaps, evaluations = max(fit.history) - np.array(fit.history), np.arange(1, len(fit.history) + 1)
    ax = _axes(ax)
    ax.plot(evaluations, gaps, ".", label="evaluation")
    ax.step(evaluations, np.minimum.accumulate(gaps), where="post", label="best so far")
    ax.set_yscale("symlog", linthresh=1e-5)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="evaluation", ylabel="objective below its best, per point", ylim=(-2e-6, 2 * gaps.max() + 1e-5))
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _points(model: CutsGP, modes: tuple[int, ...], lines: Sequence[Tensor], through: Any) -> Tensor:
    """Every combination of the coordinates in `lines`, with the other modes held at `through`."""
    grid = model.data.grid
    origin = grid.reference if through is None else as_points(through, grid.num_modes, "through")[0]
    own = torch.cartesian_prod(*lines).view(-1, len(modes))
    return origin.repeat(len(own), 1).index_copy(1, torch.tensor(modes), own)


def _lines(model: CutsGP, modes: tuple[int, ...], count: int) -> list[Tensor]:
    grid = model.data.grid
    parse_cut(modes, grid.num_modes, "modes")
    ends = (grid.nodes[mode].aminmax() for mode in modes)
    return [torch.linspace(low, high, count, dtype=torch.float64) for low, high in ends]


def _training_points(model: CutsGP, modes: tuple[int, ...], through: Any) -> tuple[Tensor, Tensor]:
    """The observed grid points in the plot: their coordinates in `modes`, and their values."""
    grid = model.data.grid
    points = _points(model, modes, [grid.nodes[mode] for mode in modes], through)
    positions = torch.from_numpy(locate(grid, points))
    values = model.data.y[positions]
    observed = (positions >= 0) & ~values.isnan()
    return points[observed][:, list(modes)], values[observed]
