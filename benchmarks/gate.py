"""The gate for changes to the default fit: errors and coverages beside those of the last release"""

import json
import shutil
import statistics
import subprocess
import tempfile
import warnings
from pathlib import Path

from gpytorch_cuts import CutsGP

from .gate_cases import GROUPS, Case
from .records import ROOT, Row, Rows
from .scores import coverage, relative_rmse
from .timing import isolated

#: The release that changes are compared with. `python -m benchmarks.gate` measures it again.
RELEASE = "60dfbad"
RECORD = Path(__file__).with_name(f"gate_{RELEASE}.json")


def measure(case: Case, noise: float | None = None) -> Row:
    model = CutsGP(case.data, noise=noise)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(progress=False)
    mean, variance = model.predict(case.test_x, return_variance=True)
    error = relative_rmse(mean, case.test_y)
    return {"error": error, "coverage": coverage(mean, variance, case.test_y), "warned": bool(caught)}


def measure_all() -> dict[str, Row]:
    return {name: measure(make()) for group in GROUPS.values() for name, make in group().items()}


def rows(quick: bool) -> Rows:
    released = json.loads(RECORD.read_text())
    for title, group in GROUPS.items():
        ratios = []
        for name, make in list(group().items())[: 1 if quick else None]:
            now, before = measure(make()), released[name]
            ratios.append(now["error"] / before["error"])
            yield (
                title,
                {"case": name, **now, "released_error": before["error"], "released_coverage": before["coverage"]},
            )
        yield "error over the release's", {"group": title, "geometric_mean": statistics.geometric_mean(ratios)}


if __name__ == "__main__":
    from .gate import measure_all as in_any_process

    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "package.zip"
        subprocess.run(["git", "archive", f"--output={archive}", RELEASE, "gpytorch_cuts"], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        RECORD.write_text(json.dumps(isolated(in_any_process, package=Path(folder)), indent=1) + "\n")
