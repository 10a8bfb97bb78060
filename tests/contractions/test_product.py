"""The kernel product and its gradients, on both back ends, against the kernel's definition."""

import functools
import itertools
import os
import subprocess
import sys
import tracemalloc

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts import _threads as threads
from gpytorch_cuts._contractions import batched, compiled
from gpytorch_cuts._contractions.compiled import driver, loops
from gpytorch_cuts._contractions.product import (
    increment_gradient,
    increment_matrices,
    increment_product,
    kernel_gradient,
    kernel_product,
    select_backend,
    subset_sums,
    superset_sums,
)
from gpytorch_cuts._grid.family import CutFamily
from gpytorch_cuts._grid.layout import Layout

from ..cases import GRIDS, every_grid, grids

both_backends = pytest.mark.parametrize("backend", ["torch", "compiled"], indirect=True)


@pytest.fixture
def backend(request, monkeypatch):
    """A back end's name, with the other one made to fail."""
    for name in ("product", "gradient", "subset_sums", "superset_sums"):
        monkeypatch.delattr(compiled if request.param == "torch" else batched, name)
    return request.param


@pytest.fixture(autouse=True)
def set_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def force_threads(set_threads, monkeypatch):
    """Like set_threads, but small grids take them too."""
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(driver, "_NUMBERS_PER_WAKING", 1)
    monkeypatch.setattr(driver, "_SCRATCH_SHARE", 1e9)
    return set_threads


def even_layout(num_modes, level, nodes):
    return Layout(CutFamily.up_to(num_modes, level), (nodes - 1,) * num_modes)


def random(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def parameters(layout):
    """Matrices that are neither symmetric nor definite, and variances of which some are zero."""
    used = torch.arange(layout.width) <= torch.tensor(layout.sizes)[:, None]
    base = random(layout.num_modes, layout.width, layout.width, seed=1) * used[:, None] * used[..., None]
    variances = random(len(layout.family), seed=2).abs()
    variances[3::4] = 0
    return base.requires_grad_(), variances.requires_grad_()


def slots_of(layout):
    """N x D: every point's slots, listed without the layout's own index tables."""
    points = []
    for cut in layout.family:
        choices = [range(1, size + 1) if mode in cut else [0] for mode, size in enumerate(layout.sizes)]
        points += itertools.product(*choices)
    return torch.tensor(points)


def dense_kernel(layout, base, variances, rows=None, columns=None, increments=False):
    """K from its definition, or M, whose terms are zero outside their little grids."""
    if rows is None:
        rows = columns = slots_of(layout)
    factors = [base[mode][rows[:, mode]][:, columns[:, mode]] for mode in range(layout.num_modes)]
    total, terms = 0 * factors[0], {}
    for cut, variance in zip(layout.family, variances, strict=True):
        term = terms[cut] = terms[cut[:-1]] * factors[cut[-1]] if cut else torch.ones_like(total)
        if increments:
            others = [mode for mode in range(layout.num_modes) if mode not in cut]
            term = term * ((rows[:, others] == 0).all(1)[:, None] & (columns[:, others] == 0).all(1))
        total = total + variance * term
    return total


def assert_matches(actual, expected, tolerance=1e-12):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * max(1.0, expected.abs().max().item()))


@functools.lru_cache(maxsize=64)
def reference(layout, increments, counts):
    """For each number of columns: two blocks of vectors, the dense product and its gradients."""
    base, variances = parameters(layout)
    dense, cases = dense_kernel(layout, base, variances, increments=increments), []
    for count in counts:
        left, right = random(layout.num_points, count, seed=3), random(layout.num_points, count, seed=4)
        gradients = torch.autograd.grad(dense, (base, variances), left @ right.T, retain_graph=True)
        cases.append((left, right, dense.detach() @ right, *gradients))
    return cases


def check(layout, backend, counts):
    inputs = layout, *parameters(layout)
    for increments in (False, True):
        product, gradient = (increment_product, increment_gradient) if increments else (kernel_product, kernel_gradient)
        for left, right, *expected in reference(layout, increments, tuple(counts)):
            found = product(*inputs, right, backend=backend), *gradient(*inputs, left, right, backend=backend)
            for actual, wanted in zip(found, expected, strict=True):
                assert_matches(actual, wanted)


@every_grid
@both_backends
def test_products_and_gradients(grid, backend):
    check(grid.layout, backend, (1, 3, 8, 11, 19))


