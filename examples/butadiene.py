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
#: CPU-seconds, MAX, MAE and RMSE for butadiene in Højlund et al., arXiv:2605.08036.
PAPER = (3815 * 60, 0.123, 9.9e-4, 2.9e-3)
WAVENUMBERS_PER_HARTREE = 219474.63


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
        seconds = time.process_time() - start
        error = np.abs(model.predict(test_x).numpy() - file["test_energy"]) / np.ptp(file["train_energy"])
        rows[f"gpytorch_cuts, {recipe} recipe"] = (seconds, error.max(), error.mean(), np.sqrt(np.mean(error**2)))

    span = np.ptp(file["train_energy"]) * WAVENUMBERS_PER_HARTREE
    print(f"\n{'':40}{'CPU-seconds':>12}{'RMSE, 1/cm':>12}{'MAX':>10}{'MAE':>10}{'RMSE':>10}")
    for name, (seconds, *errors) in rows.items():
        absolute = f"{errors[-1] * span:,.0f}" if name.startswith("gpytorch_cuts") else ""
        print(f"{name:40}{seconds:12,.0f}{absolute:>12}" + "".join(f"{error:10.1e}" for error in errors))
    print(
        f"The last three are over the range of the training energies, {span:,.0f} 1/cm. A first run includes compiling."
    )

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
