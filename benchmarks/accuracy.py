"""Accuracy and error bars on the cuts of molecules"""

import warnings
from collections.abc import Iterator

from gpytorch_cuts import CutsGP

from . import surfaces, unseen_problems
from .interpolation import INTERPOLATORS, interpolate
from .records import Row, Rows
from .scores import coverage, rmse
from .surfaces import Surface

SAMPLES = ["formaldehyde", "butadiene", "ethylamine"]
#: Molecules that the benchmark samples itself, with their names in ASE.
COMPUTED = {
    "hydrogen peroxide": "H2O2",
    "chloromethane": "CH3Cl",
    "methanol": "CH3OH",
    "ethylene": "C2H4",
    "phosphine": "PH3",
    "formic acid": "HCOOH",
    "methanethiol": "CH3SH",
    "acetonitrile": "CH3CN",
    "hydrazine": "N2H4",
    "oxirane": "CH2OCH2",
    **unseen_problems.MOLECULES,
}


def molecules(quick: bool) -> Iterator[tuple[str, Surface]]:
    """The GFN2-xTB surfaces."""
    for name in SAMPLES[: 1 if quick else None]:
        yield name, surfaces.molecule(name)
    for name, formula in () if quick else COMPUTED.items():
        yield name, surfaces.computed(formula)


def scores(surface: Surface) -> Row:
    """RMSEs in 1/cm, of the default recipe and of the interpolants."""
    model, x, y = CutsGP(surface.data), surface.test_x, surface.test_y
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(progress=False)
    mean, variance = model.predict(x, return_variance=True)
    means = {"rmse": mean} | {name: interpolate(surface.data, x, name) for name in INTERPOLATORS}
    return {
        "modes": x.shape[1],
        "points": len(surface.data),
        "range": surface.wavenumbers * float(surface.data.y.max() - surface.data.y.min()),
        **{name: surface.wavenumbers * rmse(values, y) for name, values in means.items()},
        "coverage": coverage(mean, variance, y),
        "warned": bool(caught),
    }


def rows(quick: bool) -> Rows:
    for name, surface in molecules(quick):
        yield "molecules", {"molecule": name, "nodes": 7, **scores(surface)}
        yield "molecules", {"molecule": name, "nodes": 5, **scores(surfaces.with_five_nodes(surface))}
