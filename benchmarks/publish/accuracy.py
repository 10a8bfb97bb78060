"""The blocks on errors and error bars."""

from collections.abc import Callable
from itertools import product
from math import inf
from statistics import mean, median
from typing import NamedTuple

from ..records import Row, header, read
from ..unseen_problems import is_unseen
from .markdown import number, paragraphs, percent, small, span, table

#: The methods of the convergence benchmark, as the manual names them.
METHODS = {
    "Surface": "`Surface`",
    "dense GP": "a dense GP",
    "sGDML": "sGDML",
    "AdaptiveDesign": "`AdaptiveDesign`",
    "SingleTaskGP": "`SingleTaskGP`",
    "Tasmanian": "Tasmanian",
    "grid, default recipe": "the paper's grid, with our model",
    "grid, paper recipe": "the paper's grid, with its model",
}
_OURS, _STOCK = "CutsSingleTaskGP", "SingleTaskGP"
#: The first cell of a row of cases that were used in development, and of one of cases that were not.
_USED = {False: "yes", True: "**no**"}


class Case(NamedTuple):
    name: str
    #: An error, or its ratio to a rival's.
    value: float
    row: Row
    is_unseen: bool


def _distinct(rows: list[Row], key: str) -> list:
    return list(dict.fromkeys(row[key] for row in rows))


def _cases(rows: list[Row], key: str, value: Callable[[Row], float]) -> list[Case]:
    return [Case(row[key], value(row), row, is_unseen(row[key])) for row in rows]


def _summary(what: str, groups: dict[str, list[Case]], form: Callable[[float], str] = number) -> str:
    """For each group, a row for the cases that were used in development and one for the others."""
    is_named, rows = len(groups) > 1, []
    has_coverage = all("coverage" in case.row for cases in groups.values() for case in cases)
    for (name, cases), unseen in product(groups.items(), _USED):
        own = [case for case in cases if case.is_unseen == unseen]
        worst = max(own, key=lambda case: case.value)
        cells = [_USED[unseen], str(len(own)), form(median(case.value for case in own))]
        cells.append(f"{form(worst.value)} ({worst.name})")
        if has_coverage:
            quiet = min(case.row["coverage"] for case in own if not case.row.get("warned"))
            cells.append(f"{percent(median(case.row['coverage'] for case in own))} ({percent(quiet)})")
        rows.append([name] * is_named + cells)
    heads = ["data"] * is_named + ["developed on", "cases", what, "worst"] + ["coverage"] * has_coverage
    return table(heads, rows, 1 + is_named)


def curves(forces: bool) -> dict[str, list[Row]]:
    rows = read("convergence", "errors", forces=forces)
    found = {method: [row for row in rows if row["method"] == method] for method in METHODS}
    return {method: curve for method, curve in found.items() if curve}


def headline() -> str:
    energies, with_forces = curves(False), curves(True)["Surface"][-1]
    (grid,), (paper_grid,) = energies["grid, default recipe"], energies["grid, paper recipe"]
    few, straight, (set_up,) = energies["Surface"][1], energies["AdaptiveDesign"][0], read("convergence", "set-up")
    (fit,), (paper,) = (read("butadiene", "fit", recipe=name, missing=0, noise=0) for name in ("default", "paper"))
    return paragraphs(
        f"The method's paper fits butadiene to {grid['calculations']:,} energies in 64 CPU-hours, on other hardware. "
        f"We fit the paper's own model to such a grid in {number(paper['seconds'])} seconds, and it errs by "
        f"{number(paper_grid['rmse'])} cm⁻¹ in the ground state. Our default is another model, which takes "
        f"{number(fit['seconds'])} seconds and errs by {number(grid['rmse'])}.",
        f"`Surface` errs by {number(few['rmse'])} cm⁻¹ after {few['calculations']:,} energies, and by "
        f"{number(with_forces['rmse'])} after {with_forces['calculations']:,} calculations with forces. Its lead over "
        f"the grid comes mostly from its curved coordinates. In the grid's straight ones, the same design errs by "
        f"{number(straight['rmse'])} after {straight['calculations']:,} energies. No count includes finding the "
        f"minimum and the normal modes, which takes {set_up['calculations']} calculations with forces. Times are for "
        f"one thread, on {header('butadiene')['hardware']}.",
    )


