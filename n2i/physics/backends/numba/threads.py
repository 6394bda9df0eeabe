"""Running Numba kernels on torch's threads."""

import logging
import os
import threading
import time
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import torch
from numba.core import event

_one_at_a_time = threading.Lock()  # Numba's fallback thread pool aborts if two threads enter it
_forked = False


class _Compiling(event.Listener):
    """Tells, once, that kernels are being compiled, and counts the seconds that it takes."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._started = 0.0, 0, 0.0

    def on_start(self, happening: Any) -> None:
        if not self._started and happening.data["dispatcher"].py_func.__module__.startswith("n2i."):
            logging.getLogger("n2i").warning("Compiling kernels for this processor. Later runs skip that.")
            self._started = time.monotonic()
        if self._started and not self._depth:
            self._started = time.monotonic()
        self._depth += 1

    def on_end(self, happening: Any) -> None:
        self._depth -= 1
        if self._started and not self._depth:
            self.seconds += time.monotonic() - self._started


compiling = _Compiling()
event.register("numba:compile", compiling)


def compiled(function: Callable[..., None], parallel: bool = False) -> Callable[..., None]:
    """Numba caches beside the source, or else in the user's cache folder. Where it can write to neither,
    each process compiles for itself.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, parallel=parallel, **options)(function)
    except RuntimeError:
        return numba.njit(parallel=parallel, **options)(function)


class Kernel:
    """A function with `prange` loops, compiled on first use and cached on disk.

    `torch.set_num_threads` is the one thread setting. Where torch and Numba both use GNU OpenMP they share
    one pool. That pool does not survive a fork, so a loader's worker runs a serial twin of the kernel.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.parallel = compiled(function, parallel=True)
        twin = FunctionType(function.__code__, function.__globals__, function.__name__)
        twin.__qualname__ += "_serial"  # the cache tells functions apart by name, not by their options
        self.serial = compiled(twin)

    def __call__(self, *arguments: Any) -> None:
        if _forked:
            return self.serial(*arguments)
        threads = torch.get_num_threads()
        with _one_at_a_time:
            numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
            if torch.get_num_threads() != threads:  # starting Numba's pool resets OpenMP's count
                torch.set_num_threads(threads)
            return self.parallel(*arguments)


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
