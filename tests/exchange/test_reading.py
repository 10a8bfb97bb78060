"""read_sindo and from_pennylane."""

import itertools
import re
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from gpytorch_cuts.io import from_pennylane, read_sindo

from .samples import FREQUENCIES, PAIRS, SHARED, dipole, energy, increment, needs_shared, read_rows, write_folder

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ALL = [*PAIRS, (0, 1, 2)]


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path, PAIRS, (3, 3))


def assert_tables_are_kept(folder, kind, data):
    """Every row of every table is a point, whose increment in the data is the row's."""
    x, y = data.train_x.numpy(), data.train_y.numpy().reshape(len(data), -1)
    values = {tuple(point): value for point, value in zip((x.round(5) + 0.0).tolist(), y, strict=True)}
    for path in folder.glob(f"*.{kind}"):
        modes, rows = read_rows(path)
        total = 0
        for kept in itertools.product((0, 1), repeat=len(modes)):
            points = np.zeros((len(rows), x.shape[1]))
            points[:, modes] = rows[:, : len(modes)].round(5) * kept
            total = total + (-1) ** kept.count(0) * np.array([values[tuple(point)] for point in points.tolist()])
        np.testing.assert_allclose(total, rows[:, len(modes) :], rtol=0, atol=1e-9)


@pytest.mark.parametrize("counts", [(5, 5, 5), (9, 7, 5), (6, 6, 4)], ids=str)
@pytest.mark.parametrize(("f", "kind"), [(energy, "pot"), (dipole, "dipole")])
def test_values_are_absolute_on_any_nodes(f, kind, counts, tmp_path):
    data = read_sindo(write_folder(tmp_path, ALL, counts, f, kind), kind)
    np.testing.assert_allclose(data.train_y, f(data.train_x), rtol=0, atol=1e-9)
    assert_tables_are_kept(tmp_path, kind, data)


def test_some_modes_some_cuts_and_a_force_field(tmp_path):
    write_folder(tmp_path, [(0,), (1,), (2,), (0, 2)], (7, 5), first_mode=9)
    (tmp_path / "q0.pot").rename(tmp_path / "eq.pot")
    (tmp_path / "prop_no_1.mop").touch()
    with pytest.warns(RuntimeWarning, match="prop_no_1.mop was ignored") as caught:
        data = read_sindo(str(tmp_path), num_modes=12)
    assert caught[0].filename == __file__
    assert data.grid.num_modes == 12 and data.grid.cuts == [(), (8,), (9,), (10,), (8, 10)]
    np.testing.assert_allclose(data.train_y, energy(data.train_x[:, 8:11]), rtol=0, atol=1e-9)
    with pytest.raises(ValueError, match="tables of q11"):
        read_sindo(tmp_path, num_modes=3)


def test_what_is_absent_or_ignored_is_said(tmp_path):
    write_folder(tmp_path, [cut for cut in ALL if cut != (0, 2)], (7, 7, 5))
    (tmp_path / "q0.pot").rename(tmp_path / "q0 (copy).pot")
    with pytest.warns(RuntimeWarning) as caught:
        data = read_sindo(tmp_path)
    said = " ".join(str(warning.message) for warning in caught)
    assert re.search(r"lacks q3q1.pot.*as zero.*neither eq.pot nor q0.pot.*Ignored q0 \(copy\).pot", said)
    expected = [energy(x) + 76.4 - increment(energy, (0, 2), x[[0, 2]]) for x in data.train_x.numpy()]
    np.testing.assert_allclose(data.train_y, expected, rtol=0, atol=1e-9)
    (tmp_path / "q2.pot").unlink()
    with pytest.raises(ValueError, match="but not q2.pot"):
        read_sindo(tmp_path)


def swap_rows(text):
    lines = text.splitlines(True)
    return "".join(lines[:4] + lines[:3:-1])


SAME = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "a code page": lambda text: text.replace("A sample", "Å…\f sample").encode("cp1252"),
    "D exponent": lambda text: re.sub(r"e(?=[+-])", "D", text).encode(),
    "bare exponent": lambda text: re.sub(r"e([+-])", r"\g<1>0", text).encode(),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "upper case": lambda text: text.upper().encode(),
    "no last line break": lambda text: text.rstrip().encode(),
    "blank title": lambda text: text.replace("A sample", "").encode(),
    "numeric title": lambda text: text.replace("A sample", "7 1").encode(),
    "closing comment": lambda text: (text + "# end\n\x1a").encode(),
    "rows backwards": lambda text: swap_rows(text).encode(),
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them(name, folder):
    expected = read_sindo(folder)
    for path in list(folder.iterdir()):
        path.write_bytes(SAME[name](path.read_text()))
        path.rename(path.with_name(path.name.upper()))
    (folder / "._q1.pot").write_bytes(b"\0\5\26\7")
    data = read_sindo(folder)
    assert torch.equal(data.train_x, expected.train_x) and torch.equal(data.train_y, expected.train_y)


def test_labels_may_give_the_columns_another_order(folder):
    expected, path = read_sindo(folder), folder / "q2q1.pot"
    np.savetxt(path, read_rows(path)[1][:, [1, 0, 2]], header="Title\n#\n3 3 1\n# q2 q1 Energy", comments="")
    assert torch.equal(read_sindo(folder).train_y, expected.train_y)


