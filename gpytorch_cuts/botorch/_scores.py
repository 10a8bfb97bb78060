"""The tests by which `CutsGP` chooses a family, for the family that a BoTorch model has in use."""

from contextlib import suppress
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError

from .._errors import held_complaints
from .._models.fitting.held_out import HeldOut, Score
from .._models.roughness.spikes import Repair
from .._models.table import Table
from .._posterior.posterior import posterior_on_grid

#: An error, in units of the targets' spread, that the product family cannot reach over its noise floor.
_NEGLIGIBLE = 2e-3


@torch.no_grad()
def scores_of(model: Any) -> list[Score]:
    """One for each member of the batch, for a model in training mode."""
    x = model.transform_inputs(model.train_inputs[0])
    prior = model(*model.train_inputs)
    noises = (model.likelihood(prior, x).variance - prior.variance).double().mean(-1).flatten()
    residuals = (model.train_targets - prior.mean).double().view(len(noises), -1)
    function, points = model.covar_module.function(), x[(0,) * (x.dim() - 2)].cpu()
    scores = []
    for member, (y, noise) in enumerate(zip(residuals.cpu(), noises.cpu(), strict=True)):
        own = function.member(member)
        table = Table.on(own.grid, points, y)
        data = table.data
        values = data.y.nan_to_num()
        with suppress(NotPSDError):
            values = Repair(data.grid, data.y.numpy()).completed()[0] if data.num_missing else values
        tests = HeldOut(table, 0.0, values)
        with held_complaints():
            extra = tests.extra_rows(posterior_on_grid(own, values, float(noise)), noise) if data.num_extra else None
            scores.append(tests.score(own, noise, extra and extra.left_out()))
    return scores


def suffices(additive: list[Score], model: Any) -> bool:
    """Whether the additive family is so nearly exact that the product family need not be fitted."""
    limits = (_NEGLIGIBLE * model.train_targets.std(-1)).flatten().tolist()
    return all(max(one.lines, one.outer, one.extra) < limit for one, limit in zip(additive, limits, strict=True))
