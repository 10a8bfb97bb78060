"""The gate's groups and their rivals, on problems that are no part of the gate"""

from . import gate, gate_cases, gate_rivals
from .records import Rows
from .unseen_problems import PROBLEMS, on_the_box


def rows(quick: bool) -> Rows:
    layouts = dict(zip(PROBLEMS, ("design", "sparse grid", "cut grid"), strict=True))
    groups = {
        "functions": gate_cases.on_fixed_grids({name: on_the_box(name) for name in PROBLEMS}),
        "designs": gate_cases.designs(PROBLEMS),
        "noise": gate_cases.under_noise(list(layouts.items()), PROBLEMS),
    }
    for group, cases in groups.items():
        for name, make in list(cases.items())[: 1 if quick else None]:
            case = make()
            yield group, {"case": name, **gate.measure(case), **gate_rivals.errors(case)}
