"""The checks of a fitted kernel: whether it can follow the data at all."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._contractions.lines import line_tables
from ..._grid.grid import IncompleteGrid
from ..fitting.default_fit import DefaultFit
from ..fitting.held_out import HeldOut
from ..fitting.polynomial_fit import LEAST_NODES
from ..gradient_regression import GradientRegression
from ..left_out import leave_one_out
from ..recipes import NOISE_FLOOR
from ..regression import Regression
from .check import Finding

#: A fault of a mode that is below this share of the values' standard deviation is let pass.
_NEGLIGIBLE = 0.02
#: At a kink the slope changes at least this many times as quickly as on either side of it.
_KINK = 8.0
#: The extra rows contradict the grid if they ask for error bars this many times as wide.
_CONTRADICTION = 30.0
#: Gradients whose learned noise is above this share of their size are more likely wrong than noisy.
_DISTRUSTED = 0.3
_MOST_NAMED = 5


def contradicting_extra_rows(model: DefaultFit) -> list[Finding]:
    calibration = float(model.regression.kernel.calibration)
    if calibration <= _CONTRADICTION or not model.regression.data.num_extra:
        return []
    message = (
        f"The rows off the grid are {calibration:.0f} times as far from the model as the grid leads it to expect, so "
        "its error bars were widened. If they are noisy or come from another source, pass their variances as noise=, "
        "or leave them out."
    )
    return [Finding(message)]


def kinks_or_too_few_nodes(model: DefaultFit) -> list[Finding]:
    regression, grid = model.regression, model.regression.data.grid
    noise, least = float(regression.likelihood.noise.mean()), _NEGLIGIBLE * float(regression.kernel.output_scale)
    if modes := [mode for mode in range(grid.num_modes) if _has_kink(grid, model.summary.values, mode, noise, least)]:
        message = (
            f"The function seems to have a kink or a step along {_named(modes)}. The model is smooth, so along there "
            "its error bars may be too narrow. Model each side of it separately, or add rows off the grid."
        )
    elif modes := _unresolved(regression, model.tests, least):
        message = (
            f"The nodes do not resolve the function along {_named(modes)}: a node that is left out is predicted no "
            "better than by its line's average. Between those nodes the mean may be poor and the error bars too "
            "narrow. Add nodes to those modes, narrow their range, or look for a wrong value."
        )
    else:
        return []
    return [Finding(message)]


def missed_rows(model: DefaultFit) -> list[Finding]:
    """A very smooth kernel cannot bend to one wrong value in float64."""
    regression = model.regression
    if not regression.is_interpolating:
        return []
    data, posterior = regression.data, model.solved[0]
    miss = float(regression.misses(posterior).abs().max())
    if miss <= 3 * NOISE_FLOOR**0.5 * regression.kernel.output_scale:
        return []
    residuals, deviations = leave_one_out(regression, posterior)
    row = int(data.given_rows[int((residuals / deviations).abs().nan_to_num().argmax())])
    message = (
        f"The model has no noise, but misses its own data by up to {miss:.3g}. Row {row} agrees least with the others. "
        "If it is wrong, set y to NaN there and fit again; if the values have errors, pass their variance as noise=."
    )
    return [Finding(message)]


def distrusted_gradients(model: DefaultFit) -> list[Finding]:
    regression = model.regression
    assert isinstance(regression, GradientRegression)
    slopes, scales = regression.residual_table()[:, 1:], regression.kernel.input_scale.square()
    share = float(regression.noise_table()[:, 1:].mean(0) @ scales / (slopes.square().nanmean(0).nan_to_num() @ scales))
    if regression.likelihood.slopes.is_known or not share > _DISTRUSTED**2:
        return []
    message = (
        f"The fit takes {min(share**0.5, 1):.0%} of the gradients' size for noise, so they add little. Check their "
        "sign, their units and the order of their columns against a finite difference. If they are that noisy, say so "
        "with gradient_noise=; if the function varies between its nodes, add nodes."
    )
    return [Finding(message)]


def _has_kink(grid: IncompleteGrid, values: Tensor, mode: int, noise: float, least: float) -> bool:
    """Whether the curvature of the longest lines is concentrated at one node, or between two."""
    if grid.layout.sizes[mode] < LEAST_NODES - 1:
        return False
    nodes, order = grid.slots[mode, : grid.layout.sizes[mode] + 1].sort()
    lines, steps = values[line_tables(grid.layout, mode)[-1]][:, order], nodes.diff()
    widths = (steps[1:] + steps[:-1]) / 2
    stencils = (torch.eye(len(nodes)).double().diff(dim=1) / steps).diff(dim=1) / widths
    blur = noise * stencils.square().sum(0)
    squares = (lines @ stencils).square().mean(0)
    # Noise may hide what is within its own scatter, in a peak and beside it.
    scatter = 3 * blur * (2 / len(lines)) ** 0.5
    lows, highs = (squares - blur - scatter).clamp_min(0).sqrt(), (squares - blur + scatter).clamp_min(0).sqrt()
    # A smooth peak's curvature passes through zero on either flank, so one node there tells nothing.
    leftwards, rightwards = highs.maximum(pad(highs, (1, -1))), highs.maximum(pad(highs, (-1, 1)))
    for length in range(1, min(2, len(lows) - 2) + 1):
        peaks = lows[1:-1].unfold(0, length, 1).sum(1)
        sides = torch.maximum(leftwards[: -length - 1], rightwards[length + 1 :])
        if ((peaks > _KINK * sides) & (peaks * widths[1 : len(peaks) + 1].square() > least)).any():
            return True
    return False


def _unresolved(regression: Regression, tests: HeldOut, least: float) -> list[int]:
    kernel, layout = regression.kernel, regression.data.grid.layout
    misses = tests.line_misses(kernel.uncalibrated(), regression.likelihood.noise)
    modes = misses.modes.long().numpy()
    squares = np.bincount(modes, (misses.errors.square() - misses.noise).numpy()) / np.bincount(modes).clip(1)
    is_polynomial = kernel.polynomial_gains.any(1) & layout.is_cut_grid
    return [
        mode
        for mode in np.unique(modes).tolist()
        # One node must be left out, and the rest still tell a shape.
        if layout.sizes[mode] >= LEAST_NODES
        and not is_polynomial[mode]
        and squares[mode] > max(tests.lines.spread(mode), least) ** 2
    ]


def _named(modes: list[int]) -> str:
    listed = ", ".join(map(str, modes[:_MOST_NAMED])) + (", ..." if len(modes) > _MOST_NAMED else "")
    return f"mode{'s' * (len(modes) > 1)} {listed}"
