"""Atomic units."""

from typing import Any

import numpy as np

from .._arrays import as_float64

#: 1/cm in a hartree.
WAVENUMBERS = 219474.6313632
#: Å times the root of amu, in mass-weighted atomic units.
ANGSTROM_ROOT_AMU = 1822.888486**0.5 / 0.529177210903
#: Even hydrogen's stretch has a ground state 5 wide, so in these units some node lies further out than this.
LEAST_REACH = 4.0
# Hydrogen's stretch, the fastest, is 0.02 hartree. Every molecule has a mode above this many 1/cm.
_LOOKS_LIKE_WAVENUMBERS = 30.0


def checked_frequencies(frequencies: Any, num_modes: int) -> np.ndarray:
    values = as_float64(frequencies, "frequencies").detach().numpy()
    if values.shape != (num_modes,):
        raise ValueError(f"Expected one frequency for each of the {num_modes} modes; got shape {values.shape}.")
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(
            f"frequencies must be positive and finite; got {values.tolist()}. They only scale the coordinates, so give "
            "an imaginary one's magnitude."
        )
    if values.max() > _LOOKS_LIKE_WAVENUMBERS:
        raise ValueError(f"frequencies must be in hartree; got up to {values.max():g}. Divide 1/cm by {WAVENUMBERS}.")
    return values
