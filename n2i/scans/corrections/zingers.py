"""Zingers: spots where a stray ray hit the sensor itself. Each frame is searched and repaired alone.

A zinger is brighter than what surrounds it, and ends within a few pixels. So a wire or a bead, being dark, is
never one, and neither is a crack or a gap, which goes on.
"""

import numpy as np
from numpy.typing import NDArray

from n2i.scans.calibration.margins import MAD_TO_SIGMA
from n2i.scans.corrections.gaps import filled
from n2i.scans.corrections.kernels import inner, kernel
from n2i.scans.frames import Array

RING = 3  # pixels from a spot to the square that it is compared with
HALO = 2  # pixels around a spot's peak that may belong to it
MARGIN = RING + HALO
SIGNIFICANT = 5.0  # standard deviations of the noise
# As line integrals. A pore's image is blurred over more than a pixel, so a wider spot has to be brighter.
FAINTEST_PIXEL = 0.05
FAINTEST_SPOT = 0.2
NOISE_REACH = 8  # columns on each side, over which the noise near a spot is measured
PLAIN = 2.0  # times the thresholds: a zinger that leaves no doubt that the scan has them


def remove_zingers(y: Array) -> Array:
    """y [row, view, column], which may be overwritten, with its zingers interpolated. Needs MARGIN rows."""
    y = np.ascontiguousarray(y, np.float32)
    y[find_zingers(y)] = np.nan
    return filled(y)


def find_zingers(y: Array, strictness: float = 1.0) -> NDArray[np.bool_]:
    """The pixels of y [row, view, column] that zingers hit. Needs MARGIN rows."""
    hit = np.zeros(y.shape, np.bool_)
    if y.shape[-1] > 2 * NOISE_REACH:
        _search(np.ascontiguousarray(y, np.float32), strictness, hit)
    return hit


def has_zingers(y: Array) -> bool:
    """Whether a plain zinger is in one view alone. A pore or a hot pixel is in the next view too."""
    rows, views, columns = np.nonzero(find_zingers(y, PLAIN))
    around = np.clip(columns[:, None] + np.arange(-RING, RING + 1), 0, y.shape[2] - 1)
    here, alone = y[rows, views, columns], np.ones(len(rows), np.bool_)
    depth = np.median(y[rows[:, None], views[:, None], around], axis=1) - here
    for step in (-1, 1):
        other = y[rows[:, None], (views[:, None] + step) % y.shape[1], around]
        alone &= other.min(axis=1) - here > 0.7 * depth
    return bool((alone & (depth > 0)).any())


@kernel
def _search(y: Array, strictness: float, hit: NDArray[np.bool_]) -> None:
    rows, views, columns = y.shape
    depths, padded = np.empty(columns, np.float32), np.empty(columns + 2 * RING + 2, np.float32)
    for row in range(rows):
        for view in range(views):
            line = y[row, view]
            noise = _line_noise(line)
            least = strictness * max(FAINTEST_PIXEL, SIGNIFICANT * noise)
            _depths(line, padded, depths)
            for column in range(columns):
                if depths[column] > least:  # nearly every pixel fails this quick test
                    _examine(y[:, view], row, column, noise, strictness, hit[:, view])


@inner
def _depths(line: Array, padded: Array, depths: Array) -> None:
    """How much brighter each pixel is than both its sides. Of two pixels a side, one may be a zinger too."""
    reach, count = RING + 1, len(line)
    for k in range(reach):
        padded[k], padded[count + reach + k] = line[2 * reach - k], line[count - reach - 2 - k]
    for k in range(count):
        padded[k + reach] = line[k]
    for k in range(count):
        left, right = max(padded[k], padded[k + 1]), max(padded[k + 2 * reach - 1], padded[k + 2 * reach])
        depths[k] = min(left, right) - line[k]


