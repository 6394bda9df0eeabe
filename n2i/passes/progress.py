"""What a job tells of how it is going."""

import warnings
from time import monotonic

from n2i.ticks import listener

PREPARING, ITERATING = "Preparing", "Iterating"
QUIET = 1.0  # seconds, within which a pass need not tell how far it is


class Progress:
    """Raises a job's warnings as Python's, and is otherwise silent. Override what you want to hear."""

    def say(self, text: str) -> None:
        """A sentence on what begins, or on what was found."""

    def warn(self, text: str) -> None:
        """What may make the result wrong."""
        warnings.warn(text, stacklevel=2)

    def advance(self, task: str, share: float) -> None:
        """That `share` of the task is done. It starts with 0 and ends with 1."""


class SilentProgress(Progress):
    """For what would only repeat a warning, such as all processes but the first."""

    def warn(self, text: str) -> None:
        pass


class Ticks(Progress):
    """Of an engine that works within a loop that is `ticking`."""

    def __init__(self) -> None:
        self.tick = listener()

    def advance(self, task: str, share: float) -> None:
        self.tick(share if task == ITERATING else 0)


class Pace:
    """A method says only when an iteration is done. Within one, its share is foreseen from the last."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.told, self.is_preparing = progress, monotonic(), False
        self.share = self.shown = self.gain = self.seconds = 0.0
        self.since: float | None = None  # when the last iteration ended

    def reached(self, share: float) -> None:
        self.told = now = monotonic()
        if self.since is not None and share > self.share:
            self.gain, self.seconds = share - self.share, now - self.since
        self.share, self.since, self.shown = share, now, max(self.shown, share)
        self.progress.advance(ITERATING, self.shown)
        if share >= 1:
            self.share = self.shown = self.gain = 0.0

    def tick(self, share: float) -> None:
        """That share of one pass is done. Until an iteration has been timed, each is shown by itself."""
        now = monotonic()
        if now - self.told < QUIET and not (self.is_preparing and share >= 1):
            return
        self.told, self.is_preparing = now, not self.gain and share < 1
        if not self.gain or self.since is None:
            return self.progress.advance(PREPARING, share)
        late = (now - self.since) / max(self.seconds, QUIET)
        foreseen = self.share + min(self.gain, 0.99 - self.share) * late / (1 + late**4) ** 0.25
        self.shown = max(self.shown, foreseen)
        self.progress.advance(ITERATING, self.shown)
