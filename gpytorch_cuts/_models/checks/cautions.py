"""The checks of a fitted kernel: whether it can follow the data at all."""

import math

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
from ..roughness.grid_lines import line_roots
from .check import Finding

#: A fault of a mode that is below this share of the values' standard deviation is let pass.
_NEGLIGIBLE = 0.02
#: At a kink the slope changes at least this many times as quickly as on either side of it.
_KINK = 8.0
#: The extra rows contradict the grid if they ask for error bars this many times as wide.
_CONTRADICTION = 30.0
#: Gradients whose learned noise is above this share of their size are more likely wrong than noisy.
_DISTRUSTED = 0.3
#: Of fewer residuals than this, even the largest is exceeded more often than 1 time in 20.
_LEAST_TESTS = 19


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
    named = regression.data.labels.of_modes
    noise, least = float(regression.likelihood.noise.mean()), _NEGLIGIBLE * float(regression.kernel.output_scale)
    if modes := [mode for mode in range(grid.num_modes) if _has_kink(grid, model.summary.values, mode, noise, least)]:
        message = (
            f"The function seems to have a kink or a step along {named(modes)}. The model is smooth, so along there "
            "its error bars may be too narrow. Model each side of it separately, or add rows off the grid."
        )
    elif modes := _unresolved(regression, model.tests, least):
        message = (
            f"The nodes do not resolve the function along {named(modes)}: a node that is left out is predicted no "
            "better than by its line's average. Between those nodes the mean may be poor and the error bars too "
            "narrow. Add nodes to those modes, narrow their range, or look for a wrong value."
        )
    else:
        return []
    return [Finding(message)]


def rougher_than_the_kernel(model: DefaultFit) -> list[Finding]:
    """For data with gradients, which has no rough candidate."""
    regression = model.regression
    assert isinstance(regression, GradientRegression)
    grid, table, least = regression.data.grid, regression.residual_table(), _NEGLIGIBLE * regression.kernel.output_scale
    misses = model.tests.line_misses(regression.kernel.uncalibrated(), regression.likelihood.noise)
    modes = [
        mode
        for mode in misses.modes.long().unique().tolist()
        if misses.errors[misses.modes == mode].square().mean().sqrt() > max(_local_miss(grid, table, mode), least)
    ]
    if not modes:
        return []
    message = (
        f"The function seems rougher along {regression.data.labels.of_modes(modes)} than a model with gradients "
        "assumes: a cubic through two neighbours predicts a node better. So the fit cannot tell its error between the "
        "nodes, and the error bars may be too narrow. If the rows are a table, fit the values alone, for which "
        "there are rougher kernels. Otherwise add nodes."
    )
    return [Finding(message)]


def _local_miss(grid: IncompleteGrid, table: Tensor, mode: int) -> float:
    """The RMS error at the longest lines' inner nodes of Hermite's cubic between their neighbours."""
    nodes, order = grid.slots[mode, : grid.layout.sizes[mode] + 1].sort()
    lines = table[line_tables(grid.layout, mode)[-1][:, order]]
    values, slopes, width = lines[..., 0], lines[..., 1 + mode], nodes[2:] - nodes[:-2]
    share, rise = (nodes[1:-1] - nodes[:-2]) / width, values[:, 2:] - values[:, :-2]
    bend = (1 - share) * (slopes[:, :-2] * width - rise) - share * (slopes[:, 2:] * width - rise)
    errors = values[:, :-2] + share * (rise + (1 - share) * bend) - values[:, 1:-1]
    return float(errors.square().nanmean().sqrt().nan_to_num(math.inf))


def too_few_random_points(model: DefaultFit) -> list[Finding]:
    """Whether anything in a design could have shown error bars that are too narrow."""
    data = model.regression.data
    if data.measure is None or data.num_extra >= _LEAST_TESTS:
        return []
    return _cannot_tell(f"only {data.num_extra} of the design's points are random, and test the model. Run it further")


def untested_nodes(model: DefaultFit) -> list[Finding]:
    """The same for a grid alone. An envelope could follow any lines that are few and alike enough."""
    data, kernel = model.regression.data, model.regression.kernel
    if data.measure is not None or data.num_extra or not model.regression.is_noise_free:
        return []
    counts, num_parameters = model.tests.lines.shape_counts(), len(kernel.free_shapes()) + 1
    modes = [
        mode
        for mode in counts
        if counts[mode] * data.grid.layout.sizes[mode] <= num_parameters and not kernel.polynomial_gains[mode].any()
    ]
    if not modes:
        return []
    return _cannot_tell(
        f"along {data.labels.of_modes(modes)} the kernel has as many parameters as the data has independent numbers, "
        "so no node tests it. Add nodes, or a few dozen rows off the grid"
    )


def _cannot_tell(cause: str) -> list[Finding]:
    return [Finding(f"The fit cannot tell whether its error bars hold: {cause}.", is_for_few_tests=True)]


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
    (count, root), steps = line_roots(grid.layout, mode, values)[-1], nodes.diff()
    widths = (steps[1:] + steps[:-1]) / 2
    stencils = (torch.eye(len(nodes)).double().diff(dim=1) / steps).diff(dim=1) / widths
    blur = noise * stencils.square().sum(0)
    squares = (pad(root, (1, 0))[:, order] @ stencils).square().sum(0) / count
    # Noise may hide what is within its own scatter, in a peak and beside it.
    scatter = 3 * blur * (2 / count) ** 0.5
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