@inner
def _examine(
    frame: Array, row: int, column: int, noise: float, strictness: float, hit: NDArray[np.bool_]
) -> None:
    wide, narrow = np.int64(RING), np.int64(1)  # or Numba would compile `_limit` for each constant
    # One row cannot tell a spot from a gap between two things.
    limit = _limit(frame, row, column, wide, noise, strictness) if len(frame) > 1 else -np.inf
    if limit > -np.inf:
        for r in range(max(row - HALO, 0), min(row + HALO + 1, len(frame))):
            for c in range(max(column - HALO, 0), min(column + HALO + 1, frame.shape[1])):
                hit[r, c] |= frame[r, c] < limit
    elif _limit(frame, row, column, narrow, noise, strictness) > -np.inf:
        hit[row, column] = True


@inner
def _limit(frame: Array, row: int, column: int, radius: int, noise: float, strictness: float) -> float:
    """If a zinger of this radius peaks at the pixel, the value below which others are part of it."""
    here = frame[row, column]
    faintest = FAINTEST_PIXEL if radius == 1 else FAINTEST_SPOT
    least = strictness * max(faintest, SIGNIFICANT * noise)
    around = _crossing(frame, row, column, radius)
    if around - here <= least:
        return -np.inf
    near, far = _square(frame, row, column, radius), _square(frame, row, column, np.int64(RING))
    around = min(around, near[len(near) // 4])  # a bright corner covers a quarter of the square
    relief = (far[len(far) // 2] - around) * (2 if radius == 1 else 1)  # a pore's walls rise gradually
    noise = max(noise, _local_noise(frame, row, column, radius))
    stands_out = around - here > strictness * max(faintest, relief, SIGNIFICANT * noise)
    return around - 2 * noise if stands_out else -np.inf


@inner
def _crossing(frame: Array, row: int, column: int, radius: int) -> float:
    """The brightest level on two opposite sides of a square around the pixel, as a line through it has."""
    top, bottom = max(row - radius, 0), min(row + radius, len(frame) - 1)
    left, right = max(column - radius, 0), min(column + radius, frame.shape[1] - 1)
    upright = level = -np.inf
    for r in (top, bottom):
        if r != row:
            upright = max(upright, frame[r, left : right + 1].min())
    for c in (left, right):
        if c != column:
            level = max(level, frame[top : bottom + 1, c].min())
    return min(level, upright) if bottom > top else level


@inner
def _square(frame: Array, row: int, column: int, radius: int) -> Array:
    """The values on that square, brightest first."""
    values, count = np.empty(8 * radius, np.float32), np.int64(0)
    for r in range(max(row - radius, 0), min(row + radius + 1, len(frame))):
        for c in range(max(column - radius, 0), min(column + radius + 1, frame.shape[1])):
            if max(abs(r - row), abs(c - column)) == radius:
                count = _insert(values, count, frame[r, c])
    return values[:count]


@inner
def _line_noise(line: Array) -> float:
    """From second differences, which are clipped so that zingers and edges count little."""
    limit = np.float32(np.inf)
    for _ in range(2):
        total = np.float32(0)
        for k in range(len(line) - 2):
            total += min(abs(line[k] + line[k + 2] - line[k + 1] - line[k + 1]), limit)
        limit = np.float32(3 * total / (len(line) - 2))
    return total / (len(line) - 2) * np.sqrt(np.pi / 12)


@inner
def _local_noise(frame: Array, row: int, column: int, lag: int) -> float:
    first = min(max(column - NOISE_REACH, 0), frame.shape[1] - 2 * NOISE_REACH - 1)
    patch = frame[max(row - 2, 0) : row + 3, first : first + 2 * NOISE_REACH + 1]
    sizes, count = np.empty(patch.size, np.float32), np.int64(0)
    for line in patch:
        for k in range(len(line) - lag):
            count = _insert(sizes, count, abs(line[k + lag] - line[k]))
    return MAD_TO_SIGMA * sizes[count // 2] / np.sqrt(2)


@inner
def _insert(ordered: Array, count: int, value: float) -> int:
    """Keeps the first `count` values in order. Numba takes seconds to compile its own sort."""
    place = count
    while place and ordered[place - 1] > value:
        ordered[place] = ordered[place - 1]
        place -= 1
    ordered[place] = value
    return count + 1
