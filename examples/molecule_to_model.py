"""From a molecule's name to its GFN2-xTB surface and SINDO's tables. If a run is killed, the same command resumes it.

Needs the "chemistry" extra.
"""

import argparse
from pathlib import Path

import numpy as np
from ase.build import molecule
from ase.units import invcm
from tblite.ase import TBLite

from gpytorch_cuts.chemistry import Surface

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("name", nargs="?", default="H2CO", help="a molecule that ase.build.molecule knows")
parser.add_argument("--accuracy", type=float, help="the RMSE to reach in the ground state, in 1/cm")
parser.add_argument("--budget", type=int, help="the most calculations: by default 200, or 50,000 with --accuracy")
parser.add_argument("--cut-level", type=int, default=3, help="without --accuracy, the most modes in a written table")
parser.add_argument("--out", type=Path, default=Path("output"), help="the folder to write to")
options = parser.parse_args()
stem = options.out / options.name

xtb = TBLite(method="GFN2-xTB", accuracy=0.01, verbosity=0)
surface = Surface(molecule(options.name), xtb)
print(f"{options.name}, calculated live with GFN2-xTB", flush=True)
budget = options.budget or (50_000 if options.accuracy else 200)
surface.run(budget, options.accuracy and options.accuracy * invcm, checkpoint=f"{stem}_surface.checkpoint")
surface.save(f"{stem}_surface.npz")
if not options.accuracy:
    surface.write_sindo(f"{stem}_tables", max_order=options.cut_level)

geometries = [surface.atoms for _ in range(200)]
for atoms, scores in zip(geometries, np.random.default_rng(0).normal(size=(200, len(surface.modes))), strict=True):
    atoms.translate(np.tensordot(scores, surface.modes, 1))
errors = surface.predict(geometries) - [xtb.get_potential_energy(atoms) for atoms in geometries]
print(f"  {surface.setup_calls} calculations found the minimum and its {len(surface.modes)} normal modes.")
print("  Harmonic frequencies (1/cm):", *surface.frequencies.round().astype(int))
print(f"  Estimated RMSE in the ground state after {surface.calls} more calculations: {surface.error / invcm:.2f} 1/cm")
print(f"  RMSE against 200 fresh calculations: {np.sqrt(np.mean(errors**2)) / invcm:.2f} 1/cm")
print(f"  Saved the surface as {stem}_surface.npz")
