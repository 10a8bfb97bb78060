"""Checkpoints: damage, locks and the first release's files."""

import multiprocessing
import os
import shutil
import signal
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

from gpytorch_cuts import IncompleteGrid, IncompleteGridData
from gpytorch_cuts._sampling.checkpoint import Checkpoint

SAMPLE = Path(__file__).parents[1] / "data" / "version_1.checkpoint"
HEADER_SIZE, VERSION_BYTES = 61, range(25, 29)
ROWS, CHUNK = 40, 4
KINDS = {"one output": (None, 1), "three outputs": (None, 3), "coordinates": (2, 1)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint"


def table(key_width, outputs):
    keys = np.arange(ROWS) if key_width is None else np.arange(2.0 * ROWS).reshape(ROWS, 2) % 7 + np.c_[:ROWS]
    return keys, np.random.default_rng(0).integers(-2, 3, (ROWS, outputs)).astype(float)


def write(path, key_width, keys, values):
    with Checkpoint(path, b"ours", key_width) as saved:
        for start in range(0, len(keys), CHUNK):
            saved.charge(CHUNK)
            saved.append(keys[start : start + CHUNK], values[start : start + CHUNK])


def read(path, key_width):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with Checkpoint(path, b"ours", key_width) as saved:
            return saved, " ".join(str(warning.message) for warning in caught)


def kept(saved, keys, values):
    rows = [np.flatnonzero((keys.reshape(ROWS, -1) == key).all(1))[0] for key in saved.keys]
    assert np.array_equal(saved.values, values[rows])
    return rows


@pytest.mark.parametrize("kind", KINDS)
def test_a_flipped_bit_costs_one_record_and_says_so(kind, path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    key_width, outputs = KINDS[kind]
    keys, values = table(key_width, outputs)
    write(path, key_width, keys, values)
    whole = path.read_bytes()
    for place in set(range(400)) - set(VERSION_BYTES) | set(range(len(whole) - 60, len(whole))):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        saved, message = read(path, key_width)
        lost = ROWS - len(kept(saved, keys, values))
        assert lost <= CHUNK * (place >= HEADER_SIZE) and path.read_bytes() == damaged
        assert f"cost about {lost} of" in message if lost else not message


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("patch", [bytes(100), b"\xff" * 100, b"", bytes(range(103))], ids=len)
def test_a_run_goes_on_after_a_damaged_stretch_and_warns_once(kind, patch, path):
    key_width, outputs = KINDS[kind]
    keys, values = table(key_width, outputs)
    write(path, key_width, keys, values)
    damaged = path.read_bytes()[:300] + patch + path.read_bytes()[400:-3]
    path.write_bytes(damaged)
    saved, message = read(path, key_width)
    lost = np.setdiff1d(np.arange(ROWS), kept(saved, keys, values))
    assert len(lost) <= 4 * CHUNK and f"The other {ROWS - len(lost)} were read" in message
    with pytest.warns(RuntimeWarning, match="damaged"):
        write(path, key_width, keys[lost], values[lost])
    saved, message = read(path, key_width)
    assert sorted(kept(saved, keys, values)) == list(range(ROWS))
    assert not message and path.read_bytes().startswith(damaged)


@pytest.mark.parametrize("kind", KINDS)
def test_the_count_is_exact_over_many_records(kind, path):
    key_width, outputs = KINDS[kind]
    write(path, key_width, *table(key_width, outputs))
    path.write_bytes(path.read_bytes()[:200] + bytes(300) + path.read_bytes()[500:])
    saved, message = read(path, key_width)
    assert len(saved.keys) < ROWS - CHUNK and f"cost about {ROWS - len(saved.keys)} of" in message


def test_the_first_release_s_file_resumes_and_is_still_what_is_written(path, tmp_path):
    """The sample is permanent. In the run that wrote it, the point (1, 1, 0) failed."""
    grid, seen = IncompleteGrid([[-1.0, -0.5, 0.0, 0.5, 1.0]] * 3, cut_level=2), []

    def energy(x):
        return x[:, 0] + 2 * x[:, 1] * x[:, 2]

    shutil.copy(SAMPLE, path)
    data = IncompleteGridData.from_function(grid, lambda x: seen.extend(x.tolist()) or energy(x), checkpoint=path)
    assert torch.equal(data.y, energy(grid.points())) and seen == [[1, 1, 0]]
    with pytest.warns(RuntimeWarning, match="failed at 1 of"):
        IncompleteGridData.from_function(
            grid, lambda x: energy(x).where(x[:, 0] + x[:, 1] < 2, np.nan), checkpoint=tmp_path / "new", chunk_size=8
        )
    assert (tmp_path / "new").read_bytes() == SAMPLE.read_bytes()


def test_a_second_run_is_kept_out_until_the_first_ends(path):
    with Checkpoint(path, b"ours") as first:
        first.append(np.arange(2), np.ones((2, 1)))
        for _ in range(2):
            assert path.read_bytes()  # which would end a POSIX record lock
            with pytest.raises(RuntimeError, match="in use by another run"):
                Checkpoint(path, b"ours")
    with pytest.raises(ValueError, match="different design"):
        Checkpoint(path, b"another", 2, "design")
    assert len(read(path, None)[0].keys) == 2


def hold_with_a_worker(path, pipe):
    with Checkpoint(path, b"ours"), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pipe.send(pool.submit(os.getpid).result())
        time.sleep(60)


def test_a_killed_run_leaves_no_lock_even_if_its_workers_live_on(path):
    ours, theirs = multiprocessing.Pipe()
    run = multiprocessing.get_context("fork").Process(target=hold_with_a_worker, args=(path, theirs))
    run.start()
    assert ours.poll(60)
    worker = ours.recv()
    try:
        with pytest.raises(RuntimeError, match="in use"):
            Checkpoint(path, b"ours")
        run.kill()
        run.join()
        assert not len(read(path, None)[0].keys)
    finally:
        run.kill()
        os.kill(worker, signal.SIGKILL)
