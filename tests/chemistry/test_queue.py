"""Surfaces from calculations that are done elsewhere."""

import tempfile
from functools import cache
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.vibrations import Vibrations
from scipy.spatial.transform import Rotation

from gpytorch_cuts.chemistry import Surface

from .common import calculated, error_of, ground_state, surface_of, xtb

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ALL = "energy", "forces", "dipole"


def done(frames, names=ALL, calculator=None):
    calculator, results = calculator or xtb(), []
    for frame in frames:
        results.append(frame.copy())
        values = {name: calculator.get_property(name, frame.copy()) for name in names}
        results[-1].calc = SinglePointCalculator(results[-1], **values)
    return results


def changed(frame, positions=None, **results):
    other = frame.copy()
    other.positions = frame.positions if positions is None else positions
    other.calc = SinglePointCalculator(other, **frame.calc.results | results)
    return other


def reoriented(frames, seed=0):
    """As a program that chooses its own axes and origin, and keeps nothing of `info`."""
    frames, random = [frame.copy() for frame in frames], np.random.default_rng(seed)
    for frame in frames:
        frame.positions = frame.positions @ Rotation.random(random_state=random).as_matrix() + random.normal(size=3)
        frame.info = {}
    return frames


def relaxed(name="H2O"):
    return surface_of(name, 30).atoms


def one_batch(count=30, **options):
    surface = Surface(relaxed(), None, hessian=surface_of("H2O", 30), **options)
    surface.tell(done(surface.ask(count)))
    return surface


#: The results that each molecule's program gives, and the size of a batch.
QUEUES = {"H2CO": (ALL, 16), "HCN": (ALL[:2], 10), "H2O": (ALL[:1], 16)}


@cache
def from_five_untidy_batches(name):
    """Each goes through files, comes back turned and in another order, and loses one result."""
    (names, count), random = QUEUES[name], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path, frames, set_ups = Path(folder, "surface"), Path(folder, "frames.extxyz"), 2 - ("forces" in names)
        Surface(relaxed(name), None).save(path)
        for batch in range(set_ups + 5):
            surface = Surface.load(path)
            ase.io.write(frames, surface.ask(count))
            surface.save(path)
            asked = ase.io.read(frames, ":")
            assert len({frame.info["surface_number"] for frame in asked}) == len(asked)
            assert batch < set_ups or len(asked) == count
            kept = [asked[place] for place in random.permutation(len(asked))[1:]]
            ase.io.write(frames, done(reoriented(kept, batch), names))
            surface = Surface.load(path)
            surface.tell(ase.io.read(frames, ":"))
            surface.save(path)
        return Surface.load(path)


@pytest.mark.parametrize("name", QUEUES)
def test_untidy_batches_between_files_give_the_molecule_s_surface(name):
    surface, (names, count) = from_five_untidy_batches(name), QUEUES[name]
    assert surface.calls == 5 * (count - 1) and len(surface.pending) == 5
    assert error_of(surface) < min(3 * surface.error, 2 * units.invcm)
    np.testing.assert_allclose(surface.frequencies, surface_of(name, 30).frequencies, atol=3)
    if "dipole" in names:
        geometries = ground_state(surface, 20)
        expected = calculated(surface.atoms, geometries, "dipole")
        np.testing.assert_allclose(surface.predict_dipole(geometries), expected, atol=0.01)


@pytest.mark.parametrize("name", ["H2CO", "HCN", "H2O"])
def test_five_untidy_batches_are_nearly_as_good_as_a_live_run(name):
    surface = from_five_untidy_batches(name)
    live = Surface(molecule(name), xtb(), "forces" in QUEUES[name][0], xtb(), dipoles=False)
    live.run(surface.calls, progress=False)
    # The same for both, since rounding turns a degenerate pair of modes.
    geometries = ground_state(surface)
    assert error_of(surface, geometries) < max(1.5 * error_of(live, geometries), 0.1 * units.invcm)


