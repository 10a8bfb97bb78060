"""The Matérn forms as candidates of the default recipe."""

from collections.abc import Iterator

import torch
from tqdm import tqdm

from ..._factors.choice import MOST_DENSE_POINTS
from ..._gpytorch.matern_forms import Form
from .. import recipes
from ..optimiser.result import FitOptions
from ..regression import Regression
from .candidates import loosened
from .matern_fit import MaternLikelihood
from .selection import Candidate

_FORMS = {"auto": (Form.PRODUCT, Form.RADIAL), "product": (Form.PRODUCT,), "radial": (Form.RADIAL,), "additive": ()}
#: What a form assumes. With noise the tests can hardly tell kernels apart, and a smooth one then errs less.
_ASSUMED = 0.2
#: A radial form that is too large for a dense factor must also be worth its iterations.
_FOR_ITERATING = 0.1


def wanted_forms(regression: Regression, family: str) -> tuple[Form, ...]:
    """None unless the data is a table, or if the user has said something of the smooth kernels' own parameters."""
    if family == "radial":
        return _FORMS[family]
    kernel = regression.kernel
    is_plain = kernel.has_envelope and kernel.has_all_terms and not any(kernel.named_priors())
    is_free = all(parameter.requires_grad for parameter in kernel.parameters())
    return _FORMS[family] if regression.table.is_table and is_plain and is_free else ()


def assumptions_of(form: Form, num_rows: int) -> float:
    return _ASSUMED + _FOR_ITERATING * (form == Form.RADIAL and num_rows > MOST_DENSE_POINTS)


def matern_candidates(regression: Regression, options: FitOptions, bar: tqdm) -> Iterator[Candidate]:
    kernel, likelihood = regression.kernel, regression.likelihood
    unit = float(kernel.output_scale) ** 2
    is_learned = any(parameter.requires_grad for parameter in likelihood.parameters())
    known = None if is_learned else likelihood.noise.detach() / unit
    objective = MaternLikelihood(kernel.matern, regression.table, regression.residuals().detach() / unit**0.5, known)
    allows_none = kernel.solver == "auto" and recipes.allows_no_noise(likelihood, unit)
    for form in wanted_forms(regression, options.family):
        bar.set_description_str(f"Fitting the {form.name.lower()} Matern kernel")
        kernel.reset("additive")
        outcome = objective.maximise(form, loosened(options), bar)
        with torch.no_grad():
            has_none = allows_none and not objective.needs_noise()
            kernel.jitter.copy_(objective.jitter * has_none)
            if is_learned or has_none:
                recipes.set_noise(likelihood, 0.0 if has_none else float(objective.noise) * unit, unit)
        yield Candidate(outcome, assumptions_of(form, regression.count), can_flatter_lines=False)
