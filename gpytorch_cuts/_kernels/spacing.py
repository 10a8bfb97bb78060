"""How far apart two coordinates of one input are, for a kernel that learns the input's scale."""

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from .._grid.tensor_grid import Axis


class Spacing:
    """One input of a table, with its ascending `nodes`.

    A coordinate has two places between 0 and 1: its share of the nodes' range, and its *rank* among them. Whoever made
    the table put nodes where the function changes, as in a log-spaced sweep, so the rank is often the better measure.
    Between the nodes it is a rising cubic, and beyond them a straight line.
    """

    def __init__(self, nodes: Tensor, is_category: bool) -> None:
        self.nodes = nodes
        self.is_category = is_category
        even = Axis((0,), nodes[:, None]).even
        #: Whether the rank differs from the share of the range. Even nodes stay even where some of them are absent.
        self.is_uneven = len(nodes) > 2 and not is_category and (even is None or even[1].max() >= 1.5 * len(nodes))
        self._range = float(nodes[-1] - nodes[0]) or 1.0
        if self.is_uneven:
            self._cubics = torch.from_numpy(PchipInterpolator(nodes.numpy(), np.linspace(0, 1, len(nodes))).c.copy())

    @property
    def is_stationary(self) -> bool:
        return not (self.is_uneven or self.is_category)

    def squared_gaps(self, a: Tensor, b: Tensor, blend: Tensor, paired: bool) -> Tensor:
        """... x n (x m unless paired), for ... x n and ... x m coordinates. `blend`, ... x 1, is the rank's weight."""
        if not self.is_category:
            a, b = self._place(a, blend), self._place(b, blend)
        gaps = a - b if paired else a[..., None] - b[..., None, :]
        return (gaps.abs() > 0.5).double() if self.is_category else gaps.square()

    def _place(self, x: Tensor, blend: Tensor) -> Tensor:
        share = (x - self.nodes[0]) / self._range
        return torch.lerp(share, self._rank(x), blend) if self.is_uneven else share

    def _rank(self, x: Tensor) -> Tensor:
        nodes = self.nodes
        inside = x.clamp(nodes[0], nodes[-1])
        gap = (torch.searchsorted(nodes, inside.detach().contiguous(), right=True) - 1).clamp_max(len(nodes) - 2)
        offset = inside - nodes[gap]
        cubic, quadratic, linear, constant = self._cubics[:, gap]
        beyond = (x - inside) / (nodes.diff()[gap] * (len(nodes) - 1))
        return ((cubic * offset + quadratic) * offset + linear) * offset + constant + beyond
