"""A batch's settings.yaml, through which its workers agree. They may be the tasks of a job array.

members:    the path of each scan, by the name of its folder
windows:    of each, for integers
leads:      the kind of each that has, or is fitting, the weights or the α that this kind shares
failed:     the cause of each failure
command:    a digest of the last one's flags
to_replace: the results that its --overwrite was meant for, each by the stamp of its settings.yaml
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from n2i.cluster import array_task
from n2i.fingerprints import digest
from n2i.volumes import recipe
from n2i.volumes.batches.members import named
from n2i.volumes.output.destination import Destination
from n2i.volumes.scan_job import ScanJob

OF_THE_TRAINING = ("minutes", "seed", "stages")


@contextmanager
def turn(batch: Destination, name: str = "settings") -> Iterator[None]:
    """Waits until no other worker is in a block of that name."""
    batch.scratch.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        with suppress(OSError):  # some network file systems have no locks
            stack.enter_context(FileLock(batch.scratch / f"{name}.lock", fallback_to_soft=False))
        yield


@contextmanager
def changing(batch: Destination) -> Iterator[dict[str, Any]]:
    with turn(batch):
        record, before = batch.read(), batch.read()
        yield record
        if record != before:
            batch.write(record)


class Enrolment(NamedTuple):
    scans: dict[str, Path]  # by their names
    replaced: set[str]  # the names of those to overwrite
    is_apart: bool  # whether it is one scan of the batch, with flags of its own


def enrol(
    record: dict[str, Any], batch: Destination, paths: Sequence[Path], given: dict[str, Any]
) -> Enrolment:
    """Enters a command's scans.

    An interrupted --overwrite goes on when the command is given again, or old results would pass for new.
    """
    scans, command = named(paths, record.get("members", {})), digest(recipe.recorded(given))
    places = record.get("members", {}) | {name: str(path.resolve()) for name, path in scans.items()}
    begun = {name: stored for name in places if (stored := batch.member(name).read())}
    job = os.environ.get("SLURM_ARRAY_JOB_ID") if array_task().tasks > 1 else None
    overwrites = given.get("overwrite") and not (job and job == record.get("array_job"))
    is_new = command != record.get("command")
    is_apart = is_new and len(scans) == 1 and bool(begun.keys() - scans.keys())
    stamps = {name: batch.member(name).stamp for name in scans}
    if overwrites or is_new:
        doomed = stamps if overwrites else {}
        kept = {name: stored for name, stored in begun.items() if name not in doomed}
        record["to_replace"] = (record.get("to_replace", {}) if is_apart or not is_new else {}) | doomed
        record["leads"] = {name: kind for name, kind in record.get("leads", {}).items() if name in kept}
        record["windows"] = {name: one["window"] for name, one in kept.items() if one.get("window")}
    places = {name: path for name, path in places.items() if name in scans or name in begun}
    record["failed"] = {name: cause for name, cause in record.get("failed", {}).items() if name in places}
    record.update(scan=list(places.values()), members=places, finished=False, array_job=job)
    record.update({} if is_apart else {"command": command})
    return Enrolment(
        scans, {name for name in scans if stamps[name] == record["to_replace"].get(name)}, is_apart
    )


def kind_of(job: ScanJob) -> str:
    """A few dropped views make no other kind."""
    geometry = job.geometry
    sizes = geometry.rows, geometry.detectors, f"{geometry.views:.2g}", f"{geometry.pixel_size:.2g}"
    return digest([geometry.beam, *sizes, job.scan.unit, job.request.settings["method"], job.fitter.request])


def lead_of(batch: Destination, kind: str, job: ScanJob) -> Destination | None:
    """The member whose weights or α a job takes. With none, it fits its own for those that follow."""

    def has_fitted(other: Destination) -> bool:
        stored, asked = other.read(), job.request.settings
        is_alike = all(stored.get(key) == asked.get(key) for key in OF_THE_TRAINING)
        return is_alike and bool(stored.keys() & {"fitted", "verdict"})

    others = (batch.member(name) for name, its in batch.read()["leads"].items() if its == kind)
    own = {} if job.options.overwrite else job.out.read()
    return None if own and not own.get("weights") else next(filter(has_fitted, others), None)
