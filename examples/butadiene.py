"""Fit butadiene's 24-dimensional potential energy surface exactly, and compare with the paper."""

import argparse
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts.plots import plot_cut

#: Of each mode's 11 fine nodes, these are the training nodes.
COARSE = [0, 2, 4, 5, 6, 8, 10]
#: CPU-minutes, MAX, MAE and RMSE for butadiene in Højlund et al., arXiv:2605.08036.
PAPER = (3815, 0.123, 9.9e-4, 2.9e-3)


def best_tested_line(test_index: np.ndarray) -> tuple[int, list[int]]:
    """The test set is a sparse sample. Find the line of training points that holds most of it: its mode and rows."""
    lines = defaultdict(list)
    between_nodes = ~np.isin(test_index, COARSE)
    for row in np.flatnonzero(between_nodes.sum(1) == 1):
        mode = int(between_nodes[row].argmax())
        lines[mode, np.delete(test_index[row], mode).tobytes()].append(row)
    (mode, _), rows = max(lines.items(), key=lambda line: len(line[1]))
    return mode, rows


def main(molecule: str, out: Path) -> None:
    file = dict(np.load(Path(__file__).with_name("data") / f"{molecule}.npz"))
    grid = IncompleteGrid(file["points"][:, COARSE], reference=0.0, cut_level=3)
    data = IncompleteGridData(grid, file["train_energy"])
    test_x = file["points"][np.arange(grid.num_modes), file["test_index"]]
    print(f"{molecule}: {len(data):,} training points in {grid.num_modes} dimensions, {len(test_x):,} test points")

    rows = {"the paper (its own data and hardware)": PAPER} if molecule == "butadiene" else {}
    for recipe in ("paper", "default"):
        start = time.process_time()
        model = CutsGP(data, recipe)
        model.fit()
        minutes = (time.process_time() - start) / 60
        error = np.abs(model.predict(test_x).numpy() - file["test_energy"]) / np.ptp(file["train_energy"])
        rows[f"gpytorch_cuts, {recipe} recipe"] = (minutes, error.max(), error.mean(), np.sqrt(np.mean(error**2)))

    print(f"\n{'':40}{'CPU-minutes':>12}{'MAX':>10}{'MAE':>10}{'RMSE':>10}")
    for name, (minutes, *errors) in rows.items():
        print(f"{name:40}{minutes:12,.1f}" + "".join(f"{error:10.1e}" for error in errors))
    print("Errors are divided by the range of the training energies.")

    mode, rows = best_tested_line(file["test_index"])
    through = test_x[rows[0]]
    ax = plot_cut(model, mode, through=through, reference=(test_x[rows, mode], file["test_energy"][rows]))
    held = ", ".join(f"$Q_{{{other}}}$ = {through[other]:.1f}" for other in through.nonzero()[0] if other != mode)
    ax.set(title=f"{molecule} {held}", xlabel=f"$Q_{{{mode}}}$ (atomic units)", ylabel="energy (hartree)")
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / f"{molecule}_cut.png", dpi=150)
    print(f"Saved {out / f'{molecule}_cut.png'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecule", choices=["butadiene", "ethylamine", "formaldehyde"], default="butadiene")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder to write to")
    main(**vars(parser.parse_args()))
