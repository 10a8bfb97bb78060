"""Which checks a fitted model gets."""

from typing import NamedTuple

import torch

from .cautions import contradicting_extra_rows, distrusted_gradients, kinks_or_too_few_nodes, missed_rows
from .check import Check, Finding, FittedModel
from .contradictions import contradicting_gradients
from .outliers import wrong_values, wrong_values_or_gradients


class Checks(NamedTuple):
    of_the_data: tuple[Check, ...]
    #: Wrong rows distort the kernel, so these are run only if none was found.
    of_the_kernel: tuple[Check, ...]

    @torch.no_grad()
    def findings(self, model: FittedModel) -> list[Finding]:
        found = [finding for check in self.of_the_data for finding in check(model)]
        if any(finding.rows for finding in found):
            return found
        return found + [finding for check in self.of_the_kernel for finding in check(model)]


_OF_ANY_KERNEL = contradicting_extra_rows, kinks_or_too_few_nodes
FOR_VALUES = Checks((wrong_values,), (missed_rows, *_OF_ANY_KERNEL))
FOR_GRADIENTS = Checks((contradicting_gradients, wrong_values_or_gradients), (distrusted_gradients, *_OF_ANY_KERNEL))
