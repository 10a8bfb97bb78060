"""The picture of the three kinds of grid."""

import numpy as np
import torch
from matplotlib import pyplot
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from torch import Tensor

from gpytorch_cuts import AdaptiveDesign, IncompleteGrid

#: By the number of modes that a point displaces.
COLOURS = ["#111111", "#d95f02", "#1f78b4", "#33a02c"]
LABELS = ["the reference", "1 mode moved", "2 modes moved", "3 modes moved"]


def uneven(x: Tensor) -> Tensor:
    """It varies most along the first mode, and the third matters little."""
    return torch.sin(3 * x[:, 0] + x[:, 1] + 0.2 * x[:, 2]) + 0.3 * x[:, 2] ** 2


def draw(axes: pyplot.Axes, grid: IncompleteGrid, title: str) -> None:
    points = grid.points().numpy()
    orders = (grid.indices() > 0).sum(1).numpy()
    corners = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
    planes = [np.roll(corners, shift, 1) for shift in range(3)]
    axes.add_collection3d(Poly3DCollection(planes, facecolor=COLOURS[2], edgecolor=COLOURS[2], alpha=0.1))
    for end in np.eye(3):
        axes.plot(*np.stack([-end, end], 1), color=COLOURS[1], linewidth=1)
    for order in (3, 2, 1, 0):
        chosen = points[orders == order]
        axes.scatter(*chosen.T, s=[70, 30, 14, 12][order], c=COLOURS[order], depthshade=False, label=LABELS[order])
    axes.set(xticks=[], yticks=[], zticks=[], xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), title=title)
    for axis, name in zip((axes.xaxis, axes.yaxis, axes.zaxis), ("mode 0", "mode 1", "mode 2"), strict=True):
        axis.set_label_text(name, color="grey")
        axis.labelpad = -12
        axis.pane.set_visible(False)
    axes.set_box_aspect((1, 1, 1))
    axes.view_init(20, -62)
    axes.computed_zorder = False


def draw_grids() -> pyplot.Figure:
    design = AdaptiveDesign([torch.distributions.Uniform(-1.0, 1.0)] * 3)
    design.run(uneven, budget=150, progress=False)
    grids = {
        "Cut grid\nevery node on each line and plane": IncompleteGrid([np.linspace(-1, 1, 7)] * 3, cut_level=2),
        "Sparse grid\nfewer nodes on higher cuts": IncompleteGrid.sparse([[-1] * 3, [1] * 3], 3),
        "Adaptive design\npoints where the function needs them": design.data.grid,
    }
    figure, panels = pyplot.subplots(1, 3, figsize=(11, 4.2), subplot_kw={"projection": "3d"}, layout="constrained")
    for axes, (title, grid) in zip(panels, grids.items(), strict=True):
        draw(axes, grid, title)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles[::-1], labels[::-1], loc="outside lower center", ncols=4, frameon=False)
    return figure
