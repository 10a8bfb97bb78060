"""The polynomial kernel for values with slopes. Each node fixes two degrees, and the degrees' sizes are learned."""

import math

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..._data.data import IncompleteGridData
from ..recipes import AdaptiveKernel
from .polynomial_fit import LEAST_SCALE

#: The shares of a mode's measure below the points at which the polynomials have a mean square of 1.
_SHARES = (np.arange(256) + 0.5) / 256
#: The prior, in logarithms of the factor by which a degree's coefficients are smaller than the last one's: its centre,
#: and the deviations of what all share, of each mode's own part and of each degree's.
_USUAL_FALL = -1.5
_DEVIATIONS = 2.0, 0.5, 0.5


class Degrees:
    """The polynomials' roots, and their sizes from parameters whose prior is standard normal.

    Args:
        nodes: D x width, in the order in which lines take them up.
        freedom: a factor on the prior's deviations.
    """

    def __init__(self, kernel: AdaptiveKernel, data: IncompleteGridData, nodes: Tensor, freedom: float) -> None:
        self._deviations = [freedom * deviation for deviation in _DEVIATIONS]
        nodes, sizes = kernel.standard(nodes), torch.from_numpy(data.grid.layout.sizes)
        points = _typical_points(kernel, data, nodes)
        self.roots, self._unit_gains = nodes.repeat(1, 2), torch.zeros_like(kernel.polynomial_gains)
        polynomial = torch.ones_like(points)
        for degree in range(self.roots.shape[1]):
            # After the nodes, the root that keeps the next polynomial smallest. The nodes again would part even from
            # odd degrees, whose sizes differ from cut to cut in ways that no one kernel of a mode can follow.
            smallest = (points * polynomial.square()).mean(1)
            self.roots[:, degree] = torch.where(degree <= sizes, self.roots[:, degree], smallest)
            polynomial = polynomial * (points - self.roots[:, degree, None])
            gains = polynomial.square().mean(1).rsqrt()
            polynomial *= gains[:, None]
            self._unit_gains[:, degree] = gains * (degree < 2 * (sizes + 1))
        shapes = (), (len(nodes), 1), (self.roots.shape[1] - 1,)
        self.parameters = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]

    def gains(self) -> Tensor:
        shared, by_mode, by_degree = (raw * width for raw, width in zip(self.parameters, self._deviations, strict=True))
        logs = torch.nn.functional.pad(_USUAL_FALL + shared + by_mode + by_degree, (1, 0)).cumsum(1)
        logs = (2 * logs).logaddexp(logs.new_tensor(2 * math.log(LEAST_SCALE))) / 2
        return self._unit_gains * logs.diff(dim=1, prepend=torch.zeros_like(logs[:, :1])).exp()

    def penalty(self) -> Tensor:
        return torch.stack([raw.square().sum() for raw in self.parameters]).sum() / 2


def _typical_points(kernel: AdaptiveKernel, data: IncompleteGridData, nodes: Tensor) -> Tensor:
    """D x count, as the base kernels take them: from a design's measure, or else evenly between the outermost nodes."""
    low, high = nodes.amin(1, keepdim=True), nodes.amax(1, keepdim=True)
    low, high = torch.where(low < high, low, -1.0), torch.where(low < high, high, 1.0)
    points = low + (high - low) * torch.from_numpy(_SHARES)
    for mode, marginal in enumerate(data.measure or ()):
        # A few levels are all nodes, at which the later polynomials vanish.
        if not marginal.is_discrete:
            quantiles = torch.from_numpy(marginal.at_scores(scipy.special.ndtri(_SHARES)))
            points[mode] = (quantiles - kernel.input_shift[mode]) / kernel.input_scale[mode]
    return points
