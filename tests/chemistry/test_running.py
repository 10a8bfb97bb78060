"""Making a surface: calculators of all kinds, failures, executors, checkpoints and baselines."""

import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms

from gpytorch_cuts.chemistry import Surface

from .common import Watched, error_of, ground_state, surface_of, xtb


def water(calculator, **options):
    return Surface(molecule("H2O"), calculator, **options)


def test_every_calculation_is_counted_and_a_failed_one_is_missing(tmp_path):
    calculator = Watched(tmp_path / "log", failing=9)
    with pytest.warns(RuntimeWarning, match="failed at [34] of 30 points.*SCF"):
        surface = water(calculator).run(30, progress=False)
    assert (surface.calls, surface.calls + surface.setup_calls) == (30, calculator.count)
    assert error_of(surface) < 5 * units.invcm
    with pytest.raises(ValueError, match="no dipoles"):
        surface.predict_dipole(surface.atoms)


def test_a_killed_run_resumes_in_the_set_up_and_in_the_design(tmp_path):
    log, checkpoint = tmp_path / "log", tmp_path / "run"
    set_up_calls = water(xtb(), forces=False).run(15, progress=False).setup_calls
    for most in 2, 8, 20, set_up_calls + 20:
        with pytest.raises(KeyboardInterrupt):
            water(Watched(log, most=most), forces=False).run(40, checkpoint=checkpoint, progress=False)
    surface = water(Watched(log), forces=False).run(40, checkpoint=checkpoint, progress=False)
    # The one that was running in the design counts against the budget.
    assert Watched(log).count == surface.setup_calls + 39 and error_of(surface) < 10 * units.invcm

    before = checkpoint.read_bytes()
    for other, words in (
        (water(Watched(log)), "use of forces"),
        (Surface(molecule("SH2"), Watched(log), False), "elements"),
    ):
        with pytest.raises(ValueError, match=f"differs in its {words}"):
            other.run(50, checkpoint=checkpoint)
    with (
        pytest.warns(RuntimeWarning, match="goes on with TBLite"),
        pytest.raises(ValueError, match="number of outputs|per point"),
    ):
        water(xtb(), forces=False).run(41, checkpoint=checkpoint, progress=False)
    checkpoint.rename(tmp_path / "moved")
    with pytest.raises(ValueError, match="only with that folder"):
        water(Watched(log), forces=False).run(50, checkpoint=tmp_path / "moved")
    assert (tmp_path / "moved").read_bytes().startswith(before)


def test_after_an_outage_the_same_call_has_its_whole_budget(tmp_path):
    def run(calculator):
        return water(calculator, hessian=xtb()).run(20, checkpoint=tmp_path / "run", progress=False)

    with pytest.raises(RuntimeError, match="SCF did not converge"):
        run(Watched(tmp_path / "down", failing=1))
    calculator = Watched(tmp_path / "up")
    surface = run(calculator)
    assert surface.calls == calculator.count == 20 and error_of(surface) < 10 * units.invcm


class Counting(ThreadPoolExecutor):
    count = 0

    def submit(self, *arguments):
        self.count += 1
        return super().submit(*arguments)


def test_an_executor_takes_every_calculation_even_of_a_used_calculator():
    calculator = SumCalculator([xtb()])
    calculator.get_potential_energy(molecule("H2O"))
    with Counting(3) as pool, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*cannot be copied")
        surface = water(calculator, forces=False).run(40, executor=pool, progress=False)
    assert pool.count == surface.calls + surface.setup_calls and error_of(surface) < 10 * units.invcm


def test_workers_take_turns_at_a_calculator_that_cannot_be_copied():
    calculator = xtb()
    calculator.connection = threading.Lock()
    with ThreadPoolExecutor(3) as pool, pytest.warns(RuntimeWarning, match="one thread at a time"):
        surface = water(calculator, forces=False).run(40, executor=pool, progress=False)
    assert error_of(surface) < 10 * units.invcm


def test_another_process_with_another_surface_as_the_baseline(tmp_path):
    lower = water(xtb("GFN1-xTB"), forces=False).run(150, progress=False)
    calculator = Watched(tmp_path / "log", ["energy"])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        surface = water(calculator, baseline=lower).run(40, executor=pool, progress=False)
    assert calculator.count == 40 and error_of(surface) < 10 * units.invcm
    surface.save(tmp_path / "surface")
    geometries = ground_state(surface, 5)
    np.testing.assert_allclose(
        Surface.load(tmp_path / "surface").predict(geometries), surface.predict(geometries), 1e-12
    )


def test_a_cheap_set_up_and_baseline_for_a_method_without_forces(tmp_path):
    calculator, true = Watched(tmp_path / "log", ["energy"]), surface_of("H2CO", 60)
    alone, over = (
        Surface(molecule("H2CO"), calculator, None, xtb("GFN1-xTB"), baseline).run(80, progress=False)
        for baseline in (None, xtb("GFN1-xTB"))
    )
    assert calculator.count == 160 and error_of(over) < error_of(alone) / 2
    # GFN1-xTB's own differ by 50 1/cm and more.
    np.testing.assert_allclose(over.frequencies, true.frequencies, atol=5)
    np.testing.assert_allclose(over.atoms.get_all_distances(), true.atoms.get_all_distances(), atol=1e-3)


def test_energies_alone_serve_the_set_up_too_and_a_tolerance_stops_the_run(tmp_path):
    with pytest.warns(RuntimeWarning, match="hessian="):
        surface = water(Watched(tmp_path / "log", ["energy"])).run(500, 5 * units.invcm, progress=False)
    np.testing.assert_allclose(surface.frequencies, surface_of("H2O", 30).frequencies, atol=2)
    assert surface.calls < 150 and surface.error <= 5 * units.invcm and error_of(surface) < 10 * units.invcm


def test_a_saddle_point_a_broken_calculator_and_a_small_budget(tmp_path):
    with pytest.raises(ValueError, match=r"saddle point.*\d+i.*rattle"):
        Surface(Atoms("HOH", [[-1, 0, 0], [0, 0, 0], [1, 0, 0]]), xtb()).run(progress=False)
    with pytest.raises(RuntimeError, match="set-up failed.*SCF did not converge"):
        water(Watched(tmp_path / "broken", failing=1)).run(progress=False)
    calculator = Watched(tmp_path / "log")
    surface = water(calculator)
    for _ in range(2):
        with pytest.raises(ValueError, match="too small"):
            surface.run(3, progress=False)
    assert calculator.count == surface.setup_calls
    with pytest.raises(RuntimeError, match=r"run\(\) first"):
        surface.predict(molecule("H2O"))


@pytest.mark.parametrize(
    ("atoms", "words"),
    [
        (Atoms("Ar"), "single atom"),
        (molecule("H2O", vacuum=4, pbc=True), "periodic"),
        (molecule("H2O", constraint=FixAtoms([0])), "constraints"),
        (Atoms("H2"), "distinct"),
    ],
)
def test_what_is_no_molecule(atoms, words):
    with pytest.raises(ValueError, match=words):
        Surface(atoms, xtb())


def test_other_bad_arguments_cost_no_calculation(tmp_path):
    calculator = Watched(tmp_path / "log", ["energy"])
    with pytest.raises(ValueError, match="calculator has no forces"):
        water(calculator, forces=True)
    with pytest.raises(TypeError, match="baseline must be an ASE calculator"):
        water(calculator, baseline="xtb")
    with pytest.raises(ValueError, match="budget"):
        water(calculator).run(20.5)
    assert not calculator.count
