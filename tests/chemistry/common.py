"""Calculators and geometries for the tests of `Surface`."""

from functools import cache

import numpy as np
from ase.build import molecule
from ase.calculators.calculator import CalculationFailed, Calculator
from scipy.spatial.transform import Rotation
from tblite.ase import TBLite

from gpytorch_cuts.chemistry import Surface


def xtb(method="GFN2-xTB"):
    return TBLite(method=method, accuracy=0.01, verbosity=0)


class Watched(Calculator):
    """GFN2-xTB with some of its properties. Its copies all add to one log, and every `failing`th calculation fails."""

    def __init__(self, log, properties=("energy", "forces"), failing=0, most=np.inf):
        super().__init__()
        self.log, self.implemented_properties, self.failing, self.most = log, list(properties), failing, most
        log.touch()

    @property
    def count(self):
        return self.log.stat().st_size

    def calculate(self, atoms=None, properties=None, system_changes=()):
        super().calculate(atoms)
        if self.count >= self.most:
            raise KeyboardInterrupt
        with self.log.open("a") as file:
            file.write(".")
        if self.failing and not self.count % self.failing:
            raise CalculationFailed("The SCF did not converge")
        inner = xtb()
        self.results = {name: inner.get_property(name, atoms) for name in self.implemented_properties}


@cache
def surface_of(name, budget):
    return Surface(molecule(name), xtb()).run(budget, progress=False)


def ground_state(surface, count=100):
    """Geometries that are turned and shifted at random."""
    scores = np.random.default_rng(1).normal(size=(count, len(surface.modes)))
    geometries = surface.atoms.positions + np.tensordot(scores, surface.modes, 1)
    return geometries @ Rotation.random(count, random_state=0).as_matrix() + [1.0, -2.0, 3.0]


def calculated(atoms, geometries, name="energy", calculator=None):
    calculator, atoms, results = calculator or xtb(), atoms.copy(), []
    for atoms.positions in geometries:
        results.append(calculator.get_property(name, atoms))
    return np.array(results)


def error_of(surface, geometries=None):
    geometries = ground_state(surface) if geometries is None else geometries
    return np.sqrt(np.mean((surface.predict(geometries) - calculated(surface.atoms, geometries)) ** 2))
