"""`n2i.reconstruct_scan`: from a scan's files to its slices and a report."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from n2i.files import user_path
from n2i.folders import locked
from n2i.passes.progress import Progress, SilentProgress
from n2i.process_state import preserved
from n2i.scans import read_scan
from n2i.scans.settings import ScanSettings
from n2i.settings import PathLike, takes
from n2i.volumes.options import Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.processes import Processes
from n2i.volumes.scan_job import Reconstruction, ScanJob
from n2i.volumes.series_job import SeriesJob


@takes(Options, ScanSettings)
@preserved()
def reconstruct_scan(
    path: PathLike, out: PathLike, *, progress: Progress | None = None, **keywords: Any
) -> Reconstruction:
    """What `n2i reconstruct` does, with its flags as keywords. Called again, it goes on where it stopped.

    Args:
        path: The scan's file or folder.
        out: The folder to write.
        progress: Is told how it goes. None raises the warnings as Python's, and is otherwise silent.
    """
    options, destination = Options.of(keywords), Destination(user_path(out))
    earlier = {} if options.overwrite else destination.earlier_guesses(user_path(path))
    if options.slices is None:
        options = replace(options, slices=earlier.get("slices"))
    if options.network == "auto" and options.method == "learned":
        options = replace(options, network=earlier.get("network", "auto"))
    processes = Processes(options)
    progress = (progress or Progress()) if processes.is_first else SilentProgress()
    given = {key: value for key, value in keywords.items() if value is not None}
    reading = ScanSettings.among(earlier | given)
    with locked(destination.folder) if processes.is_first else nullcontext():
        progress.say(f"Reading {path}.")
        scan = read_scan(path, **reading)
        if scan.times > 1 and "time" not in reading:
            job: ScanJob | SeriesJob = SeriesJob(scan, reading, options, destination, processes, progress)
        else:
            job = ScanJob(scan, options, destination, processes, progress)
        if processes.is_first:
            job.claim()
            job.announce()
        with processes.launched():
            result = job.run()
    progress.say(result.summary)
    return result
