"""The rivals on the gate's problems, at the gate's test points"""

from . import dense_gp, gate, gate_cases
from .records import Rows
from .scores import relative_rmse


def rows(quick: bool) -> Rows:
    """A dense GP gets a design's number of Sobol points, or the same rows under noise."""
    for group in "designs", "noise":
        for name, make in list(gate_cases.GROUPS[group]().items())[: 1 if quick else None]:
            case, errors = make(), {}
            if case.rival_rows is not None:
                errors["dense"] = relative_rmse(dense_gp.predict(*case.rival_rows, case.test_x), case.test_y)
            if case.noise:
                errors["no_noise"] = gate.measure(case, 0.0)["error"]
                errors["true_noise"] = gate.measure(case, case.noise)["error"]
            yield group, {"case": name, **errors}
