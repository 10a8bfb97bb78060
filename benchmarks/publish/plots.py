"""The manual's plots of measurements. Each file carries a digest of its results, so that a stale one can be told."""

import hashlib

from matplotlib.figure import Figure

from .. import records
from ..records import read
from .accuracy import METHODS, curves

FOLDER = records.ROOT / "docs"
DIGEST_KEY = "Results"
#: Ours are in colour, and the rivals in grey.
_STYLES = {
    "Surface": {"color": "#d95f02", "marker": "o", "linewidth": 2.5},
    "AdaptiveDesign": {"color": "#1f78b4", "marker": "o", "linewidth": 2.5},
    "grid, default recipe": {"color": "#33a02c", "marker": "*", "markersize": 14, "linestyle": ""},
    "dense GP": {"color": "0.2", "marker": "s", "linestyle": "--"},
    "sGDML": {"color": "0.55", "marker": "D", "linestyle": "-."},
    "SingleTaskGP": {"color": "0.4", "marker": "^", "linestyle": ":"},
    "Tasmanian": {"color": "0.65", "marker": "v", "linestyle": "--"},
    "grid, paper recipe": {"color": "0.2", "marker": "*", "markersize": 14, "linestyle": ""},
}


def convergence() -> Figure:
    figure = Figure((10, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True, width_ratios=[5, 2])
    for axes, forces in zip(panels, (False, True), strict=True):
        for method, curve in curves(forces).items():
            counts, errors = ([row[key] for row in curve] for key in ("calculations", "rmse"))
            axes.loglog(counts, errors, label=METHODS[method].replace("`", ""), **_STYLES[method])
        axes.set(xlabel="calculations", title="Energies and forces" if forces else "Energies alone")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter("")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper right" if forces else "lower right")
    panels[1].set_xticks([row["calculations"] for row in curves(True)["Surface"]])
    panels[0].yaxis.set_major_formatter("{x:,.0f}")
    panels[0].set_ylabel("butadiene's RMSE in the ground state, cm⁻¹")
    return figure


def product() -> Figure:
    figure, timings = Figure((10, 4), layout="constrained"), read("product", "one thread")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, level in zip(panels, (2, 3, 4), strict=True):
        for colour, nodes in enumerate((5, 10, 20)):
            rows = [row for row in timings if (row["alpha"], row["n"]) == (level, nodes)]
            points, ours, paper = ([row[key] for row in rows] for key in ("points", "seconds", "paper"))
            axes.loglog(points, ours, f"C{colour}o-", label=f"ours, {nodes} nodes")
            axes.loglog(points, paper, f"C{colour}o:", fillstyle="none", label=f"the paper, {nodes} nodes")
        axes.set(title=f"cut level {level}", xlabel="points")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("CPU-seconds on one thread")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("One kernel product. The paper's times were taken on other hardware.")
    return figure


#: Each is named after its benchmark.
PLOTS = {"convergence": convergence, "product": product}


def digest(name: str) -> str:
    return hashlib.sha256((records.FOLDER / f"{name}.jsonl").read_text(encoding="utf-8").encode()).hexdigest()


def save(name: str) -> None:
    PLOTS[name]().savefig(FOLDER / f"{name}.png", dpi=110, metadata={DIGEST_KEY: digest(name)})
