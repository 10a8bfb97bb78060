"""The folder that `Surface.write_sindo` writes."""

import itertools
import multiprocessing
import re
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from ase import units

from gpytorch_cuts import io

from .common import surface_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def read_minfo(path):
    """By the rules of SINDO's reader: masses, positions, wavenumbers and vectors."""
    lines = path.read_text().splitlines()
    assert "version 2" in lines[0] and max(map(len, lines)) <= 120
    first = lines.index("[ Atomic Data ]") + 2
    atoms = np.array([line.split(",")[2:] for line in lines[first : first + int(lines[first - 1])]], float)
    rest = iter(lines[lines.index("[ Vibrational Data ]") + 2 :])

    def counted():
        count, values = int(next(rest)), []
        while len(values) < count:
            values += map(float, next(rest).split(","))
        return values

    assert next(rest) == "Vibrational Frequency"
    wavenumbers = counted()
    assert next(rest) == "Vibrational vector"
    vectors = [next(rest) and counted() for _ in wavenumbers]
    return atoms[:, 0], atoms[:, 1:], np.array(wavenumbers), np.reshape(vectors, (len(vectors), -1, 3))


@pytest.mark.parametrize(("name", "modes"), [("H2O", None), ("HCN", None), ("HCN", [3, 0]), ("HF", None)])
def test_the_tables_are_the_surface_along_the_molecule_file_s_modes(name, modes, tmp_path):
    surface = surface_of(name, 20 if name == "HF" else 30)
    surface.write_sindo(tmp_path, modes, (11, 8, 7), progress=False)
    masses, positions, wavenumbers, vectors = read_minfo(tmp_path / "molecule.minfo")
    np.testing.assert_allclose(wavenumbers, surface.frequencies, rtol=1e-7)
    np.testing.assert_allclose(np.tensordot(vectors, vectors, ([1, 2], [1, 2])), np.eye(len(vectors)), atol=1e-9)
    displacements = vectors / np.sqrt(masses * units._amu / units._me)[:, None]
    for cut, count in ((0,), 11), ((0, 3), 9), ((0, 1, 2), 7):
        path = tmp_path / ("".join(f"q{mode + 1}" for mode in cut[::-1]) + ".pot")
        assert path.exists() == (set(cut) <= set(modes or range(len(vectors))))
        if path.exists():
            table, expected = np.loadtxt(path, skiprows=4), 0.0
            assert len(table) == count ** len(cut)
            table = table[np.linalg.norm(table[:, :-1] * np.sqrt(wavenumbers[list(cut)] / 219474.63), axis=1) < 1.7]
            for is_kept in itertools.product((0, 1), repeat=len(cut)):
                geometries = positions + np.tensordot(table[:, :-1] * is_kept, displacements[list(cut)], 1)
                expected += (-1) ** (len(cut) - sum(is_kept)) * surface.predict(geometries * units.Bohr)
            np.testing.assert_allclose(table[:, -1], expected / units.Hartree, atol=1e-8)
    starter, active = (tmp_path / "starter.inp").read_text(), min(len(modes or vectors), 3)
    assert "minfoFile='molecule.minfo'" in starter and f"MR={active} " in starter and f"nCUP={active} " in starter
    assert re.findall(r"vmax\((\d)\)=0", starter) == (["2", "3"] if modes else [])


def test_the_report_is_the_rms_of_the_couplings_that_are_left_out(tmp_path):
    surface = surface_of("H2O", 30)
    pairs = surface.write_sindo(tmp_path / "pairs", max_order=2, dipoles=False, progress=False)
    scores, triple = np.random.default_rng(5).normal(size=(4000, 3)), 0.0
    for is_kept in itertools.product((0, 1), repeat=3):
        geometries = surface.atoms.positions + np.tensordot(scores * is_kept, surface.modes, 1)
        triple += (-1) ** sum(is_kept) * surface.predict(geometries) / units.Hartree
    assert pairs.ground_state_error == pytest.approx(np.sqrt(np.mean(triple**2)), rel=0.25)
    whole = surface.write_sindo(tmp_path / "whole", progress=False)
    assert whole.ground_state_error < pairs.ground_state_error / 10
    assert len(pairs) == 7 and str(whole).startswith("16 tables.")


@pytest.mark.parametrize("kind", ["thread", "process_pool"])
def test_an_executor_writes_the_same_tables(kind, tmp_path):
    surface, spawn = surface_of("H2O", 30), multiprocessing.get_context("spawn")
    alone = surface.write_sindo(tmp_path / "alone", nodes=7, progress=False)
    with ThreadPoolExecutor(3) if kind == "thread" else ProcessPoolExecutor(1, spawn) as executor:
        together = surface.write_sindo(tmp_path / "together", nodes=7, executor=executor, progress=False)
    for one, other in zip(alone, together, strict=True):
        np.testing.assert_allclose(np.loadtxt(one, skiprows=3), np.loadtxt(other, skiprows=3), atol=1e-9)


class Interrupted:
    """An executor whose user presses Ctrl-C once a table has appeared."""

    num_workers = 2

    def __init__(self, table):
        self.table = table

    def submit(self, function, *arguments):
        if self.table.exists():
            raise KeyboardInterrupt
        (future := Future()).set_result(function(*arguments))
        return future


def test_an_interrupted_call_leaves_its_tables_and_nothing_that_looks_complete(tmp_path):
    surface = surface_of("HCN", 30)
    surface.write_sindo(tmp_path, max_order=1, dipoles=False, progress=False)
    with pytest.raises(KeyboardInterrupt):
        surface.write_sindo(tmp_path, None, 7, Interrupted(tmp_path / "q2q1.pot"), dipoles=False, progress=False)
    assert not any((tmp_path / name).exists() for name in ("q1.pot", "eq.pot", "starter.inp", "molecule.minfo"))
    with pytest.raises(ValueError, match="interrupted"):
        io.read_sindo(tmp_path)
    surface.write_sindo(tmp_path, nodes=7, dipoles=False, progress=False)
    assert io.read_sindo(tmp_path).grid.cut_level == 3


@pytest.mark.parametrize(
    "options", [{"modes": [3]}, {"modes": []}, {"modes": [0.5]}, {"nodes": (11, 9)}, {"nodes": 1}, {"max_order": 0}]
)
def test_bad_arguments_write_nothing(options, tmp_path):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        surface_of("H2O", 30).write_sindo(tmp_path / "tables", **options)
    assert not any(tmp_path.iterdir())