def convergence() -> str:
    rows = (
        [METHODS[method], "energies and forces" if forces else "energies"]
        + [", ".join(f"{number(row['rmse'])} ({row['calculations']:,})" for row in curve)]
        for forces in (False, True)
        for method, curve in curves(forces).items()
    )
    return table(["method", "data", "RMSE (calculations)"], rows, 3)


def surfaces() -> str:
    def cases(forces: bool) -> list[Case]:
        rows = read("molecules", "accuracy", forces=forces)
        return _cases(rows, "molecule", lambda row: row["rmse"] / min(row["dense GP"], row.get("sGDML", inf)))

    rows = read("molecules", "accuracy")
    text = (
        f"The RMSEs are {span(row['rmse'] for row in rows)} cm⁻¹, and `surface.error` is "
        f"{span(row['estimate'] / row['rmse'] for row in rows)} times that."
    )
    return paragraphs(_summary("RMSE over the rival's", {"energies": cases(False), "with forces": cases(True)}), text)


def fundamentals() -> str:
    energies, forces = rows = read("molecules", "fundamentals")
    worst = max(row[kind] for row in rows for kind in ("tables", "operator"))
    return (
        f"Files from {energies['calculations']} energies, or {forces['calculations']} calculations with forces, give "
        f"every fundamental within {number(worst)} cm⁻¹ of tables from {energies['direct']:,} calculations."
    )


def baseline() -> str:
    alone, over = (read("molecules", "baseline", baseline=flag) for flag in (False, True))
    ratios = (one["rmse"] / other["rmse"] for one, other in zip(over, alone, strict=True))
    return (
        f"With {span((row['calculations'] for row in alone), str)} Hartree-Fock/cc-pVDZ energies, GFN2-xTB as the "
        f"`baseline` multiplies the RMSE by {span(ratios)}."
    )


def batches() -> str:
    cases = _cases(read("surface_files", "queue"), "molecule", lambda row: row["rmse"] / row["live"])
    return _summary("RMSE over a live run's", {"": cases})


def on_cuts() -> str:
    def cases(nodes: int) -> list[Case]:
        rows = read("accuracy", "molecules", nodes=nodes)
        return _cases(rows, "molecule", lambda row: row["rmse"] / min(row["spline"], row["polynomial"]))

    return _summary("RMSE over the rival's", {f"{nodes} nodes": cases(nodes) for nodes in (7, 5)})


def off_cuts() -> str:
    fits = read("off_cuts", "molecules")
    groups = {
        f"{count} extra": _cases(read("off_cuts", "molecules", added=count), "molecule", lambda row: row["rmse"])
        for count in _distinct(fits, "added")
    }
    alone = {row["molecule"]: row["on_cuts"] for row in fits if not row["added"]}
    ratios = [row["on_cuts"] / alone[row["molecule"]] for row in fits if row["added"]]
    typical, worst = number(median(ratios)), number(max(ratios))
    text = f"Extra rows multiply the RMSE on the cuts by {typical} in the median, and by {worst} at worst."
    return paragraphs(_summary("RMSE", groups), text)


def _with_rivals(group: str) -> list[Row]:
    rivals = {row["case"]: row for row in read("gate_rivals", group)}
    return [rivals[row["case"]] | row for row in read("gate", group)] + read("unseen", group)


def designs() -> str:
    cases = _cases(_with_rivals("designs"), "case", lambda row: row["error"] / row["dense"])
    return _summary("error over the rival's", {"": cases})


