"""For a model of a table: fitting the Matérn forms as `CutsGP` does, and keeping one if it predicts better."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import ConstantMean
from torch import Tensor

from .._gpytorch.matern_forms import Form, MaternForms
from .._gpytorch.placement import shared_rows
from .._kernels.constraints import LogInterval
from .._models.fitting.calibration import table_scale
from .._models.fitting.candidates import loosened
from .._models.fitting.held_out import Score
from .._models.fitting.matern_candidates import assumptions_of
from .._models.fitting.matern_fit import MaternLikelihood
from .._models.fitting.selection import Candidate, Standings, select
from .._models.fitting.table_tests import LeftOut, TableTests
from .._models.optimiser.result import FitOptions, Outcome
from .._models.table import Table
from ._defaults import NEAR_BOUND, DefaultLikelihood

_OPTIONS = loosened(FitOptions("lbfgs", 300, 1e-3, 0.1, calibrate=True, progress=False, family="auto"))


def has_default_parts(model: Any) -> bool:
    """Whether the user has said nothing of the noise, the mean or the kernel that a Matérn form would ignore."""
    likelihood = model.likelihood
    is_learned = type(likelihood) is DefaultLikelihood
    if is_learned and not isinstance(likelihood.noise_covar.raw_noise_constraint, LogInterval):
        return False
    is_known = type(likelihood) is FixedNoiseGaussianLikelihood and likelihood.second_noise_covar is None
    modules = model.covar_module, likelihood, model.mean_module
    has_priors = any(any(module.named_priors()) for module in modules)
    is_free = all(one.requires_grad for module in modules[1:] for one in module.parameters())
    is_constant = type(model.mean_module) is ConstantMean and model.mean_module.batch_shape == modules[0].batch_shape
    return (is_learned or is_known) and is_constant and is_free and not has_priors and model.covar_module.is_as_built


class TableFit:
    """A model whose smooth families have been fitted, as `select` takes it. Its outputs keep one form together."""

    has_separate_outputs = False

    def __init__(self, model: Any) -> None:
        self._model = model
        self._kernel = kernel = model.covar_module
        self._is_learned = isinstance(model.likelihood, DefaultLikelihood)
        self._members = list(np.ndindex(*kernel.batch_shape))
        with torch.no_grad():
            x: Any = shared_rows(model.transform_inputs(model.train_inputs[0]))
        targets = model.train_targets.detach().cpu().double().reshape(len(self._members), -1)
        self.table = Table.on(kernel.grid, x, targets[0])
        self._rows = torch.from_numpy(self.table.data.given_rows)
        self._targets = targets[:, self._rows]

    def run(self, smooth: Outcome) -> Outcome:
        best = select(self, partial(self._candidates, smooth))[0].outcome
        assert best is not None
        if self._kernel.matern.is_in_use:
            scales = torch.tensor(list(map(table_scale, self._left_out())), dtype=torch.float64)
            self._kernel.matern.scale_by(scales.square().view(self._kernel.batch_shape))
        return best

    def _candidates(self, smooth: Outcome, _: Standings) -> Iterator[Candidate]:
        yield Candidate(smooth, 0, can_flatter_lines=False)
        for form in Form.PRODUCT, Form.RADIAL:
            self._kernel.matern.reset(form)
            outcomes = [self._fit(form, number) for number in range(len(self._members))]
            worst = min(outcomes, key=lambda outcome: outcome.result.converged)
            yield Candidate(worst, assumptions_of(form, len(self._rows)), can_flatter_lines=False)

    def _fit(self, form: Form, number: int) -> Outcome:
        member, y, matern = self._members[number], self._targets[number], self._kernel.matern
        unit, own = float(y.var()) or 1.0, MaternForms(matern.spacings)
        known = None if self._is_learned else self._noises()[number] / unit
        objective = MaternLikelihood(own, self.table, (y - y.mean()) / unit**0.5, known)
        outcome = objective.maximise(form, _OPTIONS, None)
        if self._is_learned:
            noise = self._model.likelihood.noise_covar
            bounds = noise.raw_noise_constraint
            value = (objective.noise * unit).clamp(bounds.lower_bound * NEAR_BOUND, bounds.upper_bound / NEAR_BOUND)
            noise.raw_noise.data[member] = bounds.inverse_transform(value).to(noise.raw_noise)
        self._model.mean_module.raw_constant.data[member] = y.mean()
        own.scale_by(torch.tensor(unit, dtype=torch.float64))
        matern.raw_modes[member], matern.raw_variance[member] = own.raw_modes, own.raw_variance
        return outcome

    def _noises(self) -> Tensor:
        """outputs x rows, in the table's order."""
        noise = self._model.likelihood.noise.detach().cpu().double()
        return noise.expand(*self._kernel.batch_shape, len(self._rows)).reshape(len(self._members), -1)[:, self._rows]

    def _tests(self) -> list[TableTests]:
        means = self._model.mean_module.constant.detach().cpu().double().flatten()
        return [TableTests(self.table, y - mean) for y, mean in zip(self._targets, means, strict=True)]

    @torch.no_grad()
    def _left_out(self) -> list[LeftOut]:
        function, noises = self._kernel.function_of(len(self.table.nodes)), self._noises()
        return [tests.left_out(function.member(number), noises[number]) for number, tests in enumerate(self._tests())]

    def scores(self) -> list[Score]:
        return list(map(TableTests.score, self._tests(), self._left_out()))

    def _tensors(self) -> list[Tensor]:
        model = self._model
        return [*self._kernel.matern.buffers(), *model.likelihood.parameters(), *model.mean_module.parameters()]

    def state(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self._tensors()]

    def restore(self, states: list[list[Tensor]]) -> None:
        for tensor, value in zip(self._tensors(), states[0], strict=True):
            tensor.data.copy_(value)
