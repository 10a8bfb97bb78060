"""A saved model's answers, in arithmetic that is the same on every x86 processor.

The samples include nearly singular models, whose seventh digit depends on the instructions that MKL picks. That holds
for the release that wrote them too. MKL fixes its choice at its first call, so the answers need a process of their own.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

from gpytorch_cuts import CutsGP


def portable_process():
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, spawn, initializer=os.putenv, initargs=("MKL_CBWR", "COMPATIBLE"))


def answers_of(path, x):
    """The mean, the variance and the term of the first two modes."""
    model = CutsGP.load(path)
    mean, variance = model.predict(x, return_variance=True)
    return mean.numpy(), variance.numpy(), model.predict_term((0, 1), x).numpy()
