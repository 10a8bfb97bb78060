"""Which checks a fitted model gets."""

from typing import NamedTuple

import torch

from ..fitting.default_fit import DefaultFit
from ..fitting.gradient_fit import GradientFit
from .cautions import (
    contradicting_extra_rows,
    distrusted_gradients,
    kinks_or_too_few_nodes,
    missed_rows,
    rougher_than_the_kernel,
    too_few_random_points,
    untested_nodes,
)
from .check import Check, Finding
from .contradictions import contradicting_gradients
from .outliers import wrong_values, wrong_values_or_gradients


class Checks(NamedTuple):
    of_the_data: tuple[Check, ...]
    #: Wrong rows distort the kernel, so these are run only if none was found.
    of_the_kernel: tuple[Check, ...]

    @torch.no_grad()
    def findings(self, model: DefaultFit) -> list[Finding]:
        found = [finding for check in self.of_the_data for finding in check(model)]
        if any(finding.rows for finding in found):
            return found
        return found + [finding for check in self.of_the_kernel for finding in check(model)]


_OF_SMOOTH_KERNELS = contradicting_extra_rows, kinks_or_too_few_nodes, too_few_random_points
_OF_GRADIENTS = Checks(
    (contradicting_gradients, wrong_values_or_gradients),
    (distrusted_gradients, rougher_than_the_kernel, *_OF_SMOOTH_KERNELS),
)
_OF_VALUES = Checks((wrong_values,), (missed_rows, *_OF_SMOOTH_KERNELS, untested_nodes))
_OF_A_MATERN_FORM = Checks((wrong_values,), (contradicting_extra_rows,))


def checks_for(fit: DefaultFit) -> Checks:
    if isinstance(fit, GradientFit):
        return _OF_GRADIENTS
    return _OF_A_MATERN_FORM if fit.regression.kernel.matern.is_in_use else _OF_VALUES
