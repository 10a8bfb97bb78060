"""Rewrite the manual's tables and pictures from the results files: python -m benchmarks.publish"""

from . import pages, plots
from .grids import draw_grids

for page in pages.PAGES:
    page.write_text(pages.refreshed(page), encoding="utf-8")
for name in plots.PLOTS:
    plots.save(name)
draw_grids().savefig(plots.FOLDER / "grids.png", dpi=110, bbox_inches="tight")
