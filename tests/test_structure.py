"""Rules of the package's layout that the import linter cannot see."""

import ast
from collections import defaultdict
from pathlib import Path

import gpytorch
import linear_operator
import torch

PACKAGE = Path(__file__).parents[1] / "gpytorch_cuts"
#: Hooks of the libraries, which any room may override or call.
_BASES = gpytorch.kernels.Kernel(), gpytorch.models.ExactGP, linear_operator.LinearOperator, torch.Tensor
HOOKS = {name for base in _BASES for name in dir(base)}


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in HOOKS


def test_no_room_touches_anothers_underscored_names():
    defined, used = defaultdict(set), defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        room = path.relative_to(PACKAGE).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[node.name].add(room)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(room)
            elif isinstance(node, ast.Attribute):
                is_own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
                (defined if is_own else used)[node.attr].add(room)
            elif isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    used[alias.name].add(room)
    assert len(used) > 500
    strays = {name: rooms - defined[name] for name, rooms in used.items() if is_private(name) and defined[name]}
    assert not {name: rooms for name, rooms in strays.items() if rooms}
