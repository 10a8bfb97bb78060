"""Designs for functions that some orders of their inputs leave unchanged."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.distributions import LogNormal, Normal

from benchmarks.adaptive_functions import draw, with_gradients
from gpytorch_cuts import AdaptiveDesign, CutsGP

from .. import dense

MEASURE = [Normal(0.0, 0.6)] * 3 + [LogNormal(0.0, 0.3)]
CYCLE = [[1, 2, 0, 3]]


def ring(x):
    """Unchanged by `CYCLE`, but not by a swap."""
    return (x[:, :3] * (0.5 * x[:, [1, 2, 0]]).exp()).sum(1) * x[:, 3].sqrt()


def test_images_are_free_and_right_and_lower_the_error():
    x, errors = draw(MEASURE, 300, 1), []
    for symmetries in (), CYCLE:
        design = AdaptiveDesign(MEASURE, symmetries=symmetries).run(ring, 80, progress=False)
        model = CutsGP(design.data)
        model.fit(progress=False)
        errors.append(float((model.predict(x) - ring(x)).square().mean().sqrt()))
    dense.assert_close(design.data.train_y, ring(design.data.train_x))
    assert design.calls == 80 and len(design) > 160 and errors[1] < errors[0] / 2


def test_with_gradients_other_outputs_a_pool_and_a_checkpoint(tmp_path):
    seen = []

    def f(x):
        seen.extend(min(tuple(row[order].tolist()) for order in orders) for row in x)
        y, gradients = with_gradients(ring)(x)
        return torch.column_stack([y, x[:, 0]]), gradients

    orders = [[0, 1, 2, 3], [1, 2, 0, 3], [2, 0, 1, 3]]
    for budget in 20, 35, 50:
        with ThreadPoolExecutor(2) as pool:
            design = AdaptiveDesign(MEASURE, gradients=True, steer=0, symmetries=CYCLE)
            data = design.run(f, budget, None, pool, tmp_path / "run", progress=False).data
    assert len(seen) == len(set(seen)) == len(data.output(1)) == 50
    dense.assert_close(data.output(1).train_y, data.output(1).train_x[:, 0])
    dense.assert_close(data.output(0).train_gradients, with_gradients(ring)(data.train_x)[1])


def test_failures_releases_corrections_and_withdrawals_reach_the_images():
    design = AdaptiveDesign(MEASURE, symmetries=CYCLE)
    x = design.ask(30)
    assert len(x) == 30 < len(design.pending)
    design.release(x[20:])
    y = ring(x[:20])
    y[-1] = torch.nan
    design.tell(x[:20], y)
    assert not len(design.pending)
    point, count = x[(x[:, :3] != 0).sum(1) == 1][:1], len(design)
    design.tell(point, [99.0])
    assert (design.data.train_y == 99).sum() == 3
    design.forget(point)
    assert len(design) == count - 3


@pytest.mark.parametrize(
    ("symmetries", "words"), [([[0, 1, 2]], "0 to 3"), ([1, 0, 2, 3], "0 to 3"), ([[3, 1, 2, 0]], "same measure")]
)
def test_bad_symmetries(symmetries, words):
    with pytest.raises(ValueError, match=words):
        AdaptiveDesign(MEASURE, symmetries=symmetries)
