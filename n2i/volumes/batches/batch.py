"""A batch: each member is reconstructed into a folder of its own, and a bad one fails alone.

Its workers, which may be the tasks of a job array, agree through the batch's settings.yaml. The first scan of
each kind is noted among its `leads`, and the method is fitted to that. The others take its weights or its α.
"""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from n2i.cluster import array_task
from n2i.errors import InputError, Interrupted, explained
from n2i.fingerprints import digest, fingerprint
from n2i.folders import locked
from n2i.limits import GB
from n2i.passes.progress import Progress
from n2i.scans.formats import read_raw
from n2i.scans.settings import ScanSettings
from n2i.volumes import recipe
from n2i.volumes.batches.index import close_batch
from n2i.volumes.batches.members import named
from n2i.volumes.batches.workers import OneProcess, changing, turn
from n2i.volumes.extents import shared_windows
from n2i.volumes.options import Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.options import AUTO
from n2i.volumes.processes import Processes
from n2i.volumes.result import Reconstruction
from n2i.volumes.scan_job import ScanJob

Opener: TypeAlias = Callable[[Path, dict[str, Any], Destination, Processes], "ScanJob | ScanBatch"]
"""Reads a scan, with the keywords that a batch adds to the user's."""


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
        self.options, self.is_whole = Options.of(recipe.replayed(given, scans[0])), True
        self.members: dict[str, Member] = {}  # of this task
        self.shared: dict[str, Any] = {}  # what an outer batch adds
        self.warned: set[object] = set()

    def claim(self) -> None:
        options, task = self.options, array_task()
        run = os.environ.get("SLURM_ARRAY_JOB_ID") if task.tasks > 1 else None
        self.out.claim_for_batch(options.overwrite)
        with changing(self.out) as record:
            scans = named(self.scans, record.get("members", {}))
            if options.overwrite and not (run and run == record.get("array_job")):
                record.update(leads={}, windows={})
            elif not any(member.read() for member in self.out.members().values()):
                record.update(windows={})
            places = record.get("members", {}) | {name: str(path.resolve()) for name, path in scans.items()}
            record.update(scan=list(places.values()), members=places, finished=False, array_job=run)
            is_open = options.dtype != "float32" and options.window in (None, AUTO)
            windows = self._windows(scans, record.setdefault("windows", {})) if is_open else {}
        members = [
            (name, Member(path, {"window": windows[name]} if name in windows else {}))
            for name, path in scans.items()
        ]
        self.members, self.is_whole = dict(task.share(members)), task.tasks == 1

    def announce(self) -> None:
        share = "" if self.is_whole else f", of which this task of the job array takes {len(self.members)}"
        self.progress.say(
            f"A batch of {len(self.scans)} scans{share}. Each gets a folder in {self.out.folder}."
        )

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
            self._attempt(name, OneProcess(processes))
        processes.wait()
        result: Any = processes.from_first(self._close() if processes.is_first else None)
        if failed := {name: cause for name, cause in result.settings["failed"].items() if name in names}:
            self.progress.say(result.summary)
            raise ScansFailed(result, failed)
        return result

    def _attempt(self, name: str, team: Processes) -> None:
        """A team can pass over a member that its first process refuses. Any later failure stops it."""
        out, job = Destination(self.out.folder / name), None
        with ExitStack() as writing, ExitStack() as fitting:
            if team.is_first:
                with self._failing_alone(name):
                    writing.enter_context(locked(out.folder))
                    job = self._begin(name, out, team, fitting)
            if (shared := team.from_first(job.shared if job else None)) is None:
                return
            with self._failing_alone(
                name if team.is_first else None, Exception if team.count == 1 else ScansFailed
            ):
                path, keywords = self.members[name]
                job = job or self.opener(path, keywords | shared, out, team)
                if isinstance(job, ScanJob):
                    job.fit()
                fitting.close()
                job.run()

    def _begin(
        self, name: str, out: Destination, team: Processes, fitting: ExitStack
    ) -> "ScanJob | ScanBatch | None":
        """None if it is done. A member that has to fit the method holds its kind's lock in `fitting`."""
        with changing(self.out) as record:
            record.setdefault("failed", {}).pop(name, None)
        if self._is_done(name, out):
            return None
        self.progress.say(f"{name}:")
        path, keywords = self.members[name]
        job = self.opener(path, keywords, out, team)
        if isinstance(job, ScanJob) and self.options.share_training:
            fitting.enter_context(turn(self.out, kind := self._kind(job)))
            with changing(self.out) as record:
                leads = record.setdefault("leads", {})
                others = [Destination(self.out.folder / lead) for lead in leads if leads[lead] == kind]
                lead = next((other for other in others if other.read().keys() & {"fitted", "verdict"}), None)
                if not lead or (name in leads and out.read()):
                    leads[name] = kind
                else:
                    job = job.sharing(recipe.fitted(lead))
                    fitting.close()
        job.claim()
        self._introduce(name, job)
        return job

    def _is_done(self, name: str, out: Destination) -> bool:
        """Raises if it was done in another way, or from other data."""
        stored, path = out.read(), self.members[name].path
        if self.options.overwrite or not stored.get("finished"):
            return False
        given = recipe.replayed(self.given, path)
        now, then = recipe.recorded(given), stored.get("given", {})
        changed = sorted(key for key in now.keys() | then.keys() if now.get(key) != then.get(key))
        files = read_raw(path, ScanSettings.of(given)).files
        if fingerprint(files or [path], path) != stored.get("fingerprint", {}).get("scan"):
            changed.append("the scan's files")
        if changed:
            raise InputError(
                f"{out.folder} holds a finished reconstruction that differs in {', '.join(changed)}. Leave "
                "this scan out, name another --out, or pass --overwrite."
            )
        self.progress.say(f"{name} is done already.")
        return True

    def _kind(self, job: ScanJob) -> str:
        """A few dropped views make no other kind."""
        geometry = job.geometry
        sizes = geometry.rows, geometry.detectors, f"{geometry.views:.2g}", f"{geometry.pixel_size:.2g}"
        return digest(
            [geometry.beam, *sizes, job.scan.unit, job.request.settings["method"], job.fitter.request]
        )

    def _introduce(self, name: str, job: "ScanJob | ScanBatch") -> None:
        job.announce()
        if not isinstance(job, ScanJob):
            return
        self._warn(name, job.warnings)
        left = sum(not Destination(self.out.folder / other).read().get("finished") for other in self.members)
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

    def _windows(self, scans: dict[str, Path], windows: dict[str, Any]) -> dict[str, Any]:
        """Adds those of the scans that have none yet."""
        own, new = {}, [name for name in scans if name not in windows]
        if new:
            self.progress.say("Looking at each scan, for a window that holds them all.")
        for name in new:
            with suppress(Exception):  # it fails again in its turn, and is reported then
                job: Any = self.opener(scans[name], {}, Destination(self.out.folder / name), self.processes)
                own[name] = job.survey()["window"]
        windows |= shared_windows(own, self.options.dtype, self.progress, list(windows.values()))
        return windows

    def _close(self) -> Reconstruction:
        with turn(self.out):
            close_batch(self.out, self.options.report)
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
