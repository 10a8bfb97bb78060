"""From a molecule's name to its surface: optimise, find normal modes, sample with GFN2-xTB, fit, save.

With --accuracy, an adaptive design samples until the error in the harmonic ground state is that small. Without it,
the paper's grid is sampled and n-mode increments are exported. If a run is killed, the same command resumes it.

Needs the "chemistry" extra. Coordinates are dimensionless normal coordinates, and energies are in eV.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from ase import Atoms, units
from ase.build import molecule
from ase.optimize import BFGS
from ase.vibrations import Vibrations
from tblite.ase import TBLite

from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGrid, IncompleteGridData

#: Out to the harmonic turning points of v = 10, as in the paper.
NODES = np.sqrt(21) * np.array([-1, -0.6, -0.2, 0, 0.2, 0.6, 1])
HBAR = units._hbar * units.J * units.second
#: Each mode's probability density in the harmonic ground state.
GROUND_STATE = torch.distributions.Normal(0.0, 0.5**0.5)
TEST_POINTS = 200
Energy = Callable[[torch.Tensor], list[float]]


def optimised(name: str) -> Atoms:
    atoms = molecule(name)
    # A loose SCF would leave noise in the small differences that make up the higher-order terms.
    atoms.calc = TBLite(method="GFN2-xTB", accuracy=0.01, verbosity=0)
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
    minimum, lowest = atoms.get_positions(), atoms.get_potential_energy()

    def energy(coordinates: np.ndarray) -> float:
        atoms.set_positions(minimum + np.tensordot(coordinates, displacements, 1))
        return atoms.get_potential_energy() - lowest

    return lambda batch: [energy(row) for row in batch.numpy()]


def on_chosen_points(energy: Energy, num_modes: int, accuracy: float, budget: int, stem: Path) -> None:
    design = AdaptiveDesign([GROUND_STATE] * num_modes)
    design.run(energy, budget, tolerance=accuracy * units.invcm, checkpoint=f"{stem}_design.checkpoint")
    print(f"Estimated RMSE after {len(design):,} calculations: {design.error / units.invcm:.2f} 1/cm")
    model = CutsGP(design.data)
    print(model.fit())
    model.save(f"{stem}_model.npz")

    points = torch.from_numpy(np.random.default_rng(0).normal(0, float(GROUND_STATE.stddev), (TEST_POINTS, num_modes)))
    report_error(model, energy, points, "points of the ground state")


def on_cuts(energy: Energy, num_modes: int, cut_level: int, stem: Path) -> None:
    grid = IncompleteGrid([NODES] * num_modes, cut_level=cut_level)
    data = IncompleteGridData.from_function(grid, energy, checkpoint=f"{stem}_{cut_level}.checkpoint")
    model = CutsGP(data)
    print(model.fit())
    model.save(f"{stem}_model.npz")

    nodes = [np.polynomial.hermite.hermgauss(10)[0]] * grid.num_modes
    increments = {"_".join(["v", *map(str, cut)]): term.numpy() for cut, term in model.increments(nodes).items()}
    np.savez(f"{stem}_increments.npz", nodes=nodes, **increments)
    print(f"Saved {len(increments)} increments on Gauss-Hermite nodes to {stem}_increments.npz")

    points = IncompleteGrid(nodes, cut_level=cut_level, add_reference=True).points()
    points = points[np.random.default_rng(0).permutation(len(points))[:TEST_POINTS]]
    report_error(model, energy, points, "of those points")


def report_error(model: CutsGP, energy: Energy, points: torch.Tensor, which: str) -> None:
    error = (model.predict(points).numpy() - energy(points)) / units.invcm
    print(f"RMSE at {len(points)} {which}, against fresh calculations: {np.sqrt(np.mean(error**2)):.2f} 1/cm")


def main(name: str, accuracy: float | None, budget: int, cut_level: int, out: Path) -> None:
    atoms = optimised(name)
    quanta, displacements = normal_modes(atoms)
    print("Wavenumbers (1/cm):", np.round(quanta / units.invcm))
    energy = energy_function(atoms, displacements)
    out.mkdir(parents=True, exist_ok=True)
    if accuracy is None:
        on_cuts(energy, len(quanta), cut_level, out / name)
    else:
        on_chosen_points(energy, len(quanta), accuracy, budget, out / name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="H2CO", help="a molecule that ase.build.molecule knows")
    parser.add_argument("--accuracy", type=float, help="the RMSE to reach, in 1/cm")
    parser.add_argument("--budget", type=int, default=50_000, help="with --accuracy, the most calculations")
    parser.add_argument("--cut-level", type=int, default=3, help="without --accuracy, the grid's")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder to write to")
    main(**vars(parser.parse_args()))
