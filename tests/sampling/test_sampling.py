"""from_function: chunks, failures, executors and checkpoints."""

import multiprocessing
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

from gpytorch_cuts._data.data import IncompleteGridData
from gpytorch_cuts._grid.grid import IncompleteGrid
from gpytorch_cuts._sampling import sampling

from ..cases import FIVE, GRIDS

GRID = GRIDS["level 2"]
X = GRID.points()
sample = partial(IncompleteGridData.from_function, GRID, chunk_size=16, progress=False)


def energy(x):
    return x[:, 0] + 2 * x[:, 1] * x[:, 4]


def dies_late(x):
    if x[:, 3:].all(1).any():
        os._exit(1)
    return energy(x)


class Counted:
    """The energy, counting its points, until an interrupt after `limit` of them."""

    def __init__(self, limit=np.inf):
        self.count, self.limit = 0, limit

    def __call__(self, x):
        if self.count >= self.limit:
            raise KeyboardInterrupt
        self.count += len(x)
        return energy(x)


class Inline(Executor):
    _max_workers = 1

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.fixture(params=["in turn", "threads"])
def executor(request):
    with ThreadPoolExecutor(2) as pool:
        yield pool if request.param == "threads" else None


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs" / "energies.checkpoint"


def test_f_gets_float64_tensors_in_chunks(capsys):
    seen = []
    data = sample(lambda x: seen.append(x) or energy(x), progress=True)
    assert torch.equal(torch.cat(seen), X) and {len(x) for x in seen} == {16, len(X) % 16}
    assert torch.equal(data.y, energy(X))
    assert "181/181" in capsys.readouterr().err


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum(x, axis=1),
        lambda x: x.astype(float).sum(1),
        lambda x: x[:, ::-1].sum(1),
        lambda x: [row.sum() for row in x],
        lambda x: x.requires_grad_().sum(1, keepdim=True),
        lambda x: x.mul_(2).sum(1) / 2,
    ],
)
def test_numpy_and_torch_styles(f, executor):
    torch.testing.assert_close(sample(f, executor=executor).y, X.sum(1))


@pytest.mark.parametrize("style", [lambda x: x.clone(), lambda x: x.copy()], ids=["torch", "numpy"])
def test_only_the_failing_points_go_missing(style, executor):
    def fragile(x):
        if ((style(x)[:, 0] == 1) & (x[:, 2] < 0)).any():
            raise ArithmeticError("SCF did not converge")
        return np.where(x[:, 1] == 1, np.inf, np.where(x[:, 1] == -1, np.nan, energy(x)))

    failed = ((X[:, 0] == 1) & (X[:, 2] < 0)) | (X[:, 1].abs() == 1)
    with pytest.warns(RuntimeWarning, match=f"{failed.sum()} of 181.*ArithmeticError: SCF") as caught:
        data = sample(fragile, executor=executor)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert torch.equal(data.y.isnan(), failed) and torch.equal(data.train_y, energy(X)[~failed])


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (lambda x: x.T, ValueError, r"shape \(5, 16\)"),
        (lambda x: x[:, : len(x) // 4], ValueError, "but earlier results"),
        (lambda x: x.sum(), ValueError, "single point"),
        (lambda x: float(x[0]) + float(x[1]), RuntimeError, "single point"),
        (lambda x: None, ValueError, "None"),
        (lambda x: ["a"] * len(x), ValueError, "real numbers"),
        (lambda x: 1 / 0, RuntimeError, "all 181 points.*ZeroDivisionError"),
        (lambda x: x[:, 0] * np.nan, RuntimeError, "all 181 points.*NaN"),
    ],
)
def test_a_broken_function_is_an_error(f, error, message, executor):
    with pytest.raises(error, match=message):
        sample(f, executor=executor)


def test_a_function_that_always_raises_is_not_tried_everywhere():
    with pytest.raises(RuntimeError, match=r"all 4,\d{3} points"):
        IncompleteGridData.from_function(IncompleteGrid([FIVE] * 12), lambda x: 1 / 0, progress=False)


@pytest.mark.parametrize("options", [{"chunk_size": 0}, {"executor": 4}, {"executor": ThreadPoolExecutor}])
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        sample(energy, **options)


def test_an_executor_that_was_shut_down_is_an_error():
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.raises(RuntimeError, match="executor failed.*start a new one"):
        sample(energy, executor=pool)


