"""The default fit on real tables beside a dense Matern GP, and on large tables beside a local spline"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from matplotlib import cbook
from scipy.interpolate import RBFInterpolator

from gpytorch_cuts import CutsGP, IncompleteGridData

from . import dense_gp
from .records import Row, Rows
from .scores import coverage, rmse
from .timing import timed
from .unseen_problems import COAST

#: No change to the fit may be judged on these. They show how it does on tables that it was not developed on.
SET_ASIDE = {"airliner_cd", "fullerenes", "seattle", "turbofan_28k"}
#: Their inputs with the most nodes are categories or years, which have nothing between their nodes.
WITHOUT_NODE_TEST = {"arylation", "elnino"}
HELD_SHARE, MOST_TESTED = 0.15, 500
#: The dense GP is fitted to the first number of rows, and conditioned on at most the second.
RIVAL_ROWS = 600, 6000


def _held_out(name: str, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Rows at random, and then every third inner node of the input that has the most."""
    yield "rows", np.random.default_rng(0).random(len(x)) < HELD_SHARE
    if name not in WITHOUT_NODE_TEST:
        slots = [np.unique(((own - own.min()) / np.ptp(own)).round(3), return_inverse=True)[1] for own in x.T]
        finest = max(slots, key=np.max)
        yield "nodes", (finest % 3 == 2) & (finest < finest.max())


def _measure(x: np.ndarray, y: np.ndarray, is_held: np.ndarray) -> tuple[Row, np.ndarray]:
    """Errors are over the values' standard deviation. Also gives the rows that were tested."""
    tested = np.random.default_rng(0).permutation(np.flatnonzero(is_held))[:MOST_TESTED]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = CutsGP(IncompleteGridData.from_points(x[~is_held], y[~is_held]))
        result, seconds = timed(lambda: model.fit(progress=False))
        mean, variance = model.predict(x[tested], return_variance=True)
    row = {"rows": len(model.data), "family": result.family, "seconds": seconds, "warned": bool(caught)}
    row["error"] = rmse(mean, y[tested]) / y.std()
    row["coverage"] = coverage(mean, variance + model.likelihood.noise.item(), y[tested])
    return row, tested


def splits(quick: bool, folder: Path | None, with_set_aside: bool) -> Rows:
    """Other people's tables are not part of the project. Each is NAME.npz in the folder, with N x D `x` and N `y`."""
    paths = sorted(folder.glob("*.npz")) if folder else []
    if folder and not paths:
        raise ValueError(f"Expected .npz files in {folder}; found none.")
    for path in [path for path in paths if with_set_aside or path.stem not in SET_ASIDE][: 1 if quick else None]:
        x, y = (np.load(path)[key].astype(float) for key in "xy")
        for split, is_held in _held_out(path.stem, x):
            row, tested = _measure(x, y, is_held)
            known = np.random.default_rng(0).permutation(np.flatnonzero(~is_held))[: RIVAL_ROWS[1]]
            rival = dense_gp.matern_mean(*map(torch.from_numpy, (x[known], y[known], x[tested])), RIVAL_ROWS[0])
            row["dense"] = rmse(rival, y[tested]) / y.std()
            yield "splits", {"name": path.stem, "split": split, "is_set_aside": path.stem in SET_ASIDE, **row}


def _lattice(*shape: int) -> np.ndarray:
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


def _large_tables(quick: bool) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    for part in [heights[:20, :20]] if quick else [heights[:46, :48], heights[:148, :150], heights]:
        yield f"elevation, {len(part)} x {part.shape[1]}", _lattice(*part.shape), part.ravel()
    if not quick:
        coast = cbook.get_sample_data("topobathy.npz")["topo"].astype(float)
        yield f"{COAST}, {len(coast)} x {coast.shape[1]}", _lattice(*coast.shape), coast.ravel()
    for shape in [] if quick else [(13, 13, 13), (30, 30, 24)]:
        x, size = _lattice(*shape), " x ".join(map(str, shape))
        waves = np.sin(4 * (x / x.max(0)).sum(1))
        yield f"a wave, {size}", x, waves
        yield f"a noisy wave, {size}", x, waves + 0.1 * np.random.default_rng(1).normal(size=len(x))


def rows(quick: bool, folder: Path | None = None) -> Rows:
    # The first fit would otherwise count the libraries' lazy imports and the loading of compiled loops.
    _measure(x := _lattice(9, 9), np.sin(x.sum(1)), x.sum(1) == 3)
    yield from splits(quick, folder, with_set_aside=True)
    for name, x, y in _large_tables(quick):
        is_held = np.random.default_rng(0).random(len(y)) < 0.1
        row, tested = _measure(x, y, is_held)
        spline = RBFInterpolator(x[~is_held], y[~is_held], neighbors=40, kernel="cubic")(x[tested])
        yield "large", {"name": name, **row, "spline": rmse(spline, y[tested]) / y.std()}
