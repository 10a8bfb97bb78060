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
        "stock, iterative": "`RBFKernel`, estimated",
        "stock, Cholesky": "`RBFKernel`, exact",
        "ours": "**`CutsProductKernel`**, exact",
    }
    rows = (
        [labels[row["kernel"]], str(row["modes"]), f"{row['points']:,}", *_cost(row), f"{row['log_likelihood']:.6f}"]
        for row in read("plugin", "step")
    )
    return table(["kernel", "inputs", "points", "seconds", "GB", "log likelihood"], rows)


def butadiene() -> str:
    fits, (rates,) = read("butadiene", "fit"), read("butadiene", "predict")
    rows = (
        [row["recipe"], percent(row["missing"]), f"{row['noise']:g}", *_cost(row)]
        + [number(row["rmse"]), percent(row["coverage"])]
        for row in fits
    )
    text = (
        f"{_converged(fits)} The last one's RMSE is {small(fits[-1]['over_range'])} of the energies' range. The first "
        f"gives the finer grid's {rates['fine_points']:,} means in {number(rates['fine_means'])} seconds, or with "
        f"variances in {number(rates['fine_variances'])}. Off the cuts it gives {rates['means_a_second']:,.0f} means "
        f"a second, or {rates['variances_a_second']:,.0f} with variances."
    )
    return paragraphs(table(["recipe", "missing", "noise", "seconds", "GB", "RMSE", "coverage"], rows), text)


def large() -> str:
    fits = read("large", "fit")
    rows = ([str(row["modes"]), str(row["level"]), f"{row['points']:,}", *_cost(row)] for row in fits)
    text = f"{_converged(fits)} Their RMSE is at most {small(max(row['over_range'] for row in fits))} of the range."
    return paragraphs(table(["modes", "cut level", "points", "seconds", "GB"], rows, 0), text)


def threads() -> str:
    def cells(row: Row) -> list[str]:
        gain = row["one"] / row["all"]
        serial = min(max((row["cores"] / gain - 1) / (row["cores"] - 1), 0.0), 1.0)
        estimate = 1 / (serial + (1 - serial) / _USERS_CORES)
        pieces = f"{row['even_pieces']:.0f} ({percent(row['share_in_pieces'])})"
        return [row["call"], number(row["one"]), f"{gain:.2f}", percent(serial), number(estimate), pieces]

    calls, (outputs,) = read("fit_speed", "threads"), read("fit_speed", "outputs")
    busy, many = read("fit_speed", "beside other work"), read("fit_speed", "oversubscribed")
    heads = ["call", "one thread", f"gain on {calls[0]['cores']}", "serial share"]
    return paragraphs(
        table([*heads, f"estimate on {_USERS_CORES}", "pieces"], map(cells, calls)),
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
    return " ".join(
        f"With {row['instructions']} instructions it takes {number(1e9 * row['seconds'] / row['points'])} ns a point, "
        f"at {percent(row['rate'] / row['matrix_rate'])} of that rate."
        for row in read("instruction_sets", "product")
    )


def writing() -> str:
    rows = (
        [row["molecule"], "/".join(map(str, row["nodes"])), "yes" if row["dipoles"] else "no", f"{row['points']:,}"]
        + [number(row["seconds"]), number(row["xtb_seconds"] / row["seconds"])]
        for row in read("surface_files", "writing")
    )
    [mop] = read("surface_files", "polynomial")
    return paragraphs(
        table(["molecule", "nodes", "dipoles", "points", "seconds", "times xTB's speed"], rows, 3),
        f"`write_mop` takes {number(mop['seconds'])} seconds for {mop['molecule']}'s {mop['terms']:,} terms.",
    )


def solvers() -> str:
    rows = (
        [f"`{row['solver']}`", "yes" if row["symmetric"] else "no", f"{row['points']:,}", *_cost(row)]
        for row in read("solvers", "step")
    )
    return table(["solver", "symmetric nodes", "points", "seconds", "GB"], rows, 2)


def noise() -> str:
    fits = read("noise", "fit")
    costs = (
        f"{row['points']:,} points take {number(row['seconds'])} seconds, and "
        f"{number(1e3 * row['variance_seconds'])} ms a variance."
        for row in (fits[0], fits[-1])
    )
    ratios = span((row["learned_over_true"] for row in fits), "{:.2f}".format)
    return f"It learns {ratios} times the true noise. {' '.join(costs)}"


def full_grids() -> str:
    steps = read("full_grids", "step")
    first, later = (span(row[key] / row[f"stock_{key}"] for row in steps) for key in ("first", "later"))
    return (
        f"On {span((row['points'] for row in steps), '{:,}'.format)} points, our first step takes {first} times as "
        f"long, and later ones {later} times. The log likelihoods agree to "
        f"{small(max(row['difference'] for row in steps))}."
    )


def any_kernel() -> str:
    steps, gaps = read("any_kernel", "step"), read("any_kernel", "gaps")
    small_steps, variances = read("any_kernel", "small"), read("any_kernel", "variances")
    fewest, others = ([row for row in small_steps if (row["rows"] <= 100) == is_few] for is_few in (True, False))
    medians = span((row["median"] for row in variances), "{:.2f}".format)
    rows = ([row["case"], f"{row['rows']:,}", *_cost(row)] for row in steps)
    return paragraphs(
        table(["kernel and grid", "rows", "seconds", "GB"], rows),
        f"The log likelihood's standard error per row is at most {small(max(row['error'] for row in steps))}. With "
        f"up to {percent(gaps[-1]['share'])} of a 30 x 30 x 20 grid missing, an RBF kernel takes at most "
        f"{number(max(row['seconds'] for row in gaps))} seconds. On 100 rows we take "
        f"{span(row['seconds'] / row['stock'] for row in fewest)} times as long as the stock kernel, and on 500 to "
        f"2,000 rows {span(row['seconds'] / row['stock'] for row in others)} times.",
        f"Under `fast_pred_var`, the bound on a deviation is {medians} "
        f"times the exact one in the median, and {number(max(row['largest'] for row in variances))} times at worst. It "
        f"is {span(row['exact_seconds'] / row['quick_seconds'] for row in variances)} times as quick.",
    )


def terrain() -> str:
    fits = read("terrain", "fit")
    names = {"CutsKernel": "**`CutsKernel`**", "stock": "the stock kernel on 3,000 rows"}
    rows = (
        [names.get(row["method"], row["method"]), *(number(row[key]) for key in ("fit_seconds", "gigabytes", "rmse"))]
        + [percent(row["coverage"])]
        for row in fits
    )
    return table([f"model, for {fits[0]['rows']:,} heights", "seconds", "GB", "RMSE, m", "coverage"], rows)


def gradient_grids() -> str:
    rows = (
        [f"`{row['method']}`", f"{row['numbers']:,}", number(row["seconds"]), small(row["error"])]
        for row in read("gradients", "grids")
    )
    return table(["model", "numbers", "seconds", "error"], rows)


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
    rates = (1e6 * row["seconds"] / row["rows"] for row in read("recognition", "recognised"))
    return (
        f"Finding the grid takes {span(rates)} µs a row, and refusing {refused[0]['rows']:,} scattered rows "
        f"{number(max(row['seconds'] for row in refused))} seconds. A design of {design['evaluations']:,} points takes "
        f"{number(1e3 * design['seconds'] / design['evaluations'])} ms a point, apart from the function."
    )


BLOCKS = [origin, plugin, butadiene, large, threads, solvers, noise, full_grids, gradient_grids, product, overheads]
BLOCKS += [any_kernel, terrain, instruction_sets, writing]
