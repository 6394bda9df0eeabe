"""Upper bounds on sizes, well above real use, checked before anything is allocated; and the job's own."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from n2i.errors import InputError

GB = 10**9
VALUE_BYTES = 4  # float32

MAX_IMAGE_SIZE = 16_384
MAX_DETECTORS = 32_768
MAX_VIEWS = 100_000
MAX_ARRAY_ELEMENTS = 2**29  # of one array held in memory at once: 2 GiB as float32

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check_array_size(what: object, shape: Sequence[int]) -> None:
    """Refuse to allocate an array whose declared shape is past the limit."""
    if math.prod(int(length) for length in shape) > MAX_ARRAY_ELEMENTS:
        raise InputError(
            f"{what}: an array of {' × '.join(map(str, shape))} is past the limit of "
            f"{MAX_ARRAY_ELEMENTS:,} values. If the size is real, bin or crop the data first."
        )


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, Fortran order and type that an .npy file declares. The file then stands at its values."""
    npy = np.lib.format
    return (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)


def usable_cores() -> int:
    """Those that this process may run on, or fewer if a container has a quota of their time."""
    cores = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for quota, period in _cgroup_limits("cpu", ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        cores.append(math.ceil(quota / period))
    return min(cores)


def usable_memory() -> float:
    """The machine's bytes, or fewer if the job or the container has a limit. Windows does not say."""
    limits = [limit for (limit,) in _cgroup_limits("memory", ["memory.max"], ["memory.limit_in_bytes"])]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=math.inf)


def _cgroup_limits(controller: str, version_2: list[str], version_1: list[str]) -> Iterator[list[int]]:
    """The numbers in those files, for each of this process's cgroups and their parents that sets a limit."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text("utf-8", "surrogateescape").splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            own, names = Path(group.lstrip("/")), version_1 if controllers else version_2
            for folder in (CGROUPS / controllers / path for path in (own, *own.parents)):
                with suppress(OSError, ValueError):  # no limit is no file, "max" or -1
                    numbers = [int(word) for name in names for word in (folder / name).read_bytes().split()]
                    if min(numbers) > 0:
                        yield numbers