@given(grids(max_level=4), st.integers(1, 20), st.sampled_from(["torch", "compiled"]))
def test_any_grid(grid, count, backend):
    check(grid.layout, backend, [count])


@both_backends
@pytest.mark.parametrize(
    "layout",
    [
        even_layout(3, 0, 4),
        even_layout(7, 5, 2),
        even_layout(13, 2, 3),
        even_layout(3, 3, 7),
        Layout(CutFamily.up_to(3, 2), (19, 10, 5)),
        Layout(CutFamily.up_to(2, 1), (70, 1)),
    ],
    ids=["reference only", "two nodes", "many cuts", "many fibres", "several tiles", "wide"],
)
def test_extreme_shapes(layout, backend):
    check(layout, backend, (1, 2, 16))


@every_grid
@both_backends
def test_factors_of_the_product(grid, backend):
    layout, slots = grid.layout, slots_of(grid.layout)
    lower = ((slots[:, None] == slots) | (slots == 0)).all(2).double()
    for count in (2, 13):
        vectors = random(layout.num_points, count)
        assert_matches(subset_sums(layout, vectors, backend=backend), lower @ vectors)
        assert_matches(superset_sums(layout, vectors, backend=backend), lower.T @ vectors)
    base, variances = parameters(layout)
    middle = dense_kernel(layout, increment_matrices(base), variances, increments=True)
    assert_matches(lower @ middle @ lower.T, dense_kernel(layout, base, variances))


def test_torch_in_chunks(monkeypatch):
    monkeypatch.setattr(batched, "_CHUNK", 100)
    check(GRIDS["asymmetric"].layout, "torch", (1, 3))


@pytest.mark.parametrize("name", ["level 4", "ragged", "own cuts", "one mode"])
@pytest.mark.parametrize("count", [2, 3, 7])
def test_threads(name, count, force_threads):
    layout = GRIDS[name].layout
    check(layout, "compiled", (1, 19))
    force_threads(count)
    assert compiled.threads_used(layout, 19) == count
    check(layout, "compiled", (1, 19))


@pytest.mark.parametrize("count", [1, 16])
def test_full_buffers_are_collected_and_the_sweep_resumes(count, force_threads, monkeypatch):
    layout = even_layout(12, 3, 2)
    check(layout, "compiled", [count])
    force_threads(7)
    sweep, stopped_early = loops.sweep, []

    def spy(*arguments):
        reached = sweep(*arguments)
        stopped_early.append(reached < arguments[-1])
        return reached

    monkeypatch.setattr(loops, "sweep", spy)
    check(layout, "compiled", [count])
    assert any(stopped_early)


@pytest.mark.parametrize("count", [1, 2, 36])
def test_a_large_grid_is_right_repeatable_and_lean(count, set_threads):
    layout = even_layout(19, 4, 5)
    base, variances = parameters(layout)
    vectors = random(layout.num_points, 1)
    expected = kernel_product(layout, base, variances, vectors, backend="torch")
    set_threads(count)
    assert min(count, 4) <= compiled.threads_used(layout, 1) <= count
    first = kernel_product(layout, base, variances, vectors)
    tracemalloc.start()
    second = kernel_product(layout, base, variances, vectors)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert vectors.nbytes < peak < 1.5 * vectors.nbytes
    assert_matches(first, expected)
    assert torch.equal(first, second)
    gradients = [kernel_gradient(layout, base, variances, vectors, vectors) for _ in range(2)]
    assert all(map(torch.equal, *gradients))
    assert_matches(gradients[0][1] @ variances, (vectors * expected).sum(), 1e-10)


@both_backends
@pytest.mark.parametrize("count", [1, 3, 13])
def test_any_strides_and_inputs_left_alone(count, backend):
    layout = GRIDS["own cuts"].layout
    base, variances = (values.detach() for values in parameters(layout))
    base, variances = base.mT, variances[1:2].expand(len(variances))
    dense, size = dense_kernel(layout, base, variances), layout.num_points
    pool = random(2 * size + 1, 2 * size)
    inputs = pool, base, variances
    originals = [values.clone() for values in inputs]
    views = (
        pool[:count, :size].T,
        pool[1::2, 1 : 2 * count : 2],
        pool[:size, 2 : 2 + count],
        pool[0, 0],
        pool[0, :count],
    )
    for view in views:
        vectors = view.expand(size, count)
        assert_matches(kernel_product(layout, base, variances, vectors, backend=backend), dense @ vectors)
        by_variance = kernel_gradient(layout, base, variances, views[0], vectors, backend=backend)[1]
        assert_matches(by_variance @ variances, (views[0] * (dense @ vectors)).sum())
    assert all(map(torch.equal, inputs, originals))


