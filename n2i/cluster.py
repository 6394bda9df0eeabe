"""This process's place in a cluster's job, from the variables that SLURM and torchrun set."""

from __future__ import annotations

import multiprocessing
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from n2i.errors import InputError
from n2i.limits import usable_cores, usable_memory

if TYPE_CHECKING:
    from torch.distributed import Store

T = TypeVar("T")
ALONE = "N2I_ALONE"  # set to 1, it keeps each of a launcher's tasks to itself
JOIN_TIMEOUT = timedelta(minutes=10)  # for all to arrive; from then on the heartbeat tells a lost process
WAIT_TIMEOUT = timedelta(days=7)  # shares of a volume can end hours apart
PORTS = range(15_000, 30_000)  # below those that the system hands out
SPECIAL_STEPS = 0xFFFFFFF0  # from here on SLURM numbers batch scripts and interactive shells

_meetings, _has_own_job = 0, False


class ArrayTask(NamedTuple):
    """Task `position`, from 0, of a job array's `tasks`."""

    position: int = 0
    tasks: int = 1

    def share(self, items: Sequence[T]) -> Sequence[T]:
        """Each item is in the share of exactly one task."""
        return items[self.position :: self.tasks]


def array_task() -> ArrayTask:
    """Which task of `sbatch --array` this is, however they are numbered. Outside an array, the only one."""
    task, tasks = _number("SLURM_ARRAY_TASK_ID"), _number("SLURM_ARRAY_TASK_COUNT", 1)
    if tasks <= 1:
        return ArrayTask()
    first, step = _number("SLURM_ARRAY_TASK_MIN"), _number("SLURM_ARRAY_TASK_STEP", 1) or 1
    last = _number("SLURM_ARRAY_TASK_MAX", first + step * (tasks - 1))
    numbers = range(first, last + 1, step)
    if len(numbers) != tasks or task not in numbers:
        raise InputError(
            f"This is task {task} of a job array whose {tasks} tasks are not evenly numbered from {first} to "
            f"{last}, so it cannot tell its share. Submit a range, such as --array=0-{tasks - 1}."
        )
    return ArrayTask(numbers.index(task), tasks)


class Rendezvous(NamedTuple):
    """Processes that meet at the first one's address, and which of them this is."""

    rank: int
    size: int
    address: str
    port: int

    @property
    def store(self) -> Store:
        """It stays open for later jobs, as each process runs the whole program."""
        return _store(self)

    def gathered(self, key: str, value: str = "") -> list[bytes]:
        """Every process's value, once all have given theirs."""
        from torch import distributed

        try:
            self.store.set(f"{key}/{self.rank}", ascii(value))
            return [self.store.get(f"{key}/{rank}") for rank in range(self.size)]
        except distributed.DistError as error:
            raise InputError(
                f"The {self.size} processes could not meet at {self.address}:{self.port} ({error}). Check "
                f"that each starts, and can reach that address. If each has its own job, set {ALONE}=1."
            ) from error


class Tasks(NamedTuple):
    """The processes that srun or torchrun has started."""

    group: Rendezvous
    local_rank: int
    local_size: int  # on this node
    owns_node: bool  # every task has a node to itself, and may start processes there


def tasks() -> Tasks | None:
    """Those that share this process's job. A batch script is one process, whatever its header asks for."""
    is_worker = multiprocessing.parent_process() is not None  # as of a sweep, which has a job of its own
    return None if is_worker or _has_own_job or _number(ALONE) else _launched()


def is_managed() -> bool:
    """Whether a launcher's variables are set, from which Lightning would draw its own conclusions."""
    return "SLURM_NTASKS" in os.environ or _launched() is not None


def is_child() -> bool:
    """Whether Lightning started this process for a further device."""
    return _number("LOCAL_RANK") > 0 and "LOCAL_WORLD_SIZE" not in os.environ


def meet(job: str) -> Tasks | None:
    """`tasks`, if they have all been given this job. Under srun each may have its own, and is then alone."""
    global _meetings, _has_own_job
    if (found := tasks()) and _is_srun_task():
        _meetings += 1
        _has_own_job = len(set(found.group.gathered(f"job/{_meetings}", job))) > 1
        if _has_own_job:
            with suppress(InputError):  # the first closes the store as soon as all have read it
                found.group.gathered("read")
            _store.cache_clear()
    if _has_own_job:
        os.environ[ALONE] = "1"  # for its children
    return tasks()