@pytest.mark.parametrize("names", [ALL, ALL[:1]])
@pytest.mark.parametrize("rounds_input", [True, False])
def test_rounding_of_the_input_or_of_the_output_costs_far_less_than_it_moves_the_energy(rounds_input, names):
    surface = Surface(relaxed(), None, hessian=surface_of("H2O", 30))
    for _ in range(2):
        exact = done(reoriented(surface.ask(25 if len(names) > 1 else 50)), names)
        rounded = [changed(frame, frame.positions.round(3)) for frame in exact]
        again = done(rounded, names)
        surface.tell(again if rounds_input else rounded)
    moves = [one.get_potential_energy() - other.get_potential_energy() for one, other in zip(exact, again, strict=True)]
    assert not surface.pending and error_of(surface) < 0.2 * np.sqrt(np.mean(np.square(moves)))


def test_bad_frames_are_named_and_change_nothing(tmp_path):
    surface = one_batch(forces=True)
    good, error = done(surface.ask(4)), surface.error
    moved = done(good[:1])[0]
    moved.positions += 0.1
    stretched = [changed(frame, 2 * frame.positions) for frame in good]
    other_method = done(good, calculator=xtb("GFN1-xTB"))
    for frames, kind, message in [
        (good + done([molecule("NH3")]), ValueError, "Frame 4 has the atoms NH3"),
        (good + done([good[0][::-1]]), ValueError, "in that order"),
        (good + done(good[:1], ["energy"]), ValueError, "Frame 4 has no finite forces"),
        ([*good, good[0].copy()], ValueError, "no finite energy"),
        ([changed(good[0], energy=np.nan)], ValueError, "no finite energy"),
        ([moved], ValueError, "for other positions"),
        (stretched, ValueError, "another isomer"),
        (other_method, ValueError, "another method"),
        ("results.extxyz", TypeError, "ase.io.read"),
    ]:
        with pytest.raises(kind, match=message):
            surface.tell(frames)
        assert (surface.calls, len(surface.pending), surface.error) == (30, 4, error)
    with pytest.raises(ValueError, match="count must be"):
        surface.ask(-1)
    with pytest.raises(ValueError, match="baseline=Surface"):
        Surface(relaxed(), None, baseline=xtb()).ask()
    surface.tell(good + good)
    surface.tell(good)
    assert surface.calls == len(surface.calculations) == 34


def test_forces_in_other_axes_and_far_geometries_are_warned_of_and_left_out():
    surface = one_batch()
    before, frames = error_of(surface), done(surface.ask(3))
    turn = Rotation.from_rotvec([1.0, 0.0, 0.0]).as_matrix()
    with pytest.warns(RuntimeWarning, match="would spin the molecule"):
        surface.tell([changed(frame, forces=frame.get_forces() @ turn) for frame in frames])
    with pytest.warns(RuntimeWarning, match="1 of the calculations lie far outside"):
        surface.tell(done([*surface.ask(1), changed(frames[0], 1.8 * frames[0].positions)]))
    assert len(surface.calculations) == 35 and error_of(surface) < 1.5 * before


def test_a_set_up_is_asked_for_again_until_it_fixes_the_hessian_and_objects_to_unrelaxed_atoms():
    atoms = relaxed()
    atoms.positions *= 1.02
    surface = Surface(atoms, None, forces=True)
    first = surface.ask(100)
    surface.tell(done([*first[:3], molecule("H2O")]))
    surface.forget(-1)
    assert (len(first), len(surface.ask(100)), surface.error) == (7, 4, np.inf)
    with pytest.raises(RuntimeError, match="ask and tell"):
        surface.predict(atoms)
    surface.tell(done(surface.pending))
    with pytest.warns(RuntimeWarning, match="taken as relaxed"):
        assert len(surface.ask(10)) == 10
    assert (surface.setup_calls, surface.calls, len(surface.calculations)) == (7, 1, 7)


