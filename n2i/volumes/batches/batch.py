"""A batch: each member is reconstructed into a folder of its own, and a bad one fails alone."""

import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from n2i.cluster import array_task
from n2i.errors import InputError, Interrupted, explained
from n2i.folders import locked
from n2i.limits import GB
from n2i.passes.progress import Progress
from n2i.volumes import recipe
from n2i.volumes.batches.index import close_batch
from n2i.volumes.batches.members import differences
from n2i.volumes.batches.record import changing, enrol, kind_of, lead_of, turn
from n2i.volumes.extents import shared_windows
from n2i.volumes.options import Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.processes import Processes
from n2i.volumes.result import Reconstruction
from n2i.volumes.scan_job import ScanJob

Opener: TypeAlias = Callable[[Path, dict[str, Any], Destination, Processes], "ScanJob | ScanBatch"]
"""Reads a scan, with the keywords that a batch adds to the user's."""

INDEX_SECONDS, INDEX_SHARE = 30.0, 0.05  # between two index pages, at least; their share of the time, at most


class ScansFailed(InputError):
    """Some members of a batch failed. `result` has the others, and `failed` each cause by its name."""

    def __init__(self, result: Reconstruction, failed: dict[str, str]) -> None:
        causes = "".join(f"\n  {name}: {cause}" for name, cause in failed.items())
        super().__init__(
            f"{len(failed)} failed. The same command tries them again, and keeps the rest.{causes}"
        )
        self.result, self.failed = result, failed

    def __reduce__(self) -> tuple[Any, ...]:
        return ScansFailed, (self.result, self.failed)


class Member(NamedTuple):
    path: Path
    keywords: dict[str, Any]


