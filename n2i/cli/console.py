"""A job's progress, as a bar on a terminal and as lines in a log file."""

import sys
import time
from datetime import timedelta
from typing import Any, Self

from n2i.jobs.progress import Progress

LINE_SECONDS = 10  # at least, between the lines of a log


class Console(Progress):
    """Use it in a `with` block, so that an error does not leave the bar on the screen."""

    def __init__(self) -> None:
        self.task: str | None = None
        self.bar: Any = None
        self.first_share = self.started = self.printed = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._end()

    def say(self, text: str) -> None:
        print(text, flush=True)

    def warn(self, text: str) -> None:
        self.say(f"Warning: {text}")

    def advance(self, task: str, share: float) -> None:
        now = time.monotonic()
        if share >= 1 or task != self.task:
            self._end()
        if share >= 1:
            return
        if self.task is None:
            self.task, self.first_share, self.started, self.printed = task, share, now, now
            self.bar = _bar() if sys.stdout.isatty() else None
        text = f"{task}: {share:.0%}"
        if share > self.first_share:
            left = (now - self.started) * (1 - share) / (share - self.first_share)
            text += f", {timedelta(seconds=round(left))} left"
        if self.bar:
            self.bar.update(self.bar.task_ids[0], description=text, completed=share)
        elif now - self.printed >= LINE_SECONDS:
            self.printed = now
            self.say(text)

    def _end(self) -> None:
        if self.bar:
            self.bar.stop()
        self.task = self.bar = None


def _bar() -> Any:
    from rich import progress

    columns = progress.SpinnerColumn(), progress.BarColumn(), "{task.description}"
    bar = progress.Progress(*columns, transient=True, refresh_per_second=4)
    bar.add_task("", total=1)
    bar.start()
    return bar