@pytest.mark.parametrize("lost", [0, 1])
def test_the_minimum_is_calculated_once_for_the_set_up_and_the_design(lost):
    surface = Surface(relaxed(), None, forces=True)
    centre, *others = done(surface.ask())
    surface.tell(others + [centre] * (not lost))
    frames = surface.ask(10)
    assert sum(np.allclose(frame.positions, centre.positions) for frame in frames) == lost and surface.error == np.inf
    surface.tell(done(frames))
    assert (surface.calls, surface.setup_calls, surface.pending) == (10, 7 - lost, [])


@pytest.mark.parametrize("is_live", [True, False])
def test_a_loaded_surface_goes_on_with_the_same_calculator_only(is_live, tmp_path):
    checkpoint = tmp_path / "checkpoint"
    first = (
        Surface(molecule("H2O"), xtb()).run(20, None, None, checkpoint, progress=False) if is_live else one_batch(20)
    )
    first.ask(3)
    first.save(tmp_path / "surface")
    surface = Surface.load(tmp_path / "surface")
    with pytest.raises(ValueError, match="another method"):
        surface.run(40, calculator=xtb("GFN1-xTB"), progress=False)
    surface.run(40, checkpoint=checkpoint, calculator=xtb(), progress=False)
    assert surface.calls == 40 == sum(not frame.info["surface_set_up"] for frame in surface.calculations)
    assert error_of(surface) < min(error_of(first) / 2, 3 * surface.error)


@pytest.mark.parametrize("baseline", [None, "calculator", "surface"])
def test_the_calculations_of_a_run_are_the_calculator_s_own(baseline):
    cheap = xtb("GFN1-xTB")
    cheap = Surface(molecule("H2O"), cheap).run(20, progress=False) if baseline == "surface" else baseline and cheap
    surface = Surface(molecule("H2O"), xtb(), baseline=cheap).run(15, progress=False)
    frames = surface.calculations
    assert len(frames) == surface.calls + surface.setup_calls
    for frame, again in zip(frames, done(frames), strict=True):
        assert frame.info["surface_set_up"] or "dipole" in frame.calc.results
        for name, value in frame.calc.results.items():
            np.testing.assert_allclose(value, again.calc.results[name], atol=2e-4)
    surface.forget(frames[-1] if baseline else frames[0])
    assert len(surface.calculations) == len(frames) - 1 and error_of(surface) < 30 * units.invcm


def test_earlier_work_improves_a_surface_and_another_surface_s_calculations_rebuild_it(tmp_path):
    surface, old = one_batch(12), surface_of("H2O", 30)
    before, frames = error_of(surface), [relaxed() for _ in range(20)]
    for frame, positions in zip(frames, ground_state(old, 120)[100:], strict=True):
        frame.positions = positions
    # A relaxation crowds the minimum.
    frames += [frame.copy() for frame in old.calculations if frame.info["surface_set_up"]]
    for frame in frames:
        frame.info = {}
    ase.io.write(tmp_path / "earlier.extxyz", done(frames))
    surface.tell(ase.io.iread(tmp_path / "earlier.extxyz"))
    assert error_of(surface) < min(before / 3, 3 * surface.error)
    rebuilt = Surface(molecule("H2O"), None, hessian=xtb())
    rebuilt.tell(old.calculations)
    assert rebuilt.calls == 30 and error_of(rebuilt) < 1.5 * error_of(old)


def test_frames_that_nobody_asked_for_wait_for_a_batch_that_was():
    old = surface_of("H2O", 30)
    surface, frames = Surface(relaxed(), None, hessian=old), [relaxed() for _ in range(40)]
    for frame, positions in zip(frames, ground_state(old, 140)[100:], strict=True):
        frame.positions = positions
    surface.tell(done(frames))
    with pytest.raises(RuntimeError, match="cannot make one alone"):
        surface.predict(frames)
    surface.tell(done(surface.ask(12)))
    assert error_of(surface) < error_of(one_batch(12)) / 3


