"""From a molecule and an ASE calculator to its potential energy surface. It needs the `chemistry` extra."""

from ._surface import Surface

__all__ = ["Surface"]
