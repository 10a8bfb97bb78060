"""Whole fits on large grids"""

from gpytorch_cuts import CutsGP

from . import surfaces
from .records import Row, Rows
from .timing import isolated, peak_gigabytes, timed

#: Modes and cut level. Those of order 4 span a factor of forty in N.
GRIDS = [(300, 2), (48, 3), (16, 4), (23, 4), (39, 4)]


def fit(modes: int, level: int) -> Row:
    # A small fit first, so that compiling is not timed.
    CutsGP(surfaces.sampled(surfaces.oscillators(6), 6).data).fit(progress=False)
    surface = surfaces.sampled(surfaces.oscillators(modes), modes, level)
    model = CutsGP(surface.data)
    result, seconds = timed(lambda: model.fit(progress=False))
    cost = {"seconds": seconds, "gigabytes": peak_gigabytes(), "converged": result.converged}
    error = surface.errors(model.predict(surface.test_x))[2]
    return {"modes": modes, "level": level, "points": len(surface.data), **cost, "over_range": error}


def rows(quick: bool) -> Rows:
    for case in [(7, 3)] if quick else GRIDS:
        yield "fit", isolated(fit, *case)
