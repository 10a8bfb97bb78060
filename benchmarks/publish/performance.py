"""The blocks on time and memory."""

from statistics import geometric_mean

from .. import BENCHMARKS
from ..records import Row, header, read
from .markdown import number, paragraphs, percent, small, span, table

_USERS_CORES = 36


def origin() -> str:
    """A sentence for each commit and machine that some benchmark ran on."""
    runs: dict[str, list[str]] = {}
    for name in BENCHMARKS:
        runs.setdefault("at commit {commit}, on {hardware} ({software})".format(**header(name)), []).append(name)
    main, *others = sorted(runs, key=lambda place: -len(runs[place]))
    minutes = sum(header(name)["seconds"] for name in BENCHMARKS) / 60
    sentences = [f"The figures of this manual were measured {main}."]
    sentences += [f"Those of `{'`, `'.join(runs[place])}` were measured {place}." for place in others]
    return " ".join([*sentences, f"All the benchmarks together took {minutes:.0f} minutes."])


def _cost(row: Row) -> list[str]:
    return [number(row["seconds"]), number(row["gigabytes"])]


def _converged(rows: list[Row]) -> str:
    failed = sum(not row["converged"] for row in rows)
    return f"{failed} of these fits did not converge." if failed else "All these fits converged."


def plugin() -> str:
    labels = {
        "stock, iterative": "`RBFKernel`, estimated by CG",
        "stock, Cholesky": "`RBFKernel`, exact by Cholesky",
        "ours": "**`CutsProductKernel`**, exact",
    }
    rows = (
        [labels[row["kernel"]], str(row["modes"]), f"{row['points']:,}", *_cost(row), f"{row['log_likelihood']:.6f}"]
        for row in read("plugin", "step")
    )
    return table(["kernel", "inputs", "points", "seconds for the step", "peak GB", "log likelihood per point"], rows)


def butadiene() -> str:
    fits, (rates,) = read("butadiene", "fit"), read("butadiene", "predict")
    rows = (
        [row["recipe"], percent(row["missing"]), f"{row['noise']:g}", *_cost(row)]
        + [number(row["rmse"]), small(row["over_range"]), percent(row["coverage"])]
        for row in fits
    )
    heads = ["recipe", "missing", "noise, cm⁻¹", "seconds", "peak GB", "RMSE, cm⁻¹", "over the range", "coverage"]
    text = (
        f"{_converged(fits)} The grid has {fits[0]['points']:,} points, and the finer one {rates['fine_points']:,}. "
        f"The first model gives all the finer grid's means in {number(rates['fine_means'])} seconds, and their "
        f"variances too in {number(rates['fine_variances'])}. Off the cuts it gives {rates['means_a_second']:,.0f} "
        f"means a second, or {rates['variances_a_second']:,.0f} with variances. One point with its gradient takes "
        f"{number(1e3 * rates['gradient_seconds'])} ms."
    )
    return paragraphs(table(heads, rows), text)


def large() -> str:
    fits = read("large", "fit")
    rows = (
        [str(row["modes"]), str(row["level"]), f"{row['points']:,}", *_cost(row), small(row["over_range"])]
        for row in fits
    )
    heads = ["modes", "cut level", "points", "seconds", "peak GB", "RMSE over the range"]
    return paragraphs(table(heads, rows, 0), _converged(fits))


def threads() -> str:
    def cells(row: Row) -> list[str]:
        gain = row["one"] / row["all"]
        serial = min(max((row["cores"] / gain - 1) / (row["cores"] - 1), 0.0), 1.0)
        estimate = 1 / (serial + (1 - serial) / _USERS_CORES)
        times = [f"{row['rows']:,}", number(row["one"]), number(row["all"]), f"{gain:.2f}"]
        return [row["call"], *times, percent(serial), number(estimate)]

    calls, (outputs,) = read("fit_speed", "threads"), read("fit_speed", "outputs")
    busy, many = read("fit_speed", "beside other work"), read("fit_speed", "oversubscribed")
    heads = ["call", "rows", "one thread", f"{calls[0]['cores']} threads", "gain", "serial share"]
    return paragraphs(
        table([*heads, f"estimated gain on {_USERS_CORES}"], map(cells, calls)),
        f"Ctrl-C would have waited at most {number(max(row['longest_wait'] for row in calls))} seconds in these. "
        f"While another process kept one core busy, the first {len(busy)} took "
        f"{span(row['all'] / row['one'] for row in busy)} times as long with the default threads as with one. On "
        f"{many[0]['threads']} threads, which outnumber the cores, two of the large fits predict the same to "
        f"{small(max(row['difference'] for row in many))} of their values' spread, in "
        f"{span(row['gigabytes_on_many'] / row['gigabytes'] for row in many)} times the memory.",
        f"A time series of {outputs['outputs']} outputs on {outputs['runs']} runs fits in {number(outputs['seconds'])} "
        f"seconds on one thread, where one output alone takes {number(outputs['seconds_alone'])}. Its errors are "
        f"{outputs['error_ratio']:.2f} times those of separate fits in the geometric mean, and "
        f"{outputs['worst_ratio']:.2f} times at worst.",
    )


def instruction_sets() -> str:
    rows = (
        [row["instructions"], number(1e9 * row["seconds"] / row["points"]), percent(row["rate"] / row["matrix_rate"])]
        for row in read("instruction_sets", "product")
    )
    return table(["instructions", "ns a point", "share of the matrix product's rate"], rows)


