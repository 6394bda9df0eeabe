"""The progress of what follows the slices: closing their files, and the report."""

import math
from contextlib import AbstractContextManager
from functools import partial
from typing import Self

from n2i.passes.progress import Progress, SilentProgress
from n2i.ticks import listening

TASK = "Finishing"
PASSES = 8.0  # after so many, it shows 63%
LEAST_STEP = 0.05  # of a pass, for a step that tells no more than that it was made


class Finishing(SilentProgress):
    """Shows many passes as one task. Their number depends on the method, so the share only nears 1."""

    def __init__(self, shown: Progress) -> None:
        self.shown, self.passes, self.last = shown, 0.0, 0.0

    def __enter__(self) -> Self:
        self.shown.advance(TASK, 0)
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if not error:
            self.shown.advance(TASK, 1)

    def advance(self, task: str, share: float) -> None:
        self.passes += share - self.last if share > self.last else LEAST_STEP
        self.last = share
        self.shown.advance(TASK, min(0.99, 1 - math.exp(-self.passes / PASSES)))

    def loops(self) -> AbstractContextManager[None]:
        """Those that are `ticking` in the block count too."""
        return listening(partial(self.advance, TASK))
