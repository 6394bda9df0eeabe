"""`n2i.reconstruct_scan`: from the files of a scan, or of many, to their slices and a report."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from n2i.cluster import array_task
from n2i.errors import InputError
from n2i.files import user_path
from n2i.folders import locked
from n2i.passes.progress import Progress, SilentProgress
from n2i.process_state import preserved
from n2i.scans import read_scan
from n2i.scans.formats.datasets.cwi import middle_orbit
from n2i.scans.reading import read_circle
from n2i.scans.settings import ScanSettings
from n2i.settings import PathLike, takes
from n2i.volumes import recipe
from n2i.volumes.batches.batch import ScanBatch
from n2i.volumes.batches.members import one_of_each_series, scans_at
from n2i.volumes.batches.series import TimeSeries
from n2i.volumes.options import Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.processes import Processes
from n2i.volumes.result import Reconstruction
from n2i.volumes.scan_job import ScanJob
from n2i.volumes.unused import unused_flags


@takes(Options, ScanSettings)
@preserved()
def reconstruct_scan(
    path: PathLike | Iterable[PathLike], out: PathLike, *, progress: Progress | None = None, **keywords: Any
) -> Reconstruction:
    """What `n2i reconstruct` does, with its flags as keywords. Called again, it goes on where it stopped.

    If scans of a batch fail, it does the others and then raises an InputError, whose `result` holds those.

    Args:
        path: The scan's file or folder. A list of them, or a folder of scans, is a batch.
        out: The folder to write. If it holds a batch, even one scan joins that.
        progress: Is told how it goes. None raises the warnings as Python's, and is otherwise silent.
    """
    listed = [user_path(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not listed:
        raise InputError("The list of scans is empty. Name at least one.")
    given, destination = recipe.checked(keywords), Destination(user_path(out))
    if (
        given.get("overwrite")
        and "like" in given
        and user_path(given["like"]).resolve().is_relative_to(destination.folder.resolve())
    ):
        raise InputError(f"{given['like']}: --overwrite would delete what --like reads. Give another --out.")
    replayed = recipe.replayed(given, listed[0])
    options, reading = Options.of(replayed), ScanSettings.of(replayed)
    processes = Processes(options, job=[each.resolve() for each in (*listed, destination.folder)])
    progress = (progress or Progress()) if processes.is_first else SilentProgress()
    if len(distinct := one_of_each_series(listed, reading)) < len(listed):
        listed, path = distinct, distinct if distinct[1:] else distinct[0]
    scans = [scan for each in listed for scan in scans_at(each, reading, destination.folder, progress)]
    is_batch = len(scans) > 1 or not isinstance(path, str | os.PathLike) or "members" in destination.read()
    opener = partial(_open, given, set(), progress)
    with ExitStack() as stack:
        if processes.is_first and not (is_batch and array_task().tasks > 1):
            stack.enter_context(locked(destination.folder))
        if is_batch:
            job: ScanJob | ScanBatch = ScanBatch(scans, given, opener, destination, processes, progress)
        else:
            progress.say(f"Reading {path}.")
            job = opener(scans[0], {}, destination, processes)
        if processes.is_first:
            job.claim()
            job.announce()
            for text in job.warnings if isinstance(job, ScanJob) else ():
                progress.warn(text)
        with processes.launched():
            result = job.run()
    progress.say(result.summary)
    return result


def _open(
    given: dict[str, Any],
    warned: set[str],
    progress: Progress,
    path: Path,
    shared: dict[str, Any],
    out: Destination,
    processes: Processes,
) -> ScanJob | ScanBatch:
    """Read a scan. `shared` are the keywords that a batch adds."""
    replayed = recipe.replayed(given, path)
    keywords, options = replayed | shared, Options.of(replayed | shared)
    earlier = {} if options.overwrite else out.earlier_guesses(path)
    if options.slices is None and "slices" in earlier:
        shared = shared | {"slices": earlier["slices"]}
    if options.network == "auto" and options.method == "learned" and "network" in earlier:
        shared = shared | {"network": earlier["network"]}
    reading = ScanSettings.among(earlier | keywords)
    if options.method == "learned" and reading.get("deblur") is None:  # it bears the noise that FBP does not
        reading["deblur"] = "wide"
    scan = (read_circle if middle_orbit(path) and _sees_slices(options) else read_scan)(path, **reading)
    for text in unused_flags(given, Options.of(replayed), scan):
        if text not in warned:
            warned.add(text)
            progress.warn(text)
    job = ScanJob(scan, replayed, shared, out, processes, progress)
    if scan.times > 1 and "time" not in reading:
        return TimeSeries(job, partial(_open, given, warned, progress))
    return job


def _sees_slices(options: Options) -> bool:
    from n2i.training.loading import load  # FBP needs no networks

    if options.weights:
        return not load(options.weights, trust=options.trust).sees_volumes
    return options.network == "slice"
