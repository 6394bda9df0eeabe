"""Leaving the state of the caller's process as a library call found it."""

import gc
import logging
import os
import random
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

_lock, _restore, _calls = threading.Lock(), ExitStack(), 0


def library_settings() -> dict[str, str]:
    """Variables that torch and OpenMP read as they load, but for those that the user has decided.

    Idle threads spin for milliseconds by default. Beside another busy process, they keep the thread that
    they wait for off its core, and a step takes many times as long.
    """
    wanted = {} if "OMP_WAIT_POLICY" in os.environ else {"GOMP_SPINCOUNT": "3000", "KMP_BLOCKTIME": "0"}
    if sys.platform == "darwin":  # the CPU runs an operation that Apple's GPU lacks, and torch says so once
        wanted["PYTORCH_ENABLE_MPS_FALLBACK"] = "1"
    return {name: value for name, value in wanted.items() if name not in os.environ}


def brief_spinning() -> AbstractContextManager[None]:
    """For a block that may load torch or Numba."""
    return environment_defaults(library_settings())


@contextmanager
def environment_defaults(variables: Mapping[str, str]) -> Iterator[None]:
    """Within the block, set those that the user has not."""
    os.environ.update(added := {name: value for name, value in variables.items() if name not in os.environ})
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def collector_paused() -> Iterator[None]:
    """For importing Lightning, a sixth of which goes on searching its lasting objects for garbage."""
    with ExitStack() as stack:
        if gc.isenabled():
            stack.callback(gc.enable)
            gc.disable()
        yield


@contextmanager
def preserved() -> Iterator[None]:
    """Decorates a public function that seeds, trains or builds a network, all of which change that state.

    Of calls that overlap, nested or on several threads, the first saves it and the last restores it.
    """
    import torch

    global _calls
    with _lock:
        if not _calls:
            _save(_restore, torch)
        _calls += 1
    try:
        with torch.set_grad_enabled(torch.is_grad_enabled()):  # each thread has its own
            yield
    finally:
        with _lock:
            _calls -= 1
            if not _calls:
                _restore.close()


def _save(stack: ExitStack, torch: Any) -> None:
    import numpy as np

    def keep(get: Callable[[], Any], put: Callable[[Any], object]) -> None:
        before = get()
        stack.callback(lambda: get() == before or put(before))

    keep(os.environ.copy, _set_environment)
    keep(torch.get_num_threads, torch.set_num_threads)
    keep(lambda: torch.backends.cudnn.deterministic, partial(setattr, torch.backends.cudnn, "deterministic"))
    keep(lambda: logging.root.manager.disable, logging.disable)
    if threading.current_thread() is threading.main_thread():
        keep(lambda: {number: signal.getsignal(number) for number in signal.Signals}, _set_handlers)
    if torch.distributed.is_available():
        keep(torch.distributed.is_initialized, lambda was: was or torch.distributed.destroy_process_group())
    stack.callback(random.setstate, random.getstate())
    stack.callback(np.random.set_state, np.random.get_state(legacy=False))
    stack.callback(torch.set_rng_state, torch.get_rng_state())
    if torch.cuda.is_initialized():
        stack.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
    stack.enter_context(warnings.catch_warnings())
    os.environ.update(library_settings())


def _set_environment(variables: dict[str, str]) -> None:
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update(variables)


def _set_handlers(handlers: dict[signal.Signals, Any]) -> None:
    for number, handler in handlers.items():
        changed = handler is not None and signal.getsignal(number) != handler
        if changed and threading.current_thread() is threading.main_thread():
            signal.signal(number, handler)
