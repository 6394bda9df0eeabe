"""The order of the views, and which of them share an angle."""

import math

import numpy as np
from numpy.typing import NDArray

from n2i.physics.geometry import Geometry

SAME_ANGLE = 1e-6  # radians: above float32's rounding of an angle, and a thousandth of a pixel at 2048²


def angle_order(geometry: Geometry) -> NDArray[np.int64]:
    return np.argsort(geometry.angles, kind="stable")


def distinct(angles: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The different angles in ascending order, and for each view the index of its own among them."""
    order = np.argsort(angles, kind="stable")
    is_new = np.diff(angles[order], prepend=-math.inf) > SAME_ANGLE
    index = np.empty(len(angles), np.int64)
    index[order] = np.cumsum(is_new) - 1
    return angles[order][is_new], index
