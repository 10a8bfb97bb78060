"""Fit butadiene's 24-dimensional potential energy surface exactly, and test it between the grid's nodes."""

import argparse
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts.plots import plot_cut

#: Of each mode's 11 fine nodes, these are the training nodes.
COARSE = [0, 2, 4, 5, 6, 8, 10]
#: The CPU-seconds and the RMSE over the range that Højlund et al., arXiv:2605.08036, give for butadiene.
PUBLISHED_SECONDS, PUBLISHED_RMSE = 3815 * 60, 2.9e-3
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


def fit_and_test(data: IncompleteGridData, recipe: str, test_x: np.ndarray, test_y: np.ndarray) -> CutsGP:
    start = time.perf_counter()
    model = CutsGP(data, recipe)
    model.fit(progress=recipe == "paper")
    seconds = time.perf_counter() - start
    mean, variance = (part.numpy() for part in model.predict(test_x, return_variance=True))
    rmse = np.sqrt(np.mean((mean - test_y) ** 2))
    covered = np.mean(np.abs(mean - test_y) <= 1.96 * np.sqrt(variance))
    print(f"  The {recipe} recipe's exact fit took {seconds:.1f} s.")
    print(f"  RMSE at {len(test_y):,} points between the nodes: {rmse * WAVENUMBERS_PER_HARTREE:,.0f} 1/cm")
    print(f"  Inside their 95% intervals: {covered:.0%}")
    print(f"  RMSE over the range of the energies: {rmse / np.ptp(data.y.numpy()):.1e}")
    return model


def main(molecule: str, paper: bool, out: Path) -> None:
    file = dict(np.load(Path(__file__).with_name("data") / f"{molecule}.npz"))
    grid = IncompleteGrid(file["points"][:, COARSE], reference=0.0, cut_level=3)
    data = IncompleteGridData(grid, file["train_energy"])
    test_x = file["points"][np.arange(grid.num_modes), file["test_index"]]
    print(f"{molecule.capitalize()}'s full grid: {len(data):,} energies in {grid.num_modes} dimensions")
    print("  A first run also compiles the inner loops, which takes most of its time.", flush=True)
    model = fit_and_test(data, "default", test_x, file["test_energy"])
    if paper:
        fit_and_test(data, "paper", test_x, file["test_energy"])
    if molecule == "butadiene":
        hours = PUBLISHED_SECONDS / 3600
        print(f"  The paper reports {PUBLISHED_RMSE:.1e} after {hours:.0f} CPU-hours, on its own data and hardware.")

    mode, rows = best_tested_line(file["test_index"])
    through = test_x[rows[0]]
    ax = plot_cut(model, mode, through=through, reference=(test_x[rows, mode], file["test_energy"][rows]))
    held = ", ".join(f"$Q_{{{other}}}$ = {through[other]:.1f}" for other in through.nonzero()[0] if other != mode)
    ax.set(title=f"{molecule} {held}", xlabel=f"$Q_{{{mode}}}$ (atomic units)", ylabel="energy (hartree)")
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / f"{molecule}_cut.png", dpi=150)
    print(f"  Saved a plot of one cut as {out / f'{molecule}_cut.png'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecule", choices=["butadiene", "ethylamine", "formaldehyde"], default="butadiene")
    parser.add_argument("--paper", action="store_true", help="also fit the paper's recipe, which is far slower")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder to write to")
    main(**vars(parser.parse_args()))
