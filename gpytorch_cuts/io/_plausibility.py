"""The signs that a surface is not in hartree and mass-weighted atomic units."""

from collections.abc import Iterator

import numpy as np

from ._sources import Source
from ._units import ANGSTROM_ROOT_AMU, LEAST_REACH, WAVENUMBERS

#: In 1/cm, the range of a molecule's highest frequency.
_SLOWEST, _FASTEST = 10.0, 6000.0
#: The curvature is measured over this share of each mode's reach.
_STEP = 0.1
#: Frequencies of another method differ from the surface's own by less than this factor.
_MISMATCH = 2.0
_UNITS = (
    "The file must be in hartree and in bohr times the root of the electron's mass. Divide eV by 27.2114, multiply Å "
    f"times the root of amu by {ANGSTROM_ROOT_AMU:.4f}, and divide dimensionless coordinates by the frequency's root."
)


def doubts_of_units(source: Source) -> Iterator[str]:
    """At most one."""
    given, is_active = source.frequencies, source.reaches > 0
    if given is not None and given.max() * WAVENUMBERS > _FASTEST:
        yield (
            f"The frequencies reach {given.max():.3g}, which in hartree is {given.max() * WAVENUMBERS:,.0f} 1/cm and "
            "faster than any vibration. If they are in eV, divide them by 27.2114."
        )
    elif source.reaches.max() < LEAST_REACH:
        yield f"No displacement is beyond {source.reaches.max():.2g}, less than any ground state's width. {_UNITS}"
    elif source.num_outputs == 1:
        steps = np.diag(_STEP * source.reaches)[is_active]
        values = source.values(np.concatenate([steps, -steps])).reshape(2, -1) - source.at_reference
        own = np.abs(values.sum(0)) ** 0.5 / steps.max(1)
        ratio = 1.0 if given is None else np.median(own / given[is_active])
        if not _SLOWEST < own.max() * WAVENUMBERS < _FASTEST:
            yield f"The curvature gives a highest frequency of {own.max() * WAVENUMBERS:,.3g} 1/cm. {_UNITS}"
        elif not 1 / _MISMATCH < ratio < _MISMATCH:
            yield f"The curvature gives frequencies about {ratio:.3g} times those that were passed. {_UNITS}"