def test_a_process_pool_and_its_failures(path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert torch.equal(sample(energy, executor=pool).y, energy(X))
        with pytest.raises(RuntimeError, match="not a lambda"):
            sample(lambda x: x[:, 0], executor=pool)
        with pytest.raises(RuntimeError, match="worker died"):
            sample(dies_late, executor=pool, checkpoint=path)
    rest = Counted()
    assert torch.equal(sample(rest, checkpoint=path).y, energy(X)) and rest.count == len(X) - 160


@pytest.mark.parametrize("executor", [None, Inline()], ids=["in turn", "executor"])
def test_an_interrupted_run_resumes_with_another_chunk_size(executor, path):
    with pytest.raises(KeyboardInterrupt):
        sample(Counted(limit=112), checkpoint=path, executor=executor)
    rest = Counted()
    assert torch.equal(sample(rest, checkpoint=str(path), chunk_size=7).y, energy(X))
    assert rest.count == len(X) - 112
    assert torch.equal(sample(Counted(limit=0), checkpoint=path).y, energy(X))


def test_failed_points_are_tried_again_on_resuming(path):
    with pytest.warns(RuntimeWarning):
        failed = sample(lambda x: energy(x).where(x[:, 0] != 1, torch.nan), checkpoint=path).num_missing
    rest = Counted()
    assert torch.equal(sample(rest, checkpoint=path).y, energy(X)) and rest.count == failed


@pytest.mark.filterwarnings("ignore:.*is damaged")
@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        (lambda content: content[:-1], 5),
        (lambda content: content[:-86], 5),
        (lambda content: content[:-20] + bytes(100), 5),
        (lambda content: content[:100] + b"?" + content[101:], 16),
        (lambda content: content[:40], 181),
        (lambda content: b"", 181),
    ],
)
def test_a_torn_checkpoint_loses_only_the_torn_chunk(damage, lost, path):
    sample(energy, checkpoint=path)
    path.write_bytes(damage(path.read_bytes()))
    rest = Counted()
    assert torch.equal(sample(rest, checkpoint=path).y, energy(X)) and rest.count == lost
    assert torch.equal(sample(Counted(limit=0), checkpoint=path).y, energy(X))


@pytest.mark.parametrize(
    ("change", "grid", "message"),
    [
        (lambda content: content, IncompleteGrid([FIVE] * 5, reference=0.4, cut_level=2), "different grid"),
        (lambda content: content, IncompleteGrid([FIVE] * 5, cut_level=1), "different grid"),
        (lambda content: b"a day's results\n", GRID, "not a from_function checkpoint"),
        (lambda content: content.replace(b"\n\x01", b"\n\x03", 1), GRID, "format 3"),
    ],
)
def test_another_file_is_refused_and_left_alone(change, grid, message, path):
    sample(energy, checkpoint=path)
    content = change(path.read_bytes())
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        IncompleteGridData.from_function(grid, energy, checkpoint=path)
    assert path.read_bytes() == content


def test_a_slow_batch_that_fails_is_retried_only_once(monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._sampling.engine._SLOW_SECONDS", -1.0)
    sizes = []

    def fails_at_the_reference(x):
        sizes.append(len(x))
        if not x.any(1).all():
            raise ArithmeticError
        return energy(x)

    with pytest.warns(RuntimeWarning, match="row 0 of"):
        assert torch.equal(sample(fails_at_the_reference).train_y, energy(X)[1:])
    assert sum(sizes) == len(X) + 16


def test_several_outputs_fail_together_and_resume(executor, path):
    def dipole(x):
        return x[:, :3].where(x[:, :3] != 1, np.nan) if x[:, 1].any() else x[:, :3]

    with pytest.warns(RuntimeWarning, match="f failed at"):
        values = sampling.sample(GRID, dipole, 16, executor, path, False, has_gradients=False)[0]
    failed = np.isnan(values).any(1)
    assert failed.any() and np.isnan(values[failed]).all() and np.array_equal(values[~failed], X[~failed, :3])
    with pytest.raises(ValueError, match="in the checkpoint, have 3 per point"):
        sample(energy, checkpoint=path)
    seen = []
    values = sampling.sample(
        GRID, lambda x: seen.extend(x) or x[:, :3], 16, executor, path, False, has_gradients=False
    )[0]
    assert np.array_equal(values, X[:, :3]) and len(seen) == failed.sum()


def test_a_resumed_run_may_fail_at_all_that_is_left(path):
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="f failed at 17 of 181"):
            sample(lambda x: energy(x).where(x[:, 0] != 1, torch.nan), checkpoint=path)


def test_general_grids_with_the_same_cuts_have_different_checkpoints(path):
    nodes, lines = [[0.0, 1.0, -1.0]] * 2, [[0, 0], [1, 0], [2, 0], [0, 1], [0, 2], [1, 1]]
    wide, tall = (IncompleteGrid.from_indices(nodes, [*lines, last]) for last in ([2, 1], [1, 2]))
    for f in (lambda x: x.sum(1), Counted(limit=0)):
        data = IncompleteGridData.from_function(wide, f, checkpoint=path, progress=False)
        assert torch.equal(data.y, wide.points().sum(1))
    with pytest.raises(ValueError, match="different grid"):
        IncompleteGridData.from_function(tall, energy, checkpoint=path)
