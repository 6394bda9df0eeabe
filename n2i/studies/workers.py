"""Running a study's jobs side by side, one to a core or a GPU. Each goes through `n2i fit` and `n2i test`."""

import json
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, TypeAlias

from filelock import FileLock

from n2i.errors import InputError
from n2i.studies.plan import Job

Runner: TypeAlias = Callable[[str, list[str]], None]
"""Runs one of n2i's commands, given its name and its arguments. Other processes get it by pickle."""


def is_done(runs: Path, job: Job) -> bool:
    return (runs / job.folder / "metrics.json").exists()


def run_jobs(
    runner: Runner,
    runs: Path,
    jobs: Sequence[Job],
    flags: Sequence[str],
    workers: int,
    threads: int,
    gpus: int,
) -> Iterator[tuple[Job, dict[str, Any]]]:
    """Yield each job and its metrics as it ends. Jobs start in order, once what they use is done."""
    waiting, running = list(jobs), dict[Future[None], tuple[Job, int]]()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, initializer=_start_worker, initargs=(threads,)) as pool:
        while waiting or running:
            unfinished = {job.folder for job in waiting} | {job.folder for job, _ in running.values()}
            free = set(range(workers)) - {slot for _, slot in running.values()}
            for slot, job in zip(free, [job for job in waiting if job.after not in unfinished], strict=False):
                device = f"--trainer.devices=[{slot % gpus}]" if gpus else "--trainer.devices=1"
                running[pool.submit(_run_job, runner, runs, job, [*flags, device])] = job, slot
                waiting.remove(job)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, _ = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    raise InputError(
                        f"{runs / job.folder}: its process was killed, perhaps for want of memory. "
                        "Run the command again to go on, with fewer --jobs."
                    )
                future.result()
                yield job, json.loads((runs / job.folder / "metrics.json").read_text(encoding="utf-8"))


def _start_worker(threads: int) -> None:
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = str(threads)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # training saves first; all else can just end
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        while True:  # the first signal makes a training save and stop, and the next ends the process
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(1)


def _run_job(runner: Runner, runs: Path, job: Job, flags: list[str]) -> None:
    folder = runs / job.folder
    folder.mkdir(parents=True, exist_ok=True)
    flags = [f"--config={job.config}", f"--trainer.default_root_dir={folder}", *flags, *job.flags]
    # The lock lets several machines, or several starts of the command, share one folder of runs.
    with FileLock(folder / ".lock"), (folder / "output.txt").open("a", encoding="utf-8") as log:
        if is_done(runs, job):
            return
        with redirect_stdout(log), redirect_stderr(log):
            try:
                _commands(runner, runs, job, flags)
            except InputError as error:
                print(error, file=sys.stderr)
                raise InputError(f"{folder}: {error}") from None


def _commands(runner: Runner, runs: Path, job: Job, flags: list[str]) -> None:
    if job.trains:
        limit = [f"--trainer.max_steps={job.steps or -1}"]
        if job.seconds:
            limit += [f"--trainer.max_time={time.strftime('00:%H:%M:%S', time.gmtime(job.seconds))}"]
            limit += ["--trainer.val_check_interval=1000000"]  # or it would take from their training time
        runner("fit", [*flags, *limit, "--ckpt_path=last"])
    weights = runs / (job.after or job.folder) / "checkpoints/best.ckpt"
    runner("test", [*flags, *([f"--ckpt_path={weights}"] if weights.exists() else [])])
