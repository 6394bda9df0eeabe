"""The docs' worked example, and ways to run a method."""

import re
import threading
from functools import partial
from pathlib import Path

import numpy as np

from n2i.passes import Engine, LazyScan
from n2i.passes.planning import Budget
from tests.volumes.volumes import Heard

SIRT = re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/extending.md").read_text(), re.S)[
    1
]
SMALL, AMPLE = Budget(1e6), Budget(4e9)


def sirt(iterations):
    exec(SIRT, names := {})
    return partial(names["sirt"], iterations=iterations)


def run(method, y, geometry, budget=AMPLE, slices=None, box=None, progress=None, **options):
    engine = Engine(budget, progress=progress or Heard(), **options)
    return engine.volume(method, LazyScan.of(y, geometry.stacked(len(y))), slices or range(len(y)), box)


class Counted:
    """An array that counts how often each ray is read, and by which threads."""

    def __init__(self, y):
        self.y, self.shape, self.reads, self.threads = y, y.shape, np.zeros(y.shape, int), set()

    def __len__(self):
        return len(self.y)

    def __getitem__(self, index):
        self.reads[index] += 1
        self.threads.add(threading.current_thread())
        return self.y[index].copy()