def writing() -> str:
    rows = (
        [row["molecule"], ", ".join(map(str, row["nodes"])), "yes" if row["dipoles"] else "no", str(row["modes"])]
        + [f"{row['points']:,}", number(row["seconds"]), number(row["xtb_seconds"] / row["seconds"])]
        + [number(row["left_out"])]
        for row in read("surface_files", "writing")
    )
    heads = ["molecule", "nodes", "dipoles", "modes", "points", "seconds", "times xTB's speed", "left out, in cm⁻¹"]
    return table(heads, rows, 3)


def solvers() -> str:
    rows = (
        [
            f"`{row['solver']}`",
            "yes" if row["symmetric"] else "no",
            str(row["modes"]),
            f"{row['points']:,}",
            *_cost(row),
        ]
        for row in read("solvers", "step")
    )
    return table(["solver", "symmetric nodes", "modes", "points", "seconds", "peak GB"], rows, 2)


def noise() -> str:
    rows = (
        [f"`{row['solver']}`", str(row["modes"]), f"{row['points']:,}", number(row["seconds"])]
        + [f"{row['learned_over_true']:.2f}", f"{row['rmse_over_noise']:.2f}", number(1e3 * row["variance_seconds"])]
        for row in read("noise", "fit")
    )
    heads = ["solver", "modes", "points", "seconds", "learned over true noise", "RMSE over the noise", "ms a variance"]
    return table(heads, rows)


def full_grids() -> str:
    steps = read("full_grids", "step")
    rows = (
        [" x ".join(map(str, row["shape"])), f"{row['points']:,}"]
        + [number(1e3 * row[key]) for key in ("first", "stock_first", "later", "stock_later")]
        for row in steps
    )
    heads = ["nodes", "points", "our first step", "`GridKernel`'s", "our later steps", "`GridKernel`'s"]
    difference = max(row["difference"] for row in steps)
    return paragraphs(table(heads, rows), f"The two log likelihoods per point differ by at most {small(difference)}.")


def any_kernel() -> str:
    rows = ([row["case"], f"{row['rows']:,}", *_cost(row), small(row["error"])] for row in read("any_kernel", "step"))
    return table(["kernel and grid", "rows", "seconds", "peak GB", "error"], rows)


def gaps() -> str:
    rows = ([f"{row['share']:.1%}", f"`{row['solver']}`", number(row["seconds"])] for row in read("any_kernel", "gaps"))
    return table(["missing", "solver", "seconds"], rows)


def few_rows() -> str:
    rows = (
        [row["case"], f"{row['rows']:,}", number(1e3 * row["seconds"]), number(1e3 * row["stock"])]
        for row in read("any_kernel", "small")
    )
    return table(["kernel", "rows", "our ms", "the stock kernel's"], rows)


def quick_variances() -> str:
    rows = (
        [row["case"], f"{row['rows']:,}", f"{row['median']:.2f}", f"{row['largest']:.2f}"]
        + [number(1e3 * row[key]) for key in ("quick_seconds", "exact_seconds")]
        for row in read("any_kernel", "variances")
    )
    return table(["kernel", "rows", "median ratio", "largest", "ms for a bound", "ms for an exact one"], rows)


def terrain() -> str:
    fits = read("terrain", "fit")
    rows = (
        [row["method"], *(number(row[key]) for key in ("fit_seconds", "predict_seconds", "gigabytes", "rmse"))]
        + [percent(row["coverage"])]
        for row in fits
    )
    text = f"The map has {' x '.join(map(str, fits[0]['shape']))} cells, of which {fits[0]['rows']:,} are known."
    return paragraphs(table(["model", "seconds to fit", "to predict", "peak GB", "RMSE, m", "coverage"], rows), text)


def gradient_grids() -> str:
    rows = (
        [f"`{row['method']}`", str(row["modes"]), f"{row['points']:,}", f"{row['numbers']:,}"]
        + [number(row["seconds"]), small(row["error"])]
        for row in read("gradients", "grids")
    )
    return table(["model", "modes", "points", "numbers", "seconds", "error"], rows)


def product() -> str:
    timings, wide, (largest,) = (read("product", name) for name in ("one thread", "threads", "largest"))
    gains = [row["paper"] / row["seconds"] for row in timings]
    return (
        f"A product takes {span(1e9 * row['seconds'] / row['points'] for row in timings)} ns per point. That is "
        f"{number(geometric_mean(gains))} times the paper's speed in the geometric mean, and {number(min(gains))} "
        f"times at worst. On the grids of 10 to 25 million points, {wide[0]['cores']} threads are "
        f"{span(row['one'] / row['all'] for row in wide)} times as fast as one. There a product on one thread needs "
        f"at most {percent(max(row['extra_vectors'] for row in wide))} of a vector beyond its input and output. One on "
        f"{largest['points']:,} points takes {number(largest['seconds'])} seconds, and {largest['entries']} of its "
        f"entries agree with the kernel's definition to {small(largest['error'])}."
    )


def overheads() -> str:
    (design,), refused = read("choosing", "cost"), read("recognition", "refused")
    rows = ([row["case"], f"{row['rows']:,}", number(row["seconds"])] for row in read("recognition", "recognised"))
    text = (
        f"Refusing {refused[0]['rows']:,} rows that form no grid takes up to "
        f"{number(max(row['seconds'] for row in refused))} seconds. `choosing` runs an adaptive design of "
        f"{design['evaluations']:,} points in {design['modes']} dimensions. Apart from the function, that takes "
        f"{number(1e3 * design['seconds'] / design['evaluations'])} ms a point."
    )
    return paragraphs(table(["data", "rows", "seconds"], rows), text)


BLOCKS = [origin, plugin, butadiene, large, threads, solvers, noise, full_grids, gradient_grids, product, overheads]
BLOCKS += [any_kernel, gaps, few_rows, quick_variances, terrain, instruction_sets, writing]
