"""The blocks on errors and error bars."""

from statistics import geometric_mean, mean, median

from ..records import Row, header, read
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


def _distinct(rows: list[Row], key: str) -> list:
    return list(dict.fromkeys(row[key] for row in rows))


def _coverage(row: Row) -> str:
    return percent(row["coverage"]) + r"\*" * row.get("warned", False)


def curves(forces: bool) -> dict[str, list[Row]]:
    rows = read("convergence", "errors", forces=forces)
    found = {method: [row for row in rows if row["method"] == method] for method in METHODS}
    return {method: curve for method, curve in found.items() if curve}


def headline() -> str:
    energies, with_forces = curves(False), curves(True)["Surface"][-1]
    (grid,), few = energies["grid, default recipe"], energies["Surface"][0]
    (fit,) = read("butadiene", "fit", recipe="default", missing=0, noise=0)
    return (
        f"The method's paper fits butadiene to a grid of {grid['calculations']:,} energies in 64 CPU-hours, on other "
        f"hardware. `CutsGP` fits such a grid in {number(fit['seconds'])} seconds, and then errs by "
        f"{number(grid['rmse'])} cm⁻¹ in the molecule's ground state. `Surface` errs by {number(few['rmse'])} cm⁻¹ "
        f"after {few['calculations']:,} energies, and by {number(with_forces['rmse'])} after "
        f"{with_forces['calculations']:,} calculations with forces. All times here are for one thread, on "
        f"{header('butadiene')['hardware']}."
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
    def compared(forces: bool, rivals: list[str]) -> str:
        rows = (
            [row["molecule"], f"{row['calculations']:,}", number(row["seconds"]), number(row["estimate"])]
            + [_coverage(row), *(number(row[key]) for key in ("rmse", *rivals))]
            for row in read("molecules", "accuracy", forces=forces)
        )
        return table(["molecule", "calculations", "seconds", "`surface.error`", "coverage", "RMSE", *rivals], rows)

    return paragraphs(compared(False, ["dense GP"]), compared(True, ["dense GP", "sGDML"]))


def fundamentals() -> str:
    energies, forces = rows = read("molecules", "fundamentals")
    worst = max(row[kind] for row in rows for kind in ("tables", "operator"))
    return (
        f"From {energies['calculations']} energies, or {forces['calculations']} calculations with forces, the tables "
        f"and the operator give every fundamental to {number(worst)} cm⁻¹. The reference is a set of tables from "
        f"{energies['direct']:,} calculations."
    )


def batches() -> str:
    rows = (
        [row["molecule"], "yes" if row["forces"] else "no", str(row["asked"]), str(row["calculations"])]
        + [number(row["estimate"]), _coverage(row), number(row["rmse"]), number(row["live"])]
        for row in read("surface_files", "queue")
    )
    heads = ["molecule", "forces", "asked for", "told", "`surface.error`", "coverage", "RMSE", "live run"]
    return table(heads, rows, 2)


def baseline() -> str:
    pairs = zip(*(read("molecules", "baseline", baseline=flag) for flag in (False, True)), strict=True)
    rows = (
        [str(pair[0]["calculations"])]
        + [cell for row in pair for cell in (number(row["rmse"]), number(row["estimate"]), _coverage(row))]
        for pair in pairs
    )
    rest = ["`surface.error`", "coverage"]
    return table(["Hartree-Fock energies", "RMSE alone", *rest, "RMSE over the baseline", *rest], rows, 0)


def on_cuts() -> str:
    def gain(row: Row) -> float:
        return min(row["spline"], row["polynomial"]) / row["rmse"]

    sevens, fives = (read("accuracy", "molecules", nodes=nodes) for nodes in (7, 5))
    rows = (
        [seven["molecule"], f"{seven['points']:,}", number(seven["rmse"])]
        + [cell for row in (seven, five) for cell in (number(gain(row)), _coverage(row))]
        for seven, five in zip(sevens, fives, strict=True)
    )
    heads = ["molecule", "points", "RMSE", "gain", "coverage", "gain on 5 nodes", "coverage on 5 nodes"]
    text = (
        f"In the geometric mean the gain is {number(geometric_mean(map(gain, sevens)))}, and "
        f"{number(geometric_mean(map(gain, fives)))} on five nodes. Each surface's energies span "
        f"{span(row['range'] / 1e6 for row in sevens)} million cm⁻¹."
    )
    return paragraphs(table(heads, rows), text)


def off_cuts() -> str:
    fits = read("off_cuts", "molecules")
    by_molecule = {name: read("off_cuts", "molecules", molecule=name) for name in _distinct(fits, "molecule")}
    rows = ([name, *(f"{number(row['rmse'])} ({_coverage(row)})" for row in own)] for name, own in by_molecule.items())
    heads = ["molecule", "the grid alone", *(f"with {count} more" for count in _distinct(fits, "added")[1:])]
    ratios = [row["on_cuts"] / alone["on_cuts"] for alone, *others in by_molecule.values() for row in others]
    text = (
        f"The extra rows also change the RMSE on the cuts, by a factor of {number(median(ratios))} in the median and "
        f"{number(max(ratios))} at worst. The coverage there is then "
        f"{span((row['coverage_on_cuts'] for row in fits if row['added']), percent)}."
    )
    return paragraphs(table(heads, rows), text)


def designs() -> str:
    rivals = {row["case"]: row["dense"] for row in read("gate_rivals", "designs")}
    cells: dict[str, list[str]] = {}
    for row in read("gate", "designs"):
        own = cells.setdefault(row["case"].partition(", ")[0], [])
        own += [small(row["error"]), _coverage(row), small(rivals[row["case"]])]
    budgets = dict.fromkeys(case.partition(", ")[2] for case in rivals)
    heads = [head for budget in budgets for head in (f"error, {budget}", "coverage", "dense GP")]
    return table(["function", *heads], ([name, *own] for name, own in cells.items()))


def real_tables() -> str:
    splits = read("tables", "splits")
    heads = [
        "table",
        "held out",
        "developed on",
        "kept",
        "rows",
        "error",
        "over the dense GP's",
        "coverage",
        "s",
    ]
    rows = (
        [row["name"], row["split"], "no" if row["is_set_aside"] else "yes", row["family"], f"{row['rows']:,}"]
        + [small(row["error"]), number(row["error"] / row["dense"]), percent(row["coverage"]), number(row["seconds"])]
        for row in splits
    )
    ratios = sorted(row["error"] / row["dense"] for row in splits)
    median = (ratios[len(ratios) // 2] + ratios[~(len(ratios) // 2)]) / 2
    text = f"The error is {number(median)} times the dense GP's in the median, and {number(ratios[-1], 3)} at worst."
    return paragraphs(table(heads, rows, labels=4), text)


def large_tables() -> str:
    heads = ["table", "kept", "rows", "fit, s", "error", "a local spline's", "coverage"]
    rows = (
        [row["name"], row["family"], f"{row['rows']:,}", number(row["seconds"])]
        + [small(row["error"]), small(row["spline"]), percent(row["coverage"])]
        for row in read("tables", "large")
    )
    return table(heads, rows, labels=2)


def functions() -> str:
    cells = {row["case"]: f"{small(row['error'])} ({_coverage(row)})" for row in read("gate", "functions")}
    names = [name for name in cells if f"{name}, 5 nodes" in cells]
    rows = ([name, *(cells[name + kind] for kind in ("", ", 5 nodes", ", 5% noise"))] for name in names)
    return table(["function", "7 nodes", "5 nodes", "7 nodes with 5% noise"], rows)


def sparse() -> str:
    fits = read("sparse", "fit")
    rows = ([row["function"], small(row["rmse"]), small(row["rival"])] for row in fits)
    text = (
        f"The grid has {fits[0]['points']:,} points in {fits[0]['modes']} dimensions. Finding it and fitting take "
        f"{span(row['seconds'] for row in fits)} seconds, and Tasmanian takes "
        f"{span(row['rival_seconds'] for row in fits)}."
    )
    return paragraphs(table(["function", "RMSE", "Tasmanian's RMSE"], rows), text)


def noisy() -> str:
    kinds = "dense", "no_noise", "true_noise"
    best = {row["case"]: min(row[kind] for kind in kinds if kind in row) for row in read("gate_rivals", "noise")}
    groups: dict[str, list[Row]] = {}
    for row in read("gate", "noise"):
        groups.setdefault(row["case"].rpartition(", ")[0], []).append(row)
    rows = (
        [name, span((row["error"] / best[row["case"]] for row in own), "{:.2f}".format)]
        + [span((row["coverage"] for row in own), percent), str(sum(row["warned"] for row in own))]
        for name, own in groups.items()
    )
    return table(["data", "error over the best other", "coverage", "fits that warned"], rows)


def outliers() -> str:
    planted = read("outliers", "planted")
    rows = []
    for name in _distinct(planted, "data"):
        own, clean = (read("outliers", kind, data=name) for kind in ("planted", "clean"))
        false = sum(row["false"] for row in own + clean)
        rows.append(
            [name, f"{own[0]['points']:,}", *(percent(row["found"] / row["planted"]) for row in own), str(false)]
        )
    return table(["data", "points", *map(str, _distinct(planted, "size")), "rows falsely named"], rows)


def gradient_designs() -> str:
    rows = (
        [row["function"], str(row["modes"]), f"{row['estimate_over_error']:.2f}", _coverage(row)]
        + [small(row[key]) for key in ("error", "without_gradients", "RBFKernelGrad", "GEKPLS")]
        for row in read("gradients", "designs")
    )
    heads = ["function", "inputs", "`design.error` over the truth", "coverage", "error"]
    return table([*heads, "five times the runs, without gradients", "`RBFKernelGrad`", "`GEKPLS`"], rows)


def surrogate() -> str:
    def summary(additive: bool, extra: int) -> list[str]:
        wanted = {"group": "confirmation", "additive": additive, "extra": extra}
        sides = [read("surrogate", "accuracy", model=model, **wanted) for model in (_OURS, _STOCK)]
        ratios = [ours["error"] / stock["error"] for ours, stock in zip(*sides, strict=True)]
        cells = [f"{len(ratios)} {'additive' if additive else 'others'}", str(extra)]
        cells += [number(median(ratios)), number(max(ratios))]
        cells += [span((row["coverage"] for row in side), percent) for side in sides]
        return cells + [number(median(row["seconds"] for row in side)) for side in sides]

    extras = _distinct(read("surrogate", "accuracy"), "extra")
    heads = ["functions", "points added", "our error over the stock model's, median", "worst"]
    heads += ["our coverage", "its coverage", "our median seconds", "its"]
    return table(heads, (summary(additive, extra) for additive in (True, False) for extra in extras))


def loops() -> str:
    def summary(function: str) -> list[str]:
        sides = [read("surrogate", "loops", function=function, model=model) for model in (_OURS, _STOCK)]
        best = [number(mean(row["best"] for row in side), 3) for side in sides]
        return [function, *best, *(number(mean(row["fit"] + row["search"] for row in side)) for side in sides)]

    heads = ["function", "our best value", "the stock model's", "our seconds a step", "the stock model's"]
    return table(heads, map(summary, _distinct(read("surrogate", "loops"), "function")))


BLOCKS = [headline, convergence, surfaces, fundamentals, baseline, on_cuts, off_cuts, designs, functions, sparse]
BLOCKS += [real_tables, large_tables, noisy, outliers, gradient_designs, surrogate, loops, batches]
