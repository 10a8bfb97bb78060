"""Tables as people hold them: frames and arrays, with names and categories."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from matplotlib import pyplot

from gpytorch_cuts import CutsGP, IncompleteGridData, NotAGridError, plots

LIGANDS = {"XPhos": 2.0, "PPh₃": -1.0, "none": 0.3}


def screen():
    rows = itertools.product(LIGANDS, [False, True], [20, 40, 60, 80, 100], ["glass"], [1.5])
    frame = pd.DataFrame(rows, columns=["ligand", "stirred", "heat", "flask", "bar"])
    frame["yield"] = frame.ligand.map(LIGANDS) * (1 + frame.heat / 100) + 0.5 * frame.stirred
    return frame.sample(frac=1, random_state=0)


def fitted(frame, target="yield"):
    model = CutsGP(IncompleteGridData.from_frame(frame, target))
    model.fit(progress=False)
    return model


@pytest.fixture(scope="module")
def model():
    return fitted(screen()[3:])


def test_columns_are_taken_by_name_also_after_saving(model, tmp_path):
    new = screen()[:3]
    assert model.data.names == ("ligand", "stirred", "heat", "flask", "bar")
    assert model.data.categories == {"ligand": ("PPh₃", "XPhos", "none"), "stirred": (False, True), "flask": ("glass",)}
    np.testing.assert_allclose(model.predict(new), new["yield"], atol=0.05)
    model.save(tmp_path / "model")
    loaded = CutsGP.load(tmp_path / "model")
    assert loaded.data.categories == model.data.categories
    torch.testing.assert_close(loaded.predict(new[["heat", "stirred", "ligand"]]), model.predict(new))
    torch.testing.assert_close(model.predict(new.iloc[0].to_dict()), model.predict(new[:1]))
    torch.testing.assert_close(model.predict_term(["heat"], new[["heat"]]), model.predict_term((2,), new))


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda frame: frame.astype(object),
        lambda frame: frame.assign(ligand=pd.Categorical(frame.ligand, ["none", "unused", "XPhos", "PPh₃"])),
        lambda frame: frame.assign(ligand=pd.Categorical(frame.ligand.map({"XPhos": 7, "PPh₃": 50, "none": 9}))),
    ],
    ids=["nullable", "objects", "categorical", "categorical numbers"],
)
def test_no_dtype_and_no_order_of_categories_changes_the_model(model, convert):
    frame = screen()
    frame.iloc[:3, -1] = np.nan
    frame = convert(frame)
    np.testing.assert_allclose(fitted(frame).predict(frame), model.predict(screen()), atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.drop(columns="yield"), "no target column 'yield'"),
        (lambda frame: frame.assign(day=pd.Timestamp(2020, 1, 1)), "'day' holds dates"),
        (lambda frame: frame.assign(day=pd.Timestamp(2020, 1, 1, tz="UTC")), "'day' holds dates"),
        (lambda frame: frame.assign(day=pd.Timedelta(1, "D")), "'day' holds dates"),
        (lambda frame: frame.assign(notes=[f"run {row}" for row in range(30)]), "'notes' has 30 different values"),
        (lambda frame: frame.assign(heat=frame.heat.where(frame.heat > 20)), "'heat' is missing"),
        (lambda frame: frame.assign(ligand=frame.ligand.where(frame.heat > 20)), "'ligand' is missing"),
        (lambda frame: frame.assign(heat=frame.heat.astype(object).replace(20, "cold")), "'heat' holds values of type"),
        (lambda frame: frame.assign(**{"yield": "n/a"}), "'yield' holds values of type str"),
        (lambda frame: frame.rename(columns={"bar": "heat"}), "more than one column named 'heat'"),
        (lambda frame: frame[["yield"]], "reset_index"),
    ],
)
def test_a_column_that_cannot_be_used_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        IncompleteGridData.from_frame(change(screen()), "yield")


def test_columns_that_form_no_grid_are_counted():
    frame = pd.DataFrame(np.random.default_rng(0).random((50, 4)), columns=list("abcy"))
    with pytest.raises(NotAGridError, match="'a': 50"):
        IncompleteGridData.from_frame(frame, "y")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.assign(ligand="SPhos"), "'ligand' holds 'SPhos'"),
        (lambda frame: frame.drop(columns="heat"), "no column 'heat'"),
        (lambda frame: frame.assign(bar=2.0), "Got 2 for 'bar'"),
        (lambda frame: [[0.5, 0, 20, 0, 1.5]], "Got 0.5 for 'ligand'"),
    ],
)
def test_points_that_the_data_says_nothing_of_are_refused(model, change, message):
    with pytest.raises(ValueError, match=message):
        model.predict(change(screen()))


def test_names_appear_in_indices_and_plots(model):
    indices, frame = model.sobol_indices(), screen()
    between = frame.groupby("ligand")["yield"].mean().var(ddof=0) / frame["yield"].var(ddof=0)
    assert indices["ligand"] == pytest.approx(between, abs=0.02) and indices["heat", "ligand"] == indices[0, 2]
    assert "('ligand', 'heat')" in repr(indices)
    ax = plots.plot_cut(model, "ligand", through={"heat": 40})
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xticklabels()[1].get_text()) == ("ligand", "yield", "XPhos")
    assert plots.plot_cut_2d(model, ("heat", "ligand")).get_ylabel() == "ligand"
    assert plots.plot_importance(model).get_yticklabels()[0].get_text() == "ligand"
    pyplot.close("all")


def test_a_warning_names_the_row_s_inputs_and_the_output():
    frame = pd.DataFrame(itertools.product("abcd", np.linspace(0, 1, 30)), columns=["kind", "t"])
    noise = 0.05 * np.random.default_rng(0).normal(size=len(frame))
    frame = frame.assign(clean=frame.t + noise, spoilt=frame.t + noise + (frame.index == 40))
    with pytest.warns(RuntimeWarning, match=r"row 40 \(kind='b', t=0.34.*found in spoilt"):
        assert fitted(frame, ["clean", "spoilt"]).predict(frame[:2]).shape == (2, 2)


def test_arrays_with_holes():
    values, coords = np.arange(12.0).reshape(3, 4), {"site": ["b", "a", "c"], "depth": [9.0, 5.0, 2.0, 1.0]}
    values[1, 2] = np.nan
    array = xr.DataArray(values, coords, name="salt")
    expected = IncompleteGridData.from_frame(array.to_dataframe().reset_index(), "salt")

    def rows(data):
        return sorted(torch.column_stack([data.train_x, data.train_y]).tolist())

    masked = np.ma.masked_equal(np.nan_to_num(values, nan=-9), -9)
    for data in IncompleteGridData.from_array(array), IncompleteGridData.from_array(masked, coords):
        assert (rows(data), data.num_missing, data.names) == (rows(expected), 1, ("site", "depth"))
        assert data.categories == expected.categories
    plain = IncompleteGridData.from_array(values, noise=np.full((3, 4), 0.1))
    assert not plain.names and torch.equal(plain.train_x @ torch.tensor([4.0, 1.0]).double(), plain.train_y)
    with pytest.raises(ValueError, match=r"shape \(3, 4\).*\[4, 3\]"):
        IncompleteGridData.from_array(values, [range(4), range(3)])
    with pytest.raises(ValueError, match="'depth' holds dates"):
        IncompleteGridData.from_array(array.assign_coords(depth=pd.date_range("2020", periods=4)))
    with pytest.raises(ValueError, match="'depth' must be distinct"):
        IncompleteGridData.from_array(array.assign_coords(depth=[1, 1, 2, 3]))
