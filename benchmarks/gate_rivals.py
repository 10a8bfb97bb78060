"""The rivals on the gate's problems, at the gate's test points"""

from . import dense_gp, gate, gate_cases
from .records import Row, Rows
from .scores import relative_rmse


def errors(case: gate_cases.Case) -> Row:
    """A dense GP gets a design's number of Sobol points, or the same rows under noise."""
    found = {}
    if case.rival_rows is not None:
        found["dense"] = relative_rmse(dense_gp.predict(*case.rival_rows, case.test_x), case.test_y)
    if case.noise:
        found["no_noise"] = gate.measure(case, 0.0)["error"]
        found["true_noise"] = gate.measure(case, case.noise)["error"]
    return found


def rows(quick: bool) -> Rows:
    for group in "designs", "noise":
        for name, make in list(gate_cases.GROUPS[group]().items())[: 1 if quick else None]:
            yield group, {"case": name, **errors(make())}