def test_what_a_warning_names_can_be_forgotten_and_told_again():
    surface = one_batch(40)
    right = surface.calculations[17]
    surface.tell(changed(right, energy=right.get_potential_energy() + 0.05))
    with pytest.warns(RuntimeWarning, match=r"surface.calculations\[17\]"):
        surface.predict(right)
    with pytest.raises(ValueError, match="Item 1 is none of the surface's 40"):
        surface.forget([right, molecule("H2O")])
    surface.forget([17])
    assert len(surface.calculations) == 39 and error_of(surface) < units.invcm
    assert not any(np.allclose(frame.get_all_distances(), right.get_all_distances()) for frame in surface.ask(10))
    surface.tell(right)
    assert surface.predict(right)[0] == pytest.approx(right.get_potential_energy(), abs=1e-6)


def test_a_hessian_from_ase_s_vibrations_costs_no_set_up(tmp_path):
    atoms = relaxed()
    atoms.calc = xtb()
    (vibrations := Vibrations(atoms, name=tmp_path / "vib")).run()
    data = vibrations.get_vibrations()
    surface = Surface(molecule("H2O"), None, hessian=data)
    surface.tell(done(surface.ask(30)))
    assert surface.setup_calls == 0 and error_of(surface) < units.invcm
    np.testing.assert_allclose(surface.frequencies, data.get_frequencies()[6:].real, atol=3)
    assert Surface(atoms, xtb(), hessian=data, dipoles=False).run(15, progress=False).setup_calls == 0
    with pytest.raises(ValueError, match="hessian is for OH2"):
        Surface(molecule("CO2"), None, hessian=data)


def test_a_surface_is_the_baseline_of_a_queue(tmp_path):
    lower = Surface(molecule("H2O"), xtb("GFN1-xTB")).run(30, progress=False)
    Surface(relaxed(), None, forces=False, baseline=lower).save(tmp_path / "surface")
    surface = Surface.load(tmp_path / "surface")
    for _ in range(3):
        surface.tell(done(surface.ask(20), ["energy"]))
    assert error_of(surface) < min(5 * units.invcm, 3 * surface.error)


def test_dipoles_in_a_program_s_own_axes_are_warned_of():
    surface = Surface(relaxed(), None, hessian=surface_of("H2O", 30))
    frames = done(surface.ask(30))
    surface.tell([changed(one, dipole=[0, 0, np.linalg.norm(one.get_dipole_moment())]) for one in frames])
    with pytest.warns(RuntimeWarning, match="axes of the program's own"):
        assert surface.error < units.invcm


def test_an_ion_s_dipoles_and_its_isotopologue_s_are_about_their_centres_of_mass():
    ion, anion = molecule("OH"), xtb()
    anion.set(charge=-1)
    ion.set_initial_magnetic_moments(None)
    surface = Surface(ion, None, hessian=anion)
    surface.tell(done(reoriented(surface.ask(12)), calculator=anion))
    for own in surface, surface.with_masses([16.0, 2.0]):
        geometries = ground_state(own, 5)
        centred = geometries - np.average(geometries, 1, own.atoms.get_masses())[:, None]
        np.testing.assert_allclose(own.predict_dipole(geometries), calculated(ion, centred, "dipole", anion), atol=2e-3)


@pytest.mark.parametrize(("name", "masses"), [("H2O", [15.995, 2.014, 1.008]), ("HCN", [13.003, 14.003, 2.014])])
def test_an_isotopologue_has_its_own_modes_and_error_and_can_go_on(name, masses, tmp_path):
    parent = surface_of(name, 30)
    parent.with_masses(masses).save(tmp_path / "surface")
    surface, atoms = Surface.load(tmp_path / "surface"), molecule(name)
    atoms.set_masses(masses)
    direct = Surface(atoms, xtb()).run(15, progress=False)
    np.testing.assert_allclose(surface.frequencies, direct.frequencies, atol=0.5)
    assert surface.error != parent.error and surface.error / 5 < error_of(surface) < 3 * surface.error
    geometries = ground_state(surface)
    np.testing.assert_array_equal(surface.predict(geometries), parent.predict(geometries))
    surface.tell(done(surface.ask(5)))
    assert (surface.calls, parent.calls, surface.atoms.get_masses().tolist()) == (35, 30, masses)
    with pytest.raises(ValueError, match="3 positive numbers"):
        parent.with_masses([1.0, 2.0])
