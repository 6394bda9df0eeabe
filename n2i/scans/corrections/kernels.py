"""The compiled steps that several corrections share."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from n2i.scans.frames import Array

MEDIAN_REACH = 3  # of `running_median`, on each side
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "nsz"}, "no_cfunc_wrapper": True}
INNER: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}
inner = numba.njit(**INNER)  # for functions that only kernels call


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled on first use, and cached where Numba finds a folder that it can write to."""
    serial: Any = numba.njit(function, nogil=True, **OPTIONS)
    with contextlib.suppress(RuntimeError):
        serial.enable_caching()
    return serial


def running_median(values: Array, axis: int = -1) -> Array:
    """The median of every seven neighbours, with the ends repeated. Many times faster than SciPy's."""
    lines = np.ascontiguousarray(np.moveaxis(values, axis, -1), np.float32)
    medians = np.empty_like(lines)
    _medians(lines.reshape(-1, lines.shape[-1]), medians.reshape(-1, lines.shape[-1]))
    return np.moveaxis(medians, -1, axis)


@kernel
def _medians(lines: Array, medians: Array) -> None:
    count = lines.shape[1]
    padded = np.empty(count + 2 * MEDIAN_REACH, np.float32)
    for index in range(len(lines)):
        line, out = lines[index], medians[index]
        for k in range(MEDIAN_REACH):
            padded[k], padded[count + MEDIAN_REACH + k] = line[0], line[-1]
        for k in range(count):
            padded[k + MEDIAN_REACH] = line[k]
        for k in range(count):
            # Of five values, the least and the greatest cannot be the median of five or of seven.
            a, b, c = _middle_three(padded[k], padded[k + 1], padded[k + 2], padded[k + 3], padded[k + 4])
            a, b, c = _middle_three(a, b, c, padded[k + 5], padded[k + 6])
            out[k] = max(min(a, b), min(max(a, b), c))


@inner
def _middle_three(a: float, b: float, c: float, d: float, e: float) -> tuple[float, float, float]:
    a, b, c, d = min(a, b), max(a, b), min(c, d), max(c, d)
    low, second, third, high = min(a, c), max(a, c), min(b, d), max(b, d)
    return second, third, min(max(e, low), high)