def noisy() -> str:
    def over_the_best(row: Row) -> float:
        return row["error"] / min(row.get(kind, inf) for kind in ("dense", "no_noise", "true_noise"))

    return _summary("error over the rival's", {"": _cases(_with_rivals("noise"), "case", over_the_best)})


def functions() -> str:
    rows = read("gate", "functions") + read("unseen", "functions")
    return _summary("error", {"": _cases(rows, "case", lambda row: row["error"])}, small)


def sparse() -> str:
    cases = _cases(read("sparse", "fit"), "function", lambda row: row["rmse"] / row["rival"])
    return _summary("RMSE over the rival's", {"": cases})


def real_tables() -> str:
    def cases(split: str) -> list[Case]:
        rows = read("tables", "splits", split=split)
        return [Case(row["name"], row["error"] / row["dense"], row, row["is_set_aside"]) for row in rows]

    splits = read("tables", "splits")
    text = (
        f"They have {span((row['rows'] for row in splits), '{:,}'.format)} rows, and fit in "
        f"{span(row['seconds'] for row in splits)} seconds."
    )
    return paragraphs(_summary("error over the rival's", {split: cases(split) for split in ("rows", "nodes")}), text)


def large_tables() -> str:
    rows = read("tables", "large")
    largest = max(rows, key=lambda row: row["rows"])
    text = f"The largest has {largest['rows']:,} rows, and fits in {number(largest['seconds'])} seconds."
    cases = _cases(rows, "name", lambda row: row["error"] / row["spline"])
    return paragraphs(_summary("error over the rival's", {"": cases}), text)


def outliers() -> str:
    planted = read("outliers", "planted")
    rows = []
    for name in _distinct(planted, "data"):
        own, clean = (read("outliers", kind, data=name) for kind in ("planted", "clean"))
        found = (percent(row["found"] / row["planted"]) for row in own)
        rows.append([name, _USED[is_unseen(name)], *found, str(sum(row["false"] for row in own + clean))])
    return table(["data", "developed on", *map(str, _distinct(planted, "size")), "falsely named"], rows, 2)


def gradient_designs() -> str:
    rows = read("gradients", "designs")
    cases = _cases(rows, "function", lambda row: row["error"] / min(row["RBFKernelGrad"], row["GEKPLS"]))
    text = (
        f"The error is {number(median(row['error'] / row['without_gradients'] for row in rows))} times that of five "
        f"times the runs without gradients, in the median. `design.error` is "
        f"{span(row['estimate_over_error'] for row in rows)} times the truth."
    )
    return paragraphs(_summary("error over the rival's", {"": cases}), text)


def surrogate() -> str:
    def cases(extra: int) -> list[Case]:
        ours, stock = (read("surrogate", "accuracy", model=model, extra=extra) for model in (_OURS, _STOCK))
        pairs = zip(ours, stock, strict=True)
        return _cases([one | {"stock": other["error"]} for one, other in pairs], "function", _over_stock)

    extras = _distinct(read("surrogate", "accuracy"), "extra")
    return _summary("error over the rival's", {f"{extra} extra": cases(extra) for extra in extras})


def _over_stock(row: Row) -> float:
    return row["error"] / row["stock"]


def loops() -> str:
    def summary(function: str) -> list[str]:
        sides = [read("surrogate", "loops", function=function, model=model) for model in (_OURS, _STOCK)]
        best = [number(mean(row["best"] for row in side), 3) for side in sides]
        seconds = [number(mean(row["fit"] + row["search"] for row in side)) for side in sides]
        return [function, *map("{} ({} s)".format, best, seconds)]

    return table(["function", "ours", "the rival"], map(summary, _distinct(read("surrogate", "loops"), "function")))


BLOCKS = [headline, convergence, surfaces, fundamentals, baseline, on_cuts, off_cuts, designs, functions, sparse]
BLOCKS += [real_tables, large_tables, noisy, outliers, gradient_designs, surrogate, loops, batches]
