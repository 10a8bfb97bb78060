"""Telling the user when a mode's nodes are too few for the function, which the error bars cannot."""

import warnings

import torch
from torch import Tensor

from .._solvers.triangular.factors import NewtonFactors
from .grid_lines import line_tables
from .polynomial_fit import LEAST_NODES
from .regression import Regression

#: A left-out node's error, over the values' standard deviation, above which the nodes count as too few. Errors between
#: the nodes are then typically a hundredth of that deviation or more.
_MOST_MISS = 0.2
_MOST_NAMED = 5


def warn_if_unresolved(regression: Regression) -> None:
    """For a noise-free fit of the default recipe."""
    misses = left_out_misses(regression)
    modes = [mode for mode in misses.argsort(descending=True).tolist() if misses[mode] > _MOST_MISS]
    if not modes:
        return
    named = ", ".join(map(str, modes[:_MOST_NAMED])) + (", ..." if len(modes) > _MOST_NAMED else "")
    warnings.warn(
        f"The nodes do not resolve the function along mode{'s' * (len(modes) > 1)} {named}: a node that is left out is "
        f"missed by up to {misses.max():.0%} of the values' standard deviation. Between those nodes the mean may be "
        "poor and the error bars too narrow. Add nodes to those modes, narrow their range, or look for a wrong value.",
        RuntimeWarning,
        stacklevel=4,
    )


@torch.no_grad()
def left_out_misses(regression: Regression) -> Tensor:
    """For each mode, the RMS error on its longest lines of predicting an inner node from the others."""
    kernel, values = regression.kernel, regression.data.y
    function = kernel.uncalibrated()
    layout, nodes = function.layout, kernel.standard_nodes()
    # From values, so that the reference too can be left out: that is where a symmetric function has its kink.
    whitening = NewtonFactors(layout, function.base).from_values[:, 1:]
    misses = torch.zeros(layout.num_modes, dtype=torch.float64)
    for mode, length in enumerate(layout.sizes + 1):
        is_exact = layout.is_cut_grid and kernel.polynomial_gains[mode].any()
        if length < LEAST_NODES or is_exact:
            continue
        lines = values[line_tables(layout, mode)[-1]]
        lines = lines[~lines.isnan().any(1)]
        rows, own = whitening[mode, : length - 1, :length], nodes[mode, :length]
        residuals = (lines - lines[:, :1]) @ rows.T @ rows / rows.square().sum(0)
        misses[mode] = residuals[:, (own > own.min()) & (own < own.max())].square().mean().sqrt().nan_to_num()
    return misses / kernel.output_scale
