"""The progress of work whose length is not known before: choosing a method's settings, and the report."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from time import monotonic
from typing import Self

from n2i.passes.progress import QUIET, Progress, SilentProgress
from n2i.ticks import listening

FINISHING = "Finishing"
PASSES = 6.0  # after so many, it shows a half
LEAST_STEP = 0.1  # of a pass, for a step that tells no more than that it was made


class OpenEnded(SilentProgress):
    """Shows many passes as one task. Their number depends on the method, so the share only nears 1."""

    def __init__(self, shown: Progress, task: str) -> None:
        self.shown, self.task, self.passes, self.last, self.moved = shown, task, 0.0, 0.0, monotonic()

    def __enter__(self) -> Self:
        self.shown.advance(self.task, 0)
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if not error:
            self.shown.advance(self.task, 1)

    def advance(self, task: str, share: float) -> None:
        step, self.last = max(0.0, share - self.last), share
        if (now := monotonic()) - self.moved > QUIET:
            step, self.moved = max(step, LEAST_STEP), now
        self.passes += step
        self.shown.advance(self.task, min(0.99, self.passes / (self.passes + PASSES)))

    def loops(self) -> AbstractContextManager[None]:
        """Those that are `ticking` in the block count too."""
        return listening(partial(self.advance, self.task))


@contextmanager
def choosing(progress: Progress) -> Iterator[None]:
    with OpenEnded(progress, "Choosing") as task, task.loops():
        yield
