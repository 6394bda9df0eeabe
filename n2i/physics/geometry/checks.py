"""Checking the numbers that a geometry is made from."""

import math
import sys
import traceback
import warnings
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.physics.geometry.orbit import dot, length, split, unit
from n2i.settings import is_number

LIKE_DEGREES = (3.1 * math.tau, 730.0)  # spans: from three turns in radians to two in degrees
FLAT = 1e-3  # radians: directions that differ by less are the same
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
    is_checked = isinstance(angles, np.ndarray) and not angles.flags.writeable  # they are a geometry's
    if not is_checked and _like_degrees(array) and (level := _level_of_user()):
        warnings.warn(
            f"The angles span {np.ptp(array):g} radians, which is {np.ptp(array) / math.tau:.0f} turns. "
            "If they are degrees, give numpy.radians(angles).",
            stacklevel=level,
        )
    array.flags.writeable = False
    return array


def checked_vectors(vectors: Any, parallel: bool) -> NDArray[np.float64]:
    if hasattr(vectors, "detach"):
        vectors = vectors.detach().cpu().numpy()
    try:
        array = np.array(vectors, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != 12 or not array.size or not (np.abs(array) < 1e12).all():
        raise InputError(
            "The vectors are not [view, 12] finite numbers. Give for each view the source (or the rays' "
            "direction), the detector's middle, the step to the next column and that to the next row."
        )
    if len(array) > limits.MAX_VIEWS:
        raise InputError(f"{len(array):,} views are past the limit of {limits.MAX_VIEWS:,}. Use fewer.")
    source, middle, column, row = split(array)
    rays = source if parallel else middle - source
    for fault, sizes, least in (
        ("the step to the next column is zero", length(column), 1e-12),
        ("the step to the next row is zero", length(row), 1e-12),
        ("the rays have no direction" if parallel else "the source is on the detector", length(rays), 1e-12),
        ("the rows and the columns run the same way", length(np.cross(unit(column), unit(row))), FLAT),
        ("the rays run along the detector", np.abs(dot(unit(np.cross(column, row)), unit(rays))), FLAT),
    ):
        if (faulty := np.flatnonzero(sizes < least)).size:
            raise InputError(
                f"In view {faulty[0]} of the vectors, {fault}. Give for each view the "
                f"{'direction' if parallel else 'source'}, the detector's middle, and the steps "
                "to the next column and row."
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
    if (number := checked_number(name, value)) <= 0:
        raise InputError(f"{name} is {number:g}. Give a length above zero.")
    return number


def checked_slices(value: Any, name: str = "slices") -> range:
    if not isinstance(value, range) or value.step != 1 or not value:
        raise InputError(f"{name} is {value!r}. Give a range of consecutive {name}, such as range(100, 200).")
    if max(abs(value.start), abs(value.stop)) > 2 * limits.MAX_DETECTORS:
        raise InputError(f"{name} is {value!r}, far past any detector. Slices count as its rows do.")
    return value


def _level_of_user() -> int | None:
    """The caller's `stacklevel` of the code that makes the geometry. None if that is ours, as a reader is."""
    for level, (frame, _) in enumerate(traceback.walk_stack(sys._getframe(1)), 1):
        module = str(frame.f_globals.get("__name__"))
        if not module.startswith((str(__package__), "dataclasses")):
            return None if module.startswith("n2i.") else level
    return None


def _like_degrees(angles: NDArray[np.float64]) -> bool:
    """Only a scan by golden angles makes many turns."""
    if not LIKE_DEGREES[0] < np.ptp(angles) < LIKE_DEGREES[1]:
        return False
    return bool(np.abs(np.median(np.abs(np.diff(angles))) - GOLDEN_STEPS).min() > 1e-3)