@both_backends
@pytest.mark.parametrize("count", [3, 13])
def test_a_bad_column_does_not_spoil_the_others(count, backend):
    layout = GRIDS["ragged"].layout
    base, variances = parameters(layout)
    vectors = random(layout.num_points, count)
    vectors[:, 0] = torch.nan
    found = kernel_product(layout, base, variances, vectors, backend=backend)
    assert_matches(found[:, 1:], dense_kernel(layout, base, variances) @ vectors[:, 1:])


@both_backends
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float16, 2e-2), (torch.bfloat16, 0.1)])
def test_other_dtypes(dtype, tolerance, backend):
    layout = GRIDS["level 2"].layout
    base, variances = parameters(layout)
    vectors = random(layout.num_points, 2)
    expected = dense_kernel(layout, base, variances) @ vectors
    gradients = torch.autograd.grad(expected, (base, variances), vectors)
    inputs = layout, base.to(dtype), variances.to(dtype), vectors.to(dtype)
    results = kernel_product(*inputs, backend=backend), *kernel_gradient(*inputs, inputs[-1], backend=backend)
    for found, wanted in zip(results, (expected, *gradients), strict=True):
        assert found.dtype == dtype
        assert_matches(found.double(), wanted, tolerance)


@both_backends
def test_no_columns(backend):
    layout = GRIDS["level 2"].layout
    nothing = random(layout.num_points, 0)
    assert kernel_product(layout, *parameters(layout), nothing, backend=backend).shape == nothing.shape
    assert not kernel_gradient(layout, *parameters(layout), nothing, nothing, backend=backend)[0].any()


@pytest.mark.parametrize(
    ("layout", "count", "device", "expected"),
    [
        (even_layout(24, 3, 7), 1, "cpu", "compiled"),
        (even_layout(24, 3, 7), 1, "meta", "torch"),
        (even_layout(4, 2, 5), 1, "cpu", "torch"),
        (even_layout(4, 2, 5), 500, "cpu", "compiled"),
        (even_layout(3, 3, 40), 1, "cpu", "torch"),
        (even_layout(6, 2, 100), 1, "cpu", "torch"),
    ],
)
def test_automatic_choice(layout, count, device, expected):
    assert select_backend(layout, torch.empty(layout.num_points, count, device=device)) == expected


def test_one_compilation_serves_every_shape():
    for name in ("level 1", "ragged"):
        check(GRIDS[name].layout, "compiled", (1, 16))
    for loop in (loops.sweep, loops.gradient_sweep, loops.collect):
        assert len(loop.signatures) == 1


def run_python(code, **environment):
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    subprocess.run([sys.executable, "-c", code], check=True, cwd=root, env=os.environ | environment)


def test_another_process_loads_the_compiled_loops():
    check(GRIDS["one mode"].layout, "compiled", [1])
    run_python(
        "from tests.contractions.test_product import *; check(GRIDS['ragged'].layout, 'compiled', [1]);"
        "assert loops.sweep.stats.cache_hits and loops.gradient_sweep.stats.cache_hits"
    )


def test_processors_without_avx512():
    run_python(
        "from tests.contractions.test_product import *; assert driver.LANES == 4;"
        "check(GRIDS['ragged'].layout, 'compiled', (1, 3, 4, 5, 11))",
        NUMBA_CPU_NAME="generic",
    )


def test_wrong_arguments():
    layout = GRIDS["level 2"].layout
    base, variances = parameters(layout)
    vectors = random(layout.num_points, 2)
    for message, inputs in [
        ("one row per grid point", (base, variances, vectors[1:])),
        ("one row per grid point", (base, variances, vectors[:, 0])),
        ("floating-point", (base, variances, vectors.long())),
        ("matrices of shape", (base[1:], variances, vectors)),
        ("variances of shape", (base, variances[1:], vectors)),
        ("on the CPU", (base, variances, vectors.to("meta"))),
    ]:
        with pytest.raises(ValueError, match=message):
            kernel_product(layout, *inputs, backend="compiled")
    with pytest.raises(ValueError, match="one shape"):
        kernel_gradient(layout, base, variances, vectors, vectors[:, :1])
    with pytest.raises(ValueError, match="backend must be"):
        kernel_product(layout, base, variances, vectors, backend="numba")
