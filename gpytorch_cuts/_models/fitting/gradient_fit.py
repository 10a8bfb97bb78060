"""The default fit for data with gradients: the same steps, with its own candidates and tests."""

from functools import cached_property

from ..gradient_regression import GradientRegression
from .default_fit import DefaultFit
from .gradient_candidates import GradientCandidates
from .gradient_tests import GradientTests


class GradientFit(DefaultFit):
    regression: GradientRegression
    _candidates = GradientCandidates

    @cached_property
    def tests(self) -> GradientTests:
        return GradientTests(self.regression, self.summary.values)

    def _tries_matern_forms(self) -> bool:
        """They have no slopes."""
        return False
