"""Coordinates that draw in a measure's long tail.

Polynomials and kernels converge slowly where a few far points take up most of an input's range. A rising map of each
mode alone can cure that, and takes a grid to a grid.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._grid.grid import IncompleteGrid


class Shape(IntEnum):
    """The numbers are those of the model file."""

    PLAIN = 0
    LOGARITHM = 1
    ROOT = 2
    ASINH = 3


class Coordinate(NamedTuple):
    """A rising map of one mode: a function of (x - origin) / unit. A negative unit mirrors it, for a long lower tail.

    Below 1, a logarithm or a root goes on as a straight line, so that every input has an image.
    """

    shape: Shape = Shape.PLAIN
    origin: float = 0.0
    unit: float = 1.0

    def of(self, x: Tensor) -> Tensor:
        """The images of any array of values. Differentiable."""
        if self.shape == Shape.PLAIN:
            return x
        ratio = (x - self.origin) / self.unit
        if self.shape == Shape.ASINH:
            return ratio.asinh()
        above = ratio.clamp_min(1.0)
        image = torch.where(
            ratio > 1, above.log() if self.shape == Shape.LOGARITHM else 2 * (above.sqrt() - 1), ratio - 1
        )
        return image if self.unit > 0 else -image

    def of_array(self, x: np.ndarray) -> np.ndarray:
        return x if self.shape == Shape.PLAIN else self.of(torch.from_numpy(x.copy())).numpy()


class Coordinates:
    """The maps of all the modes. With none, or only plain ones, everything passes through untouched."""

    def __init__(self, coordinates: Sequence[Coordinate] = ()) -> None:
        self._num_modes = len(coordinates)
        self._maps = {mode: one for mode, one in enumerate(coordinates) if one.shape != Shape.PLAIN}

    def __bool__(self) -> bool:
        return bool(self._maps)

    def of_mode(self, mode: int, values: Tensor) -> Tensor:
        return self._maps[mode].of(values) if mode in self._maps else values

    def of_points(self, x: Tensor) -> Tensor:
        """For ... x D points. Those of another width are left for the caller to refuse."""
        if self._num_modes == 1:
            return self.of_mode(0, x.double()) if self else x
        if not self or x.shape[-1:] != (self._num_modes,):
            return x
        return torch.stack([self.of_mode(mode, column) for mode, column in enumerate(x.double().unbind(-1))], -1)

    def slopes_at(self, x: Tensor) -> Tensor:
        """The derivatives of the maps at m x D points."""
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad(self.of_points(x).sum(), x)[0]

    def of_grid(self, grid: IncompleteGrid) -> IncompleteGrid:
        """The grid of the images, in the same order."""
        if not self or grid.num_modes != self._num_modes:
            return grid
        slots = self.of_points(grid.slots.T).T.contiguous()
        # Looked up and not mapped again, so that the two agree to the last digit.
        places = ((nodes[:, None] == row).byte().argmax(1) for nodes, row in zip(grid.nodes, grid.slots, strict=True))
        return IncompleteGrid.from_slots(slots, grid.layout, map(torch.take, slots, places))
