"""Ray-driven projection and its exact transpose (Joseph, IEEE Trans. Med. Imaging 1, 192, 1982).

A steep ray steps from row to row and interpolates between two columns; a flat ray does the opposite.
Images are [size + 2 BORDER, size + 2 BORDER, lane] and sinograms [view, detector, lane]. Lengths are in
pixels. Each value is summed in one order, whatever the number of threads.
"""

import math
from typing import Any

import numpy as np
from numba import njit, prange
from numpy.typing import NDArray

from n2i.physics.backends.numba.lanes import accumulate, load, spread
from n2i.physics.backends.numba.threads import Kernel

Array = NDArray[Any]
Width = tuple[int, ...]

BORDER = 2  # pixels of zeros: one to interpolate towards, one for rounding
BITS = 32  # positions are fixed-point numbers, so both directions see exactly the same weights
ONE = 1 << BITS
VIEWS_TOGETHER = 4  # neighbouring views cross nearly the same pixels, which are then in the cache
BAND = 256  # steps taken along a ray before moving to the next ray, for the same reason
WRITTEN_BAND = 128  # the same in the transpose, whose lines must also be written back


@njit(inline="always", error_model="numpy")
def trace(
    cos: float, sin: float, offset: float, divergence: float, size: int, begin: int, end: int
) -> tuple[bool, int, int, int, int, float]:
    """A ray's part in the image between steps `begin` and `end`.

    Returns whether it is steep, its first and last step, its position across at the first step, the
    change of position per step, and its length per step.
    """
    half = (size - 1) / 2
    x, y = offset * cos, offset * sin
    dx, dy = x * divergence - sin, y * divergence + cos
    steep = abs(dy) >= abs(dx)
    slope = dx / dy if steep else dy / dx
    start = BORDER + half + (x + (half - y) * slope if steep else (half + x) * slope - y)
    per_slope = 1 / slope if abs(slope) > 1e-12 else 1e12
    enters, leaves = (start - (BORDER - 1)) * per_slope, (start - (BORDER + size)) * per_slope
    first = math.ceil(min(max(min(enters, leaves), begin), end))
    stop = math.ceil(min(max(max(enters, leaves), begin), end))
    change = int(-slope * ONE)
    return steep, first, stop, int(start * ONE) + first * change, change, math.sqrt(1 + slope * slope)


@Kernel
def project(
    image: Array, sinogram: Array, cos: Array, sin: Array, offsets: Array, divergence: float, width: Width
) -> None:
    views, detectors = len(cos), len(offsets)
    side = image.shape[0]
    size = side - 2 * BORDER
    for group in prange(-(-views // VIEWS_TOGETHER)):
        for begin in range(0, size, BAND):
            for column in range(detectors):
                for view in range(group * VIEWS_TOGETHER, min(views, (group + 1) * VIEWS_TOGETHER)):
                    steep, first, stop, position, change, length = trace(
                        cos[view],
                        sin[view],
                        offsets[column],
                        divergence,
                        size,
                        begin,
                        min(size, begin + BAND),
                    )
                    along, across = (side, 1) if steep else (1, side)
                    total = rise = spread(0, image, width)
                    line = (first + BORDER) * along
                    for _ in range(first, stop):
                        pixel = line + (position >> BITS) * across
                        near, far = load(image, pixel, width), load(image, pixel + across, width)
                        total += near
                        rise += spread(position & (ONE - 1), image, width) * (far - near)
                        position += change
                        line += along
                    total += rise * spread(1 / ONE, image, width)
                    accumulate(sinogram, view * detectors + column, total * spread(length, image, width))


@Kernel
def transpose(
    image: Array,
    sinogram: Array,
    cos: Array,
    sin: Array,
    offsets: Array,
    divergence: float,
    width: Width,
    threads: int,
) -> None:
    views, detectors = len(cos), len(offsets)
    side = image.shape[0]
    size = side - 2 * BORDER
    bands = threads * -(-size // (threads * WRITTEN_BAND))
    # A thread owns a band of rows for the steep rays, then of columns for the flat ones: no two collide.
    for turn in range(2):
        along, across = (side, 1) if turn == 0 else (1, side)
        for band in prange(bands):
            begin, end = np.int64(band) * size // bands, (np.int64(band) + 1) * size // bands
            for group in range(0, views, VIEWS_TOGETHER):
                for column in range(detectors):
                    for view in range(group, min(views, group + VIEWS_TOGETHER)):
                        steep, first, stop, position, change, length = trace(
                            cos[view], sin[view], offsets[column], divergence, size, begin, end
                        )
                        if steep != (turn == 0):
                            continue
                        value = load(sinogram, view * detectors + column, width) * spread(
                            length, image, width
                        )
                        per_fraction = value * spread(1 / ONE, image, width)
                        line = (first + BORDER) * along
                        for _ in range(first, stop):
                            pixel = line + (position >> BITS) * across
                            far = spread(position & (ONE - 1), image, width) * per_fraction
                            accumulate(image, pixel, value - far)
                            accumulate(image, pixel + across, far)
                            position += change
                            line += along
