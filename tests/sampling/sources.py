"""A source of points that grows as results arrive, and a function that counts its rows across processes."""

import heapq
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np


class Tree:
    """The whole numbers, where the result at n makes two more of them available."""

    def __init__(self, roots=1, known=()):
        self.roots, self.values = roots, dict(known)
        available = {*range(roots), *(child for number in self.values for child in self.children(number))}
        self.ready = sorted(available - self.values.keys())

    def children(self, number):
        return 2 * number + self.roots, 2 * number + self.roots + 1

    def take(self, count):
        return np.array([heapq.heappop(self.ready) for _ in range(min(count, len(self.ready)))], float)[:, None]

    def grow(self, evaluation):
        for points, values in evaluation.results(self.take):
            for number, value in zip(points[:, 0], values[:, 0], strict=True):
                assert number not in self.values
                self.values[number] = value
                for child in self.children(number):
                    heapq.heappush(self.ready, child)
        return evaluation


@dataclass
class Logged:
    """The square of the first coordinate."""

    log: Path
    fails_at: float = np.nan
    dies_once_at: float = np.nan

    def __call__(self, x):
        numbers = np.asarray(x)[:, 0]
        dies = self.dies_once_at in numbers and self.dies_once_at not in self.rows()
        with self.log.open("a") as log:
            log.write("".join(f"{number}\n" for number in numbers))
        if dies:
            os.kill(os.getpid(), signal.SIGKILL)
        if self.rows().count(self.dies_once_at) == 1:
            # The lost call may wait for a new worker to import torch. Instant calls would spend the budget meanwhile.
            time.sleep(len(numbers))
        return np.where(numbers == self.fails_at, np.nan, numbers**2)

    def rows(self):
        return [float(line) for line in self.log.read_text().split()] if self.log.exists() else []