def wait_for_first() -> None:
    """The first task checks the job and opens its folder. srun does not end the others if it refuses."""
    from torch import distributed

    if (found := tasks()) and _meetings and _is_srun_task():
        group, key = found.group, f"ready/{_meetings}"
        try:
            group.store.wait([key], WAIT_TIMEOUT) if group.rank else group.store.set(key, "")
        except distributed.DistError:
            raise InputError(f"Task {group.rank} ends because the first has. Its message says why.") from None


def cores_each(processes: int) -> int:
    """For each of so many processes of this task."""
    cores = usable_cores()
    if found := _launched():  # srun may have bound each task to its share, or left them all the step's cores
        share = _number("SLURM_CPUS_ON_NODE", cores) // found.local_size
        cores = min(
            cores, share if "LOCAL_WORLD_SIZE" in os.environ else _number("SLURM_CPUS_PER_TASK", share)
        )
    return max(1, cores // processes)


def memory_each(processes: int) -> float:
    """Bytes for each of so many processes of this task. A node's tasks have one limit together."""
    return usable_memory() / processes / (found.local_size if (found := _launched()) else 1)


@cache
def _store(group: Rendezvous) -> Store:
    from torch import distributed

    is_host = group.rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
    options = {"wait_for_workers": False, "multi_tenant": True, "use_libuv": bool(_number("USE_LIBUV", 1))}
    return distributed.TCPStore(group.address, group.port, group.size, is_host, JOIN_TIMEOUT, **options)  # type: ignore[arg-type]


def _is_srun_task() -> bool:
    return "LOCAL_WORLD_SIZE" not in os.environ and not is_child()


def _launched() -> Tasks | None:
    if "LOCAL_WORLD_SIZE" in os.environ:  # torchrun, which may itself be a task of srun
        rank, size, local_rank = _number("RANK"), _number("WORLD_SIZE"), _number("LOCAL_RANK")
        local_size, address, port, owns_node = _number("LOCAL_WORLD_SIZE", 1), "127.0.0.1", PORTS[0], False
    else:
        step = _number("SLURM_STEP_ID", _number("SLURM_STEPID", SPECIAL_STEPS))
        if step >= SPECIAL_STEPS or _is_shell():
            return None
        rank, local_rank = _number("SLURM_PROCID"), _number("SLURM_LOCALID")
        size = _number("SLURM_STEP_NUM_TASKS", _number("SLURM_NTASKS"))
        counts = _counts(_text("SLURM_STEP_TASKS_PER_NODE", "SLURM_TASKS_PER_NODE")) or [size]
        local_size, owns_node = counts[_number("SLURM_NODEID") % len(counts)], len(counts) == size
        nodes = _text("SLURM_STEP_NODELIST", "SLURM_NODELIST")
        address = _first_host(nodes) if len(counts) > 1 else "127.0.0.1"
        port = PORTS[(101 * _number("SLURM_JOB_ID") + step) % len(PORTS)]  # steps may run side by side
    address, port = _text("MASTER_ADDR") or address, _number("MASTER_PORT", port)
    return (
        Tasks(Rendezvous(rank, size, address, port), local_rank, local_size, owns_node) if size > 1 else None
    )


def _is_shell() -> bool:
    """Of `srun --pty`, whose other tasks do nothing. The steps that it starts have no terminal."""
    with suppress(OSError):
        if "SLURM_PTY_PORT" in os.environ:
            os.close(os.open("/dev/tty", os.O_RDONLY))
            return True
    return False


def _counts(text: str) -> list[int]:
    """SLURM writes 2, 2, 2, 1 as "2(x3),1"."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    return [int(count) for count, times in runs for _ in range(int(times or 1))]


def _first_host(nodes: str) -> str:
    """Of a list like "rack[1-2]n[08-11,14],big"."""
    return re.sub(r"\[(\d+)[^]]*]", r"\1", nodes).partition(",")[0]


def _text(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


def _number(name: str, default: int = 0) -> int:
    return int(value) if (value := _text(name).strip()).isdecimal() else default
