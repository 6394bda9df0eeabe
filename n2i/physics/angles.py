"""Telling which views share an angle."""

import math

import numpy as np
from numpy.typing import NDArray

SAME_ANGLE = 1e-6  # radians: above float32's rounding of an angle, and a thousandth of a pixel at 2048²


def distinct(angles: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The different angles in ascending order, and for each view the index of its own among them."""
    order = np.argsort(angles, kind="stable")
    is_new = np.diff(angles[order], prepend=-math.inf) > SAME_ANGLE
    index = np.empty(len(angles), np.int64)
    index[order] = np.cumsum(is_new) - 1
    return angles[order][is_new], index
