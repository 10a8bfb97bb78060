"""The gate for changes to the default fit: errors, coverages and times beside those of the releases"""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torch import Tensor

import gpytorch_cuts
from gpytorch_cuts import CutsGP

from . import tables
from .gate_cases import GROUPS, Case
from .records import ROOT, Row, Rows
from .scores import coverage, relative_rmse
from .timing import isolated, timed

#: What changes are compared with. `python -m benchmarks.gate COMMIT` measures one again, for this machine's times.
RELEASES = "60dfbad", "d468027"
#: Gives the means and the variances at some points.
Predictor = Callable[[Tensor], tuple[Tensor, Tensor]]


def _record(release: str) -> Path:
    return Path(__file__).with_name(f"gate_{release}.json")


def _fitted(case: Case, noise: float | None) -> Predictor:
    model = CutsGP(case.data, noise=noise)
    model.fit(progress=False)
    return partial(model.predict, return_variance=True)


def _fitted_in_botorch(case: Case) -> Predictor:
    from botorch.fit import fit_gpytorch_mll
    from gpytorch.mlls import ExactMarginalLogLikelihood

    from gpytorch_cuts.botorch import CutsSingleTaskGP

    model = CutsSingleTaskGP(case.data.train_x, case.data.train_y[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    def predict(x: Tensor) -> tuple[Tensor, Tensor]:
        posterior = model.posterior(x[:, None])
        return posterior.mean.detach().flatten(), posterior.variance.detach().flatten()

    return predict


def measure(case: Case, noise: float | None = None) -> Row:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        predict, seconds = timed(lambda: _fitted_in_botorch(case) if case.is_for_botorch else _fitted(case, noise))
    mean, variance = predict(case.test_x)
    scores = {"error": relative_rmse(mean, case.test_y), "coverage": coverage(mean, variance, case.test_y)}
    return {**scores, "warned": bool(caught), "seconds": seconds}


def rows(quick: bool, folder: Path | None = None) -> Rows:
    yield from tables.splits(quick, folder, with_set_aside=False)
    released = {release: json.loads(_record(release).read_text()) for release in RELEASES}
    for title, group in GROUPS.items():
        now = {}
        for name, make in list(group().items())[: 1 if quick else None]:
            now[name] = measure(make())
            earlier = {f"error_{release}": record[name]["error"] for release, record in released.items()}
            yield title, {"case": name, **now[name], **earlier}
        for release, record in released.items():
            yield "beside a release", {"group": title, "release": release, **_compared(now, record)}


def _compared(now: dict[str, Row], record: dict[str, Row]) -> Row:
    before = [record[name] for name in now]
    return {
        "error_ratio": statistics.geometric_mean(row["error"] / record[name]["error"] for name, row in now.items()),
        "coverage": statistics.mean(row["coverage"] for row in now.values()),
        "released_coverage": statistics.mean(row["coverage"] for row in before),
        "seconds": sum(row["seconds"] for row in now.values()),
        "released_seconds": sum(row["seconds"] for row in before),
    }


def _measure_release(folder: Path) -> dict[str, Row]:
    """In a new process, whose search path starts with the release."""
    assert Path(gpytorch_cuts.__file__).is_relative_to(folder)
    # The first round compiles the release's loops.
    for _ in range(2):
        record = {name: measure(make()) for group in GROUPS.values() for name, make in group().items()}
    return record


if __name__ == "__main__":
    for commit in sys.argv[1:] or RELEASES:
        with tempfile.TemporaryDirectory() as folder:
            archive = Path(folder) / "package.zip"
            subprocess.run(["git", "archive", f"--output={archive}", commit, "gpytorch_cuts"], cwd=ROOT, check=True)
            shutil.unpack_archive(archive, folder)
            sys.path.insert(0, folder)
            _record(commit).write_text(json.dumps(isolated(_measure_release, Path(folder)), indent=1) + "\n")