class ScanBatch:
    """The first process calls `claim`, and then all call `run`.

    Args:
        given: The user's keywords.
    """

    def __init__(
        self,
        scans: Sequence[Path],
        given: dict[str, Any],
        opener: Opener,
        out: Destination,
        processes: Processes,
        progress: Progress,
    ) -> None:
        self.scans, self.given, self.opener = scans, given, opener
        self.out, self.processes, self.progress = out, processes, progress
        self.options, self.is_whole, self.is_apart = Options.of(recipe.replayed(given, scans[0])), True, False
        self.members: dict[str, Member] = {}  # of this task
        self.shared: dict[str, Any] = {}  # what an outer batch adds
        self.warned: set[object] = set()
        self.index_due = time.monotonic() + INDEX_SECONDS

    def claim(self) -> None:
        task, given = array_task(), recipe.replayed(self.given, self.scans[0])
        self.out.claim_for_batch(self.options.overwrite)
        with changing(self.out) as record:
            scans, replaced, self.is_apart = enrol(record, self.out, self.scans, given)
            members = {name: Member(path, {"overwrite": name in replaced}) for name, path in scans.items()}
            new = [name for name in scans if name in replaced or not self.out.member(name).read()]
            self._find_windows({name: members[name] for name in new}, record)
        self.members, self.is_whole = dict(task.share(list(members.items()))), task.tasks == 1

    def announce(self) -> None:
        share = "" if self.is_whole else f", of which this task of the job array takes {len(self.members)}"
        scans = f"{len(self.scans)} scans" if self.scans[1:] else "one scan"
        self.progress.say(f"A batch of {scans}{share}. Each gets a folder in {self.out.folder}.")

    def run(self) -> Reconstruction:
        """Processes train together. With nothing to train and enough members, each takes whole members."""
        processes = self.processes
        self.members = processes.from_first(self.members)
        names, trains = list(self.members), self.options.method == "learned" and not self.options.weights
        together = (
            len(names) if trains or len(names) <= processes.count else len(names) % processes.count or 1
        )
        for name in names[:together]:
            self._attempt(name, processes)
        for name in names[together:][processes.rank :: processes.count]:
            self._attempt(name, processes.alone())
        processes.wait()
        result: Any = processes.from_first(self._close() if processes.is_first else None)
        if failed := {name: cause for name, cause in result.settings["failed"].items() if name in names}:
            self.progress.say(result.summary)
            raise ScansFailed(result, failed)
        return result

    def _attempt(self, name: str, team: Processes) -> None:
        """A team can pass over a member that its first process refuses. Any later failure stops it."""
        out, job = self.out.member(name), None
        if self.processes.is_first and time.monotonic() > self.index_due:
            self._write_index()
        with ExitStack() as writing, ExitStack() as fitting:
            if team.is_first:
                with self._failing_alone(name):
                    writing.enter_context(locked(out.folder))
                    job = self._begin(name, out, team, fitting)
            if (shared := team.from_first(job.shared if job else None)) is None:
                return
            spared = Exception if team.count == 1 else ScansFailed
            with self._failing_alone(name if team.is_first else None, spared):
                job = job or self.opener(self.members[name].path, shared, out, team)
                if isinstance(job, ScanJob):
                    job.fit()
                fitting.close()
                job.run()

    def _begin(
        self, name: str, out: Destination, team: Processes, fitting: ExitStack
    ) -> "ScanJob | ScanBatch | None":
        """None if it is done."""
        path, keywords = member = self.members[name]
        with changing(self.out) as record:
            record.setdefault("failed", {}).pop(name, None)
        if not keywords["overwrite"] and self._is_done(name, out):
            return None
        self.progress.say(f"{name}:")
        job = self.opener(path, self._window(name, member) | keywords, out, team)
        if isinstance(job, ScanJob) and self.options.share_training and self.options.fits:
            job = self._claim_sharing(name, job, fitting)
        else:
            job.claim()
        out.update({"in_batch": not self.is_apart})
        self._introduce(name, job)
        return job

    def _claim_sharing(self, name: str, job: ScanJob, fitting: ExitStack) -> ScanJob:
        """A job that has to fit the method holds its kind's lock in `fitting`."""
        fitting.enter_context(turn(self.out, kind := self._kind(job)))
        if lead := lead_of(self.out, kind, job):
            job = job.sharing(recipe.fitted(lead))
            fitting.close()
        job.claim()
        with changing(self.out) as record:
            record["leads"][name] = kind
        return job

    def _is_done(self, name: str, out: Destination) -> bool:
        """Raises if it was done in another way, or from other data."""
        stored, path = out.read(), self.members[name].path
        if not stored.get("finished"):
            return False
        is_held = stored.get("in_batch") or self.is_apart  # one that was redone by itself may differ
        if changed := differences(stored, path, recipe.replayed(self.given, path) if is_held else None):
            raise InputError(
                f"{out.folder} holds a finished reconstruction that differs in {', '.join(changed)}. Leave "
                "this scan out, name another --out, or pass --overwrite."
            )
        if is_held:
            self.progress.say(f"{name} is done already.")
        else:
            self._warn(name, ["It is kept, though a command of its own made it, maybe with other flags."])
        return True

    def _kind(self, job: ScanJob) -> str:
        return kind_of(job)

    def _introduce(self, name: str, job: "ScanJob | ScanBatch") -> None:
        job.announce()
        if not isinstance(job, ScanJob):
            return
        self._warn(name, job.warnings)
        left = sum(not self.out.member(other).read().get("finished") for other in self.members)
        needed, free = left * job.disk_bytes(job.out.read()), shutil.disk_usage(self.out.folder).free
        if needed > free and "disk" not in self.warned:
            self.warned.add("disk")
            self.progress.warn(
                f"{left} scans like this one need {needed / GB:.3g} GB, and {self.out.folder} has "
                f"{free / GB:.3g} GB free. Make room, or the last ones will be refused."
            )

    def _warn(self, name: str, texts: Sequence[str]) -> None:
        for text in texts:
            if (name, text) not in self.warned:
                self.warned.add((name, text))
                self.progress.warn(f"{name}: {text}")

    def _window(self, name: str, member: Member) -> dict[str, Any]:
        """As a keyword. A scan that was still being written when the batch began has none yet."""
        if not self.options.finds_window or "window" in member.keywords:
            return {}
        with changing(self.out) as record:
            self._find_windows({name: member}, record)
        return {"window": record["windows"].get(name)}

    def _find_windows(self, members: dict[str, Member], record: dict[str, Any]) -> None:
        own, new = {}, [name for name in members if name not in record["windows"]]
        if not (new and self.options.finds_window):
            return
        if new[1:]:
            self.progress.say("Looking at each scan, for a window that holds them all.")
        for name in new:
            with suppress(Exception):  # it fails again in its turn, and is reported then
                job: Any = self.opener(*members[name], self.out.member(name), self.processes)
                own[name] = job.survey()["window"]
        earlier = list(record["windows"].values())
        record["windows"] |= shared_windows(own, self.options.dtype, self.progress, earlier)

    def _write_index(self) -> None:
        start = time.monotonic()
        with turn(self.out):
            close_batch(self.out, self.options.report, self.progress)
        self.index_due = start + max(INDEX_SECONDS, (time.monotonic() - start) / INDEX_SHARE)

    def _close(self) -> Reconstruction:
        self._write_index()
        if self.is_whole:
            self.out.tidy()
        result = Reconstruction.of(self.out)
        for name in filter(result.members.__contains__, self.members):
            self._warn(name, result.members[name].warnings)
        return result

    @contextmanager
    def _failing_alone(self, name: str | None, kind: type[Exception] = Exception) -> Iterator[None]:
        try:
            yield
        except (Interrupted, BrokenPipeError):
            raise
        except kind as error:
            cause = explained(error) if isinstance(error, OSError) else str(error)
            cause = cause if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {cause}"
            if name:
                self.progress.say(f"{name} failed: {cause}")
                with changing(self.out) as record:
                    record.setdefault("failed", {})[name] = cause