@pytest.mark.parametrize(
    ("line", "change", "message"),
    [
        (3, lambda words: ["3", "1"], "line 3: expected the header's 3 whole numbers"),
        (3, lambda words: ["3", "3", "3"], "line 3: expected 1 as the number of value columns"),
        (3, lambda words: ["3", "2", "1"], "line 11: the header promises 6 rows, but there are 9"),
        (3, lambda words: ["99999999", "99999999", "1"], "line 13: the header promises"),
        (3, lambda words: ["1", "9", "1"], r"line \d+: the header gives q1 1 nodes"),
        (7, lambda words: [], "line 13: the header promises 9 rows, but there are 8"),
        (7, lambda words: words[:2], "line 7: expected 3 numbers"),
        (7, lambda words: [*words[:2], "NaN"], "line 7: expected finite numbers.*'NaN'"),
        (7, lambda words: [*words[:2], "1,5e-3"], "line 7: expected finite numbers"),
        (7, lambda words: [*words[:2], "*******"], "line 7: expected finite numbers"),
        (7, lambda words: ["14.7", *words[1:]], "line 7: the header gives q1 3 nodes, but the rows have 4"),
        (7, lambda words: ["-" + words[0], *words[1:]], "line 7: it repeats the point of line 5"),
        (8, lambda words: [*words[:2], "-76.4"], "line 8: an increment is zero where"),
    ],
)
def test_an_inconsistent_table_names_its_file_and_line(line, change, message, folder):
    lines = (folder / "q2q1.pot").read_text().split("\n")
    lines[line - 1] = " ".join(change(lines[line - 1].split()))
    (folder / "q2q1.pot").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=f"q2q1.pot, {message}"):
        read_sindo(folder)


@pytest.mark.parametrize(("name", "f"), [("q1.pot", energy), ("q0.pot", energy), ("q0.dipole", dipole)])
def test_a_table_cut_off_anywhere_is_an_error(name, f, tmp_path):
    kind = name.partition(".")[2]
    whole = (write_folder(tmp_path, [(0,)], (3,), f, kind) / name).read_bytes().rstrip()
    for size in range(len(whole)):
        (tmp_path / name).write_bytes(whole[:size])
        with pytest.raises(ValueError, match=rf"{name}, line \d"):
            read_sindo(tmp_path, kind)


def test_wrong_folders(folder):
    with pytest.raises(FileNotFoundError, match="no tables such as q1.dipole"):
        read_sindo(folder, "dipole")
    with pytest.raises(NotADirectoryError):
        read_sindo(folder / "q1.pot")
    with pytest.raises(ValueError, match="kind must be"):
        read_sindo(folder, "energy")
    (folder / "eq.pot").write_text("\n1\n\n-3.0\n")
    with pytest.raises(ValueError, match="eq.pot and .*q0.pot are the same table"):
        read_sindo(folder)


@needs_shared
@pytest.mark.parametrize(
    "name", ["water/pot", "methyl_cation/pot", "methyl_cation/dipole", "multiresolution/pot", "multiresolution/dipole"]
)
def test_sindo_s_own_folders(name):
    path = SHARED / "sindo" / name
    warnings.filterwarnings("ignore", ".*prop_no_1.mop was ignored")
    assert_tables_are_kept(path.parent, path.name, read_sindo(path.parent, path.name))


def pennylane_arrays(count):
    grid = np.polynomial.hermite.hermgauss(count)[0]
    pes = SimpleNamespace(grid=grid, freqs=FREQUENCIES, dipole_threemode=None)
    for name, f, orders in (("pes", energy, 3), ("dipole", dipole, 2)):
        for order, suffix in enumerate(("onemode", "twomode", "threemode")[:orders], 1):
            array = np.zeros((3,) * order + (count,) * order + np.shape(f(np.zeros(3))))
            for modes in itertools.combinations((2, 1, 0), order):
                for index in np.ndindex((count,) * order):
                    coordinates = grid[list(index)] / np.sqrt(FREQUENCIES[list(modes)])
                    array[modes + index] = increment(f, modes, coordinates) + (0 if coordinates.all() else 1e-8)
            setattr(pes, f"{name}_{suffix}", array)
    return pes


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize(("f", "kind"), [(energy, "pot"), (dipole, "dipole")])
def test_pennylane_s_arrays(f, kind, count):
    pes = pennylane_arrays(count)
    data, scaled = from_pennylane(pes, kind), from_pennylane(pes, kind, dimensionless=True)
    np.testing.assert_allclose(data.train_y, f(data.train_x) - f(np.zeros(3)), rtol=0, atol=1e-12)
    np.testing.assert_allclose(scaled.train_x, data.train_x.numpy() * np.sqrt(FREQUENCIES))
    assert torch.equal(scaled.y, data.y) and data.grid.cut_level == (3 if kind == "pot" else 2)
    np.testing.assert_equal(vars(pes), vars(pennylane_arrays(count)))


def test_pennylane_s_arrays_in_another_convention():
    pes = pennylane_arrays(3)
    expected, pairs = from_pennylane(pes).y, pes.pes_twomode
    pes.pes_twomode = pairs + pairs.transpose(1, 0, 3, 2)
    assert torch.equal(from_pennylane(pes).y, expected)
    for name, value, message in [
        ("pes_twomode", pairs.transpose(1, 0, 3, 2), "modes descend"),
        ("pes_twomode", pairs[:2], r"shape \(3, 3, 3, 3\)"),
        ("pes_onemode", pes.pes_onemode - 76.4, r"pes_onemode\[2\] must be zero"),
        ("freqs", None, "has freqs"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_pennylane(SimpleNamespace(**vars(pes) | {name: value}))
