"""`n2i.reconstruct_scan`: from a scan's files to its slices and a report."""

from contextlib import nullcontext
from typing import Any

from n2i.files import user_path
from n2i.folders import locked
from n2i.passes.progress import Progress, Unheard
from n2i.scans import read_scan
from n2i.volumes.options import Accelerator, Format, MethodName, Network, Options, PathLike, Slices
from n2i.volumes.output.destination import Destination
from n2i.volumes.processes import Processes
from n2i.volumes.scan_job import Reconstruction, ScanJob
from n2i.volumes.series_job import SeriesJob


def reconstruct_scan(
    path: PathLike,
    out: PathLike,
    *,
    method: MethodName = Options.method,
    network: Network = Options.network,
    slices: Slices = None,
    minutes: float = Options.minutes,
    weights: PathLike | None = None,
    trust: bool = False,
    alpha: float | None = None,
    format: Format = Options.format,
    overwrite: bool = False,
    seed: int = Options.seed,
    memory: float | str = Options.memory,
    accelerator: Accelerator = Options.accelerator,
    threads: int | None = None,
    devices: int | None = None,
    num_nodes: int = Options.num_nodes,
    progress: Progress | None = None,
    **reading: Any,
) -> Reconstruction:
    """What `n2i reconstruct` does, with its flags as keywords. Called again, it goes on where it stopped.

    Args:
        path: The scan's file or folder.
        out: The folder to write.
        method: "learned", "fbp" or "tv".
        network: Of the learned method: "volume", "slice", or "auto" to choose by the scan.
        slices: Such as 148, "100:200" or range(100, 200). None is all.
        minutes: To train for, at most.
        weights: Skip training, and use these: shipped weights, a checkpoint or an earlier `out`.
        trust: Let the weights name classes outside n2i.
        alpha: TV's weight. None picks it on held-out views.
        format: "tiff" for a file per slice, or "zarr" for a multiscale OME-Zarr.
        overwrite: Replace an earlier result in `out`.
        seed: Of training.
        memory: For each process, in gigabytes, or with a unit, like "1500MB".
        accelerator: "cpu", "gpu", "cuda", "mps", or "auto" for the best there is.
        threads: CPU threads of each process. None is its share.
        devices: GPUs, or CPU processes, on each node. None is every GPU. As always in Lightning, each runs
            the calling script from its start.
        num_nodes: How many machines run it.
        progress: Is told how it goes. None raises the warnings as Python's, and is otherwise silent.
        **reading: The keywords of `read_scan`, such as `geometry` and `center`.
    """
    destination = Destination(user_path(out))
    earlier = {} if overwrite else destination.earlier_guesses(user_path(path))
    earlier_slices, earlier_network = earlier.pop("slices", None), earlier.pop("network", "auto")
    options = Options(
        method=method,
        network=earlier_network if network == "auto" and method == "learned" else network,
        slices=earlier_slices if slices is None else slices,
        minutes=minutes,
        weights=weights,
        trust=trust,
        alpha=alpha,
        format=format,
        overwrite=overwrite,
        seed=seed,
        memory=memory,
        accelerator=accelerator,
        threads=threads,
        devices=devices,
        num_nodes=num_nodes,
    )
    processes = Processes(options)
    progress = (progress or Progress()) if processes.is_first else Unheard()
    reading = earlier | {key: value for key, value in reading.items() if value is not None}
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
