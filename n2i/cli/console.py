"""A job's progress, as a bar on a terminal and as lines in a log file. It is never silent for long."""

import sys
import threading
from datetime import timedelta
from time import monotonic
from typing import Any, Self

from n2i.passes.progress import Progress

SILENCE = 4.0  # seconds, after which a log gets a line
REFRESH = 0.25  # seconds


class Console(Progress):
    """Use it in a `with` block. It shows signs of life from the first thing that it is told."""

    def __init__(self, silence: float | None = None) -> None:
        self.silence = silence or SILENCE
        self.task: str | None = None
        self.share = self.first_share = 0.0
        self.opened = self.started = self.printed = monotonic()
        self.due: float | None = None  # when the task should be done
        self.closed, self.lock = threading.Event(), threading.Lock()
        self.watcher = threading.Thread(target=self._bar if sys.stdout.isatty() else self._lines, daemon=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.closed.set()
        if self.watcher.ident:
            self.watcher.join()

    def say(self, text: str) -> None:
        with self.lock:
            print(text, flush=True)
            self.printed = monotonic()
        if not self.watcher.ident:
            self.watcher.start()

    def warn(self, text: str) -> None:
        self.say(f"Warning: {text}")

    def advance(self, task: str, share: float) -> None:
        now = monotonic()
        if task != self.task:
            self.first_share, self.started, self.due = share, now, None
        elif share > self.first_share:
            self.due = now + (now - self.started) * (1 - share) / (share - self.first_share)
        self.task, self.share = task if share < 1 else None, share

    def status(self) -> str:
        now, task, due = monotonic(), self.task, self.due
        lasts = (due or now) - self.started  # a long task gets decimals, so that it is seen to move
        text = f"{task}: {self.share:.{(lasts > 500) + (lasts > 5000)}%}" if task else "Working"
        left = f", {timedelta(seconds=round(due - now))} left" if task and due and due > now else ""
        return f"{text} after {timedelta(seconds=round(now - self.opened))}{left}"

    def _lines(self) -> None:
        while not self.closed.wait(REFRESH):
            if monotonic() - self.printed >= self.silence:
                try:
                    self.say(self.status())
                except BrokenPipeError:  # the job meets it too, when it next has something to say
                    return

    def _bar(self) -> None:
        from rich import progress

        columns: Any = progress.SpinnerColumn(), progress.BarColumn(), "{task.description}"
        with progress.Progress(*columns, transient=True, auto_refresh=False) as bar:
            line = bar.add_task("", total=1)
            while not self.closed.wait(REFRESH):
                bar.update(
                    line, description=self.status(), completed=self.share if self.task else 0, refresh=True
                )
