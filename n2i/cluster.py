"""This process's place in a cluster's job, from the variables that SLURM and torchrun set."""

import os
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from n2i.errors import InputError

T = TypeVar("T")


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


def _number(name: str, default: int = 0) -> int:
    value = os.environ.get(name, "").strip()
    return int(value) if value.isdecimal() else default
