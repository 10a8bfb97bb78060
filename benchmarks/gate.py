"""The gate for changes to the default fit"""

import json
import math
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from gpytorch_cuts import CutsGP

from . import dense_gp
from .gate_cases import GROUPS, Case
from .report import isolated, section, unpack_commit

#: The release that changes are compared with. `python -m benchmarks.gate` measures it again.
RELEASE = "60dfbad"
RECORD = Path(__file__).with_name(f"gate_{RELEASE}.json")
_TEXT = (
    "The error is the RMSE over the standard deviation of the test values, and the coverage is the share of them in "
    "their 95% intervals. A star marks a fit that warned. The rival is a dense GP: for designs on as many Sobol "
    "points, and under noise on the same rows, where it competes with `noise=0` and the true noise as well."
)

Figures = dict[str, float]


def _error(case: Case, mean: Tensor) -> float:
    return float((mean - case.test_y).square().mean().sqrt() / case.test_y.std())


def measure(case: Case, noise: float | None = None) -> Figures:
    model = CutsGP(case.data, noise=noise)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(progress=False)
    mean, variance = model.predict(case.test_x, return_variance=True)
    is_covered = (mean - case.test_y).abs() <= 1.96 * variance.sqrt()
    return {"error": _error(case, mean), "coverage": float(is_covered.double().mean()), "warned": bool(caught)}


def _with_rival(case: Case) -> Figures:
    """The dense GP does not depend on our code, so its error is recorded with the release's."""
    rival = {} if case.rival_rows is None else {"dense": _error(case, dense_gp.predict(*case.rival_rows, case.test_x))}
    return measure(case) | rival


def measure_release() -> dict[str, Figures]:
    return {name: _with_rival(make()) for group in GROUPS.values() for name, make in group().items()}


def _cells(figures: Figures) -> list[str]:
    return [f"{figures['error']:.1e}", f"{figures['coverage']:.1%}" + "*" * int(figures["warned"])]


def sections(out: Path, quick: bool) -> Iterator[str]:
    released = json.loads(RECORD.read_text())
    heads = ["", "error", "coverage", f"error at {RELEASE}", f"coverage at {RELEASE}", "rival's error"]
    for title, group in GROUPS.items():
        rows, logs = [], []
        for name, make in list(group().items())[: 1 if quick else None]:
            case = make()
            now, before = measure(case), released[name]
            rivals = [before["dense"]] if "dense" in before else []
            if case.noise:
                rivals += [measure(case, noise)["error"] for noise in (0.0, case.noise)]
            rows.append([name, *_cells(now), *_cells(before), f"{min(rivals):.1e}" if rivals else ""])
            logs.append(math.log(now["error"] / before["error"]))
        ratio = math.exp(sum(logs) / len(logs))
        yield section(title, f"{_TEXT} In the geometric mean the error is {ratio:.2f} times {RELEASE}'s.", heads, rows)


if __name__ == "__main__":
    from .gate import measure_release as in_any_process

    with tempfile.TemporaryDirectory() as folder:
        if not unpack_commit(RELEASE, Path(folder)):
            raise SystemExit(f"This needs a clone that has commit {RELEASE}.")
        RECORD.write_text(json.dumps(isolated(in_any_process, package=Path(folder)), indent=1) + "\n")
