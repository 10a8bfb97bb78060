"""A molecule's GFN2-xTB energy in eV as a plain function of dimensionless normal coordinates, as the paper has it."""

import tempfile
from collections.abc import Callable

import numpy as np
import torch
from ase import Atoms, units
from ase.build import molecule
from ase.optimize import BFGS
from ase.vibrations import Vibrations
from tblite.ase import TBLite

#: Out to the harmonic turning points of v = 10, as in the paper.
NODES = np.sqrt(21) * np.array([-1, -0.6, -0.2, 0, 0.2, 0.6, 1])
HBAR = units._hbar * units.J * units.second
#: Each mode's probability density in the harmonic ground state.
GROUND_STATE = torch.distributions.Normal(0.0, 0.5**0.5)
Energy = Callable[[torch.Tensor], list[float]]


def xtb() -> TBLite:
    # A loose SCF would leave noise in the small differences that make up the higher-order terms.
    return TBLite(method="GFN2-xTB", accuracy=0.01, verbosity=0)


def optimised(name: str) -> Atoms:
    atoms = molecule(name)
    atoms.calc = xtb()
    if not BFGS(atoms, logfile=None).run(fmax=1e-4, steps=500):
        raise RuntimeError(f"The geometry of {name} did not converge in 500 steps.")
    return atoms


def normal_modes(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """The harmonic quanta, and each mode's displacement of the atoms per unit of its coordinate."""
    with tempfile.TemporaryDirectory() as folder:
        vibrations = Vibrations(atoms, name=folder, delta=0.005)
        vibrations.run()
        quanta, modes = vibrations.get_vibrations().get_energies_and_modes()
    rigid = 5 if atoms.get_moments_of_inertia()[0] < 1e-3 else 6
    if (quanta.imag > 30 * units.invcm).any() or (quanta.real[rigid:] <= 0).any():
        raise RuntimeError("The geometry is a saddle point: it has an imaginary frequency. Start from another.")
    quanta = quanta.real[rigid:]
    return quanta, modes[rigid:] * (HBAR / np.sqrt(quanta))[:, None, None]


def energy_function(atoms: Atoms, displacements: np.ndarray) -> Energy:
    """The energy above the minimum, for a batch of normal coordinates."""
    atoms = atoms.copy()
    atoms.calc = xtb()
    minimum, lowest = atoms.get_positions(), atoms.get_potential_energy()

    def energy(coordinates: np.ndarray) -> float:
        atoms.set_positions(minimum + np.tensordot(coordinates, displacements, 1))
        return atoms.get_potential_energy() - lowest

    return lambda batch: [energy(row) for row in batch.numpy()]
