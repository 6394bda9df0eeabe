"""Joseph's projector for views that point anywhere, and its transpose.

Each ray steps through the planes of voxels that it crosses most squarely, and interpolates between four
voxels in each. One view would take each voxel from main memory, so the volume is cut into bricks that stay in
the cache for all the views. A brick is STEPS planes thick, with a lane for each. It owns the rays that cross
its middle plane within its square, and has a halo for their ends.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from n2i.physics.backends.numba.joseph import Array
from n2i.physics.backends.numba.lanes import (
    OPTIONS,
    centred,
    inlined,
    inner,
    load,
    prefetch,
    real,
    spread,
    spread_bits,
    store,
    total,
    where_negative,
    whole,
)
from n2i.physics.backends.numba.squares import add_squares, load_squares
from n2i.physics.backends.numba.threads import Kernel

STEPS, SIDE = 16, 48
WIDTH, HALF = (0,) * STEPS, (STEPS - 1) / 2
HALO = STEPS // 2 + 1  # a ray moves at most one voxel aside in a step
WIDE = SIDE + 2 * HALO
BRICK = STEPS, WIDE, WIDE, 2  # each voxel and the one below it, so that a square lies in one piece
PLANE_STARTS = np.arange(STEPS, dtype=np.int32) * math.prod(BRICK[1:])
RAYS = 64  # of a detector row are traced at a time
# The rows of `rays`. The first six are three values at the middle plane, and their changes in a step.
DOWN, FALL, ACROSS, DRIFT, DISTANCE, FURTHER, LENGTH = (k * RAYS for k in range(7))
SHARES = 7 * RAYS  # this and the next are where the parts of a thread's scratch start, after `rays`
CELLS = SHARES + 2 * STEPS * RAYS
SCRATCH = CELLS + math.prod(BRICK)

# All bricks must round a ray alike, to agree on its owner. So no product and sum may be fused.
uncontracted = njit(forceinline=True, **OPTIONS)


class Planes(NamedTuple):
    """A volume as [plane, line, column]. The tables have their axes in that order too."""

    number: int  # this and the next two are its shape
    lines: int
    columns: int
    plane_stride: int
    line_stride: int
    column_stride: int
    thickness: float  # this and the next two are a voxel's sizes
    height: float
    width: float
    before_lines: bool  # whether the planes get a ray that crosses the lines just as squarely
    before_columns: bool
    nearest: float  # as in `tables.nearest`


@Kernel
def cross(
    volume: Array,
    data: Array,
    table: Array,
    matrices: Array,
    views: Array,
    planes: Planes,
    corners: Array,
    scratch: Array,
    places: Array,
    back: bool,
) -> None:
    """Add the rays of the bricks with these `corners` to the data or, `back`, to the flat volume.

    `table` and `matrices` are those of `tables`. `scratch` and `places` have a row for each thread.
    """
    for thread in prange(len(scratch)):
        for number in range(np.int64(thread), len(corners), len(scratch)):
            corner = corners[number, 0], corners[number, 1], corners[number, 2]
            _cross_brick(
                volume, data, table, matrices, views, planes, corner, scratch[thread], places[thread], back
            )


@inner
def _cross_brick(
    volume: Array,
    data: Array,
    table: Array,
    matrices: Array,
    views: Array,
    planes: Planes,
    corner: Any,
    scratch: Array,
    places: Array,
    back: bool,
) -> None:
    rays, shares, brick = scratch[:SHARES], scratch[SHARES:CELLS], scratch[CELLS:]
    for cell in range(len(brick)):
        brick[cell] = 0
    if not back:
        _exchange(volume, brick, planes, corner, back)
    for view in views:
        left, right, top, bottom = _shadow(matrices[view], planes, corner, data.shape[2], len(data))
        for row in range(top, bottom):
            for first in range(left, right, RAYS):
                count, values = min(RAYS, right - first), data[row, view, first:]
                for ahead in range(count // STEPS + 2):
                    prefetch(values, data.shape[1] * data.shape[2] // STEPS + ahead, WIDTH)
                _trace(rays, table[view], row, first, count, planes, corner)
                _march(brick, values, rays, shares, places, count, back)
    if back:
        _exchange(volume, brick, planes, corner, back)


@inner
def _exchange(volume: Array, brick: Array, planes: Planes, corner: Any, back: bool) -> None:
    """Copy the volume into the brick, or add the brick to the volume."""
    top, left = corner[1] - HALO, corner[2] - HALO
    for line in range(max(0, top + 1), min(planes.lines, top + WIDE)):
        for step in range(min(STEPS, planes.number - corner[0])):
            start = (corner[0] + step) * planes.plane_stride + line * planes.line_stride
            cells = 2 * ((step * WIDE + line - top) * WIDE - left)
            for column in range(max(0, left), min(planes.columns, left + WIDE)):
                voxel, own = np.uint64(start + column * planes.column_stride), np.uint64(cells + 2 * column)
                above = own - np.uint64(2 * WIDE - 1)
                if back:
                    volume[voxel] += brick[own] + brick[above]
                else:
                    brick[own] = brick[above] = volume[voxel]


@inner
def _shadow(matrix: Array, planes: Planes, corner: Any, detectors: int, rows: int) -> Any:
    """The columns and the rows whose rays may cross a brick's square: the first and the stop of each."""
    left = top = nearest = math.inf
    right = bottom = farthest = -math.inf
    for number in range(4):
        i = min(corner[1] + number // 2 * SIDE, planes.lines + HALO)
        j = min(corner[2] + number % 2 * SIDE, planes.columns + HALO)
        place = corner[0] + HALF, i, j
        u, v, w = _times(matrix[0], place), _times(matrix[1], place), _times(matrix[2], place)
        left, right, top, bottom = min(left, u / w), max(right, u / w), min(top, v / w), max(bottom, v / w)
        nearest, farthest = min(nearest, w), max(farthest, w)
    if nearest < 1e-6 and farthest > -1e-6:  # it passes the source
        return 0, detectors, 0, rows
    return _span(left, right, detectors) + _span(top, bottom, rows)


@inlined
def _times(row: Array, place: Any) -> float:
    return row[0] * place[0] + row[1] * place[1] + row[2] * place[2] + row[3]


@inlined
def _span(low: float, high: float, size: int) -> tuple[int, int]:
    return int(min(max(low, 0.0), float(size))), int(min(max(high + 1.5, 0.0), float(size)))


@uncontracted
def _trace(rays: Array, terms: Array, row: int, first: int, count: int, planes: Planes, corner: Any) -> None:
    """Fill `rays`, in a loop that LLVM vectorises. One that is not the brick's gets a LENGTH of zero."""
    (point, sideways), (direction, turning) = _in_row(terms[0], row), _in_row(terms[1], row)
    plane, top, left = corner
    like, thickness = rays.dtype.type, planes.thickness
    for k in range(np.uint64((count + 7) & -8)):
        column = np.float64(np.int32(first + np.int64(k)))
        (at, i, j), (along, down, across) = (
            _moved(point, sideways, column),
            _moved(direction, turning, column),
        )
        further = 1 / along
        distance, fall, drift = (plane + HALF - at) * further, down * further, across * further
        i, j = i + distance * down, j + distance * across
        is_own = (abs(along) > abs(down)) | (planes.before_lines & (abs(along) == abs(down)))
        is_own &= (abs(along) > abs(across)) | (planes.before_columns & (abs(along) == abs(across)))
        is_own &= (top <= i) & (i < top + SIDE) & (left <= j) & (j < left + SIDE)
        is_own &= abs(i - (planes.lines - 1) / 2) < (planes.lines + 1) / 2 + HALF * abs(fall)
        is_own &= abs(j - (planes.columns - 1) / 2) < (planes.columns + 1) / 2 + HALF * abs(drift)
        rays[np.uint64(DOWN) + k], rays[np.uint64(FALL) + k] = i - (top - HALO), fall
        rays[np.uint64(ACROSS) + k], rays[np.uint64(DRIFT) + k] = j - (left - HALO), drift
        rays[np.uint64(DISTANCE) + k], rays[np.uint64(FURTHER) + k] = distance - planes.nearest, further
        y, x = like(fall * (planes.height / thickness)), like(drift * (planes.width / thickness))
        rays[np.uint64(LENGTH) + k] = (
            like(thickness) * np.sqrt(like(1) + y * y + x * x) if is_own else like(0)
        )


@uncontracted
def _in_row(terms: Array, row: int) -> Any:
    """A point or a direction in that row's first column, and its change with the column."""
    column, step = (terms[0, 0], terms[0, 1], terms[0, 2]), (terms[1, 0], terms[1, 1], terms[1, 2])
    return _moved((terms[2, 0], terms[2, 1], terms[2, 2]), step, np.float64(row)), column


@uncontracted
def _moved(start: Any, step: Any, count: float) -> Any:
    return start[0] + count * step[0], start[1] + count * step[1], start[2] + count * step[2]


@inlined
def _at_steps(rays: Array, row: int, k: int) -> Any:
    middle, change = rays[np.uint64(row + k)], rays[np.uint64(row + RAYS + k)]
    return spread(middle, rays, WIDTH) + centred(rays, WIDTH) * spread(change, rays, WIDTH)


@inlined
def _march(
    brick: Array, values: Array, rays: Array, shares: Array, places: Array, count: int, back: bool
) -> None:
    """The places go through memory, from which they are quicker to take one by one than from a vector."""
    for k in range(count):
        down, across = _at_steps(rays, DOWN, k), _at_steps(rays, ACROSS, k)
        line, column = whole(down), whole(across)
        cell = line * spread_bits(WIDE, WIDTH) + column
        store(places, k, load(PLANE_STARTS, 0, WIDTH) + cell + cell)
        store(shares, 2 * k, down - real(line, rays))
        store(shares, 2 * k + 1, across - real(column, rays))
    for phase in range(2):  # neighbours add to the same voxels, and each would wait for the last one's stores
        for k in range(phase, count, 2):
            length = rays[np.uint64(LENGTH + k)]
            if length == 0:
                continue
            lower, right = load(shares, 2 * k, WIDTH), load(shares, 2 * k + 1, WIDTH)
            distances, zero = _at_steps(rays, DISTANCE, k), spread(0, rays, WIDTH)
            if back:
                value = where_negative(distances, zero, spread(length * values[np.uint64(k)], rays, WIDTH))
                far = value * right
                near = value - far
                weights = near - near * lower, near * lower, far - far * lower, far * lower
                add_squares(brick, places, k, weights)
            else:
                a, b, c, d = load_squares(brick, places, k, WIDTH)
                near, far = a + lower * (b - a), c + lower * (d - c)
                samples = where_negative(distances, zero, near + right * (far - near))
                values[np.uint64(k)] += length * total(samples)
