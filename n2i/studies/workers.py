"""Running a sweep's jobs side by side, one to a core or a GPU. Each goes through `n2i fit` and `n2i test`."""

import json
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple, TypeAlias

from filelock import FileLock

from n2i.cluster import array_task
from n2i.errors import InputError, Interrupted
from n2i.evaluation.sweeps import FAILURE
from n2i.files import write_text
from n2i.limits import usable_cores
from n2i.passes.progress import Progress
from n2i.process_state import environment_defaults
from n2i.studies.grid import Job

Runner: TypeAlias = Callable[[str, list[str]], None]
"""Runs one of n2i's commands, given its name and its arguments. Other processes get it by pickle."""

KILLED = "Its process was killed, perhaps for want of memory. Try fewer --jobs."
OF_FIT = ("--weights=", "--trainer.max_", "--trainer.min_", "--trainer.val_check")  # flags that a test skips


class Workers(NamedTuple):
    processes: int  # 0 runs the jobs in this process
    threads: int
    gpus: int

    @classmethod
    def available(cls, count: int | None, in_process: bool = False, use_gpus: bool = True) -> "Workers":
        """Without a count, one for each GPU or else each core."""
        import torch  # not at the top, so that `--help` need not wait for it

        gpus, cores = torch.cuda.device_count() * use_gpus, min(torch.get_num_threads(), usable_cores())
        count = 0 if in_process else max(1, count or gpus or cores)
        return cls(count, max(1, cores // max(1, count)), gpus)

    def device(self, slot: int) -> str:
        return f"--trainer.devices=[{slot % self.gpus}]" if self.gpus else "--trainer.devices=1"


def is_done(runs: Path, job: Job) -> bool:
    return (runs / job.folder / "metrics.json").exists()


def run_jobs(
    runner: Runner,
    runs: Path,
    jobs: Sequence[Job],
    flags: Sequence[str],
    workers: Workers,
    progress: Progress,
) -> list[Job]:
    """Do those that are not done, or a SLURM array task's share of them. Returns those that failed."""
    own = array_task().share(list(dict.fromkeys(job.after or job.folder for job in jobs)))
    todo = [job for job in jobs if (job.after or job.folder) in own and not is_done(runs, job)]
    todo.sort(key=lambda job: bool(job.after and not workers.processes))
    failed, ended = [], _side_by_side if workers.processes else _in_turn
    width = max((len(job.folder) for job in todo), default=0)
    with environment_defaults({"WANDB_RUN_GROUP": runs.resolve().name}):
        progress.advance("Runs", 0 if todo else 1)
        for count, job in enumerate(ended(runner, runs, todo, flags, workers), 1):
            progress.advance("Runs", count / len(todo))
            if is_done(runs, job):
                metrics = json.loads((runs / job.folder / "metrics.json").read_text(encoding="utf-8"))
                progress.say(f"{job.folder:<{width}} {metrics['psnr']:6.2f} dB  {metrics['ssim']:.3f}")
            else:
                progress.say(f"{job.folder:<{width}} failed: {_cause(runs, job)}")
                failed.append(job)
    return failed


def raise_failures(runs: Path, failed: Sequence[Job], page: Path | None = None) -> None:
    if failed:
        more = f" So did {len(failed) - 1} more." if failed[1:] else ""
        report = f" The rest are in {page}." if page else ""
        raise InputError(
            f"{runs / failed[0].folder} failed: {_cause(runs, failed[0])}\n"
            f"Its {FAILURE} has the details.{more}{report} The same command tries only those again."
        )


def _cause(runs: Path, job: Job) -> str:
    return (runs / job.folder / FAILURE).read_text(encoding="utf-8").partition("\n")[0]


def _in_turn(
    runner: Runner, runs: Path, jobs: Sequence[Job], flags: Sequence[str], workers: Workers
) -> Iterator[Job]:
    for job in jobs:
        _run_job(runner, runs, job, [workers.device(0), *flags], quietly=False)
        yield job


def _side_by_side(
    runner: Runner, runs: Path, jobs: Sequence[Job], flags: Sequence[str], workers: Workers
) -> Iterator[Job]:
    """Jobs start in order, once what they use has ended. Each worker is a pool, so that it can die alone."""
    waiting, running = list(jobs), dict[Future[None], tuple[Job, int]]()
    context, pools = multiprocessing.get_context("spawn"), dict[int, ProcessPoolExecutor]()
    with ExitStack() as stack:
        while waiting or running:
            unfinished = {job.folder for job in waiting} | {job.folder for job, _ in running.values()}
            free = set(range(workers.processes)) - {slot for _, slot in running.values()}
            for slot, job in zip(free, [job for job in waiting if job.after not in unfinished], strict=False):
                if slot not in pools:
                    pool = ProcessPoolExecutor(1, context, _start_worker, (workers.threads,))
                    pools[slot] = stack.enter_context(pool)
                future = pools[slot].submit(_run_job, runner, runs, job, [workers.device(slot), *flags])
                running[future] = job, slot
                waiting.remove(job)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, slot = running.pop(future)
                try:
                    future.result()
                except BrokenProcessPool:
                    del pools[slot]
                    write_text(runs / job.folder / FAILURE, KILLED)
                yield job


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


def _run_job(runner: Runner, runs: Path, job: Job, flags: list[str], quietly: bool = True) -> None:
    folder = runs / job.folder
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        # The lock lets several machines, or several starts of the command, share one folder of runs.
        stack.enter_context(FileLock(folder / ".lock"))
        if is_done(runs, job):
            return
        (folder / FAILURE).unlink(missing_ok=True)
        if quietly:
            log = stack.enter_context((folder / "output.txt").open("a", encoding="utf-8"))
            stack.enter_context(redirect_stdout(log))
            stack.enter_context(redirect_stderr(log))
        try:
            _commands(runner, runs, job, flags)
        except Interrupted as stop:
            raise Interrupted(
                f"{folder} is saved. The same command goes on from there.", stop.signal
            ) from None
        except InputError as error:
            write_text(folder / FAILURE, f"{error}\n")
        except (Exception, SystemExit) as error:
            traceback.print_exc(file=sys.stderr)
            write_text(folder / FAILURE, f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}")


def _commands(runner: Runner, runs: Path, job: Job, flags: list[str]) -> None:
    config = [f"--config={job.config}"] if job.config else []
    flags = [*config, f"--trainer.default_root_dir={runs / job.folder}", *flags, *job.flags]
    if job.after and not (runs / job.after / "metrics.json").exists():
        raise InputError(f"It needs {job.after}, which failed.")
    if job.trains:
        limit = [] if job.steps is None else [f"--trainer.max_steps={job.steps or -1}"]
        if job.seconds:
            limit += [f"--trainer.max_time={time.strftime('00:%H:%M:%S', time.gmtime(job.seconds))}"]
            limit += ["--trainer.val_check_interval=1000000"]  # or it would take from their training time
        runner("fit", [*flags, *limit, "--ckpt_path=last"])
    weights = runs / (job.after or job.folder) / "checkpoints/best.ckpt"
    flags = [flag for flag in flags if not flag.startswith(OF_FIT)]
    runner("test", [*flags, *([f"--ckpt_path={weights}"] if weights.exists() else [])])
    if not is_done(runs, job):
        raise InputError("Its test wrote no scores. Leave out the flag that makes it a trial.")
