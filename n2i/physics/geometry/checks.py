"""Checking the numbers that a geometry is made from."""

import math
import warnings
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.settings import is_number

LIKE_DEGREES = (3.1 * math.tau, 730.0)  # spans: from three turns in radians to two in degrees
GOLDEN_STEPS = np.array([math.pi, math.tau, math.tau * (math.sqrt(5) - 1) / 2]) * (math.sqrt(5) - 1) / 2


def checked_angles(angles: Any) -> NDArray[np.float64]:
    if hasattr(angles, "detach"):  # a tensor, on any device
        angles = angles.detach().cpu().numpy()
    try:
        if len(angles) > limits.MAX_VIEWS:
            raise InputError(f"{len(angles):,} views are past the limit of {limits.MAX_VIEWS:,}. Use fewer.")
        array = np.array(angles, dtype=np.float64)
    except InputError:
        raise
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise InputError("angles is not a list of finite numbers. Give one angle for each view, in radians.")
    if _like_degrees(array):
        warnings.warn(
            f"The angles span {np.ptp(array):g} radians, which is {np.ptp(array) / math.tau:.0f} turns. "
            "If they are degrees, give numpy.radians(angles).",
            stacklevel=5,
        )
    array.flags.writeable = False
    return array


def checked_count(name: str, value: Any, limit: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name} is {value!r}. Give a whole number, 1 or more.")
    if int(value) > limit:
        raise InputError(f"{name} is {value:,}, past the limit of {limit:,}. Bin or crop the data.")
    return int(value)


def checked_number(name: str, value: Any) -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not is_number(number):
        raise InputError(f"{name} is {value!r}. Give a finite number.")
    return float(number)


def checked_length(name: str, value: Any) -> float:
    if (length := checked_number(name, value)) <= 0:
        raise InputError(f"{name} is {length:g}. Give a length above zero.")
    return length


def checked_slices(value: Any, name: str = "slices") -> range:
    if not isinstance(value, range) or value.step != 1 or not value:
        raise InputError(f"{name} is {value!r}. Give a range of consecutive {name}, such as range(100, 200).")
    if max(abs(value.start), abs(value.stop)) > 2 * limits.MAX_DETECTORS:
        raise InputError(f"{name} is {value!r}, far past any detector. Slices count as its rows do.")
    return value


def _like_degrees(angles: NDArray[np.float64]) -> bool:
    """Only a scan by golden angles makes many turns."""
    if not LIKE_DEGREES[0] < np.ptp(angles) < LIKE_DEGREES[1]:
        return False
    return bool(np.abs(np.median(np.abs(np.diff(angles))) - GOLDEN_STEPS).min() > 1e-3)
