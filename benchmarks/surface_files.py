"""A surface from batches of files, and the time that its tables take to write"""

import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
from ase import units
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator

from gpytorch_cuts.chemistry import Surface

from .molecules import ground_state, scores
from .normal_coordinates import xtb
from .records import Row, Rows
from .timing import timed

#: Each molecule's name in ASE, whether it has forces, and the size of a batch.
QUEUES = {
    "hydrogen cyanide": ("HCN", True, 10),
    "ammonia": ("NH3", True, 20),
    "formaldehyde": ("H2CO", False, 50),
    "formic acid": ("HCOOH", True, 20),
    "methanol": ("CH3OH", True, 40),
    "ketene": ("H2CCO", True, 20),
}
BATCHES, LOST_SHARE = 5, 0.1
#: Each molecule's name in ASE, its budget, and the arguments that its tables are written with.
WRITINGS = {
    "ethylene": ("C2H4", 300, [{"dipoles": True}, {"dipoles": False}, {"dipoles": True, "nodes": (11, 9, 7)}]),
    "benzene": ("C6H6", 500, [{"dipoles": True}]),
}
WITH_POLYNOMIAL = "ethylene"


def from_batches(formula: str, forces: bool, count: int, lost: int) -> Surface:
    surface, random, calculator = Surface(molecule(formula), None, forces, xtb()), np.random.default_rng(0), xtb()
    for _ in range(BATCHES):
        frames = surface.ask(count)
        for frame in frames:
            results = {name: calculator.get_property(name, frame) for name in ("energy", "forces")}
            frame.calc = SinglePointCalculator(frame, **results)
        surface.tell(frames[place] for place in random.permutation(count)[lost:])
    return surface


def queue_rows(formula: str, forces: bool, count: int, points: int) -> Iterator[Row]:
    live, test = Surface(molecule(formula), xtb(), forces, xtb(), dipoles=False), None
    for lost in round(LOST_SHARE * count), 0:
        surface = from_batches(formula, forces, count, lost)
        live.run(surface.calls, progress=False)
        test = test or ground_state(live, points, 1, xtb())
        errors = {**scores(surface, test), "live": scores(live, test)["rmse"]}
        yield {"forces": forces, "asked": BATCHES * count, "calculations": surface.calls, **errors}


def writing_rows(surface: Surface, choices: list[dict]) -> Iterator[Row]:
    surface.predict_dipole(surface.atoms)
    per_calculation = timed(partial(ground_state, surface, 200, 1, xtb()))[1] / 200
    for options in choices:
        with tempfile.TemporaryDirectory() as folder:
            tables, seconds = timed(partial(surface.write_sindo, folder, progress=False, **options))
        counts = np.broadcast_to(options.get("nodes", 11), 3).tolist()
        orders = [path.stem.count("q") for path in tables if path.suffix == ".pot" and path.stem != "eq"]
        points = 1 + sum((counts[order - 1] - 1) ** order for order in orders)
        shape = {"modes": orders.count(1), "nodes": counts, "dipoles": options["dipoles"], "points": points}
        left_out = tables.ground_state_error * units.Hartree / units.invcm
        yield {**shape, "seconds": seconds, "xtb_seconds": points * per_calculation, "left_out": left_out}


def polynomial_row(surface: Surface) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        report, seconds = timed(partial(surface.write_mop, f"{folder}/surface.mop", progress=False))
    return {"terms": report.num_terms, "seconds": seconds}


def rows(quick: bool) -> Rows:
    for name, case in ({"water": ("H2O", True, 8)} if quick else QUEUES).items():
        yield from (("queue", {"molecule": name, **row}) for row in queue_rows(*case, 50 if quick else 1000))
    writings = {"water": ("H2O", 20, [{"dipoles": True}])} if quick else WRITINGS
    for name, (formula, budget, choices) in writings.items():
        surface = Surface(molecule(formula), xtb()).run(budget, progress=False)
        yield from (("writing", {"molecule": name, **row}) for row in writing_rows(surface, choices))
        if quick or name == WITH_POLYNOMIAL:
            yield "polynomial", {"molecule": name, **polynomial_row(surface)}
