"""Views that point anywhere, with the same two models as upright ones.

Each ray steps through the planes of voxels that it crosses most squarely, and interpolates between four
voxels in each (Joseph, 1982). Those are two pairs of neighbours in memory, so plain loads fill a vector and
there is no gather. Each value is summed in one order, whatever the number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from n2i.physics.backends.numba.cone_kernels import inside
from n2i.physics.backends.numba.joseph import BITS, BORDER, ONE, Array
from n2i.physics.backends.numba.lanes import inlined, inner, load, real, spread, spread_bits, total
from n2i.physics.backends.numba.squares import add_squares, load_squares
from n2i.physics.backends.numba.threads import Kernel
from n2i.physics.geometry import NEAREST_DEPTH

TILE, BAND = 16, 64  # a square of so many rays takes so many steps together, in the cache
PIXEL_VIEWS = 4  # that are added to a line of voxels at a time
ONE_STEP, TWO_STEPS = (0,) * 4, (0,) * 8
# For each lane: its step, and the side of the sample that its voxel is on, down and across.
STEPS, DOWN, ACROSS = np.array([[0, 0, 0, 0, 1, 1, 1, 1], [-1, -1, 1, 1] * 2, [-1, 1] * 4], np.int32)
RAY = np.dtype(
    [*((name, "i8") for name in ("first", "stop", "down", "fall", "across", "drift")), ("step", "f8")]
)


class Planes(NamedTuple):
    """A volume as [plane, line, column], with BORDER spare lines and columns at each side."""

    along: int  # this and the next two are the volume's axes, in that order
    down: int
    across: int
    number: int  # this and the next two are its shape, without the border
    lines: int
    columns: int
    line: int  # this and the next are distances in memory
    plane: int
    z: float  # this and the next two are a voxel's sizes
    y: float
    x: float
    nearest: float  # as in `tables.nearest`


@Kernel
def project(volume: Array, data: Array, table: Array, views: Array, planes: Planes, threads: int) -> None:
    """Adds those rays of the `views` that step through these planes. `table` is `tables.ray_table`."""
    strips = -(-len(data) // TILE)
    for thread in prange(threads):
        for task in range(np.int64(thread), len(views) * strips, threads):
            view, strip = divmod(task, strips)
            _cross(volume, data, table, views[view], strip * TILE, planes, (0, planes.number), None)


@Kernel
def transpose(volume: Array, data: Array, table: Array, views: Array, planes: Planes, threads: int) -> None:
    for thread in prange(threads):
        own = np.int64(thread) * planes.number // threads, (np.int64(thread) + 1) * planes.number // threads
        for view in views:
            for top in range(0, len(data), TILE):
                _cross(volume, data, table, view, top, planes, own, True)


@Kernel
def backproject(volume: Array, data: Array, matrices: Array, power: int, threads: int) -> None:
    """The data are [view, row, column], with a border."""
    for thread in prange(threads):
        lines = (
            np.int64(thread) * volume.shape[1] // threads,
            (np.int64(thread) + 1) * volume.shape[1] // threads,
        )
        _shade(volume, data, matrices, power, (0, len(data)), lines, None)


@Kernel
def backproject_transpose(volume: Array, data: Array, matrices: Array, power: int, threads: int) -> None:
    for thread in prange(threads):
        views = np.int64(thread) * len(data) // threads, (np.int64(thread) + 1) * len(data) // threads
        _shade(volume, data, matrices, power, views, (0, volume.shape[1]), True)


@inlined
def _at(terms: Array, row: int, column: int) -> tuple[float, float, float]:
    return (
        terms[2, 0] + row * terms[1, 0] + column * terms[0, 0],
        terms[2, 1] + row * terms[1, 1] + column * terms[0, 1],
        terms[2, 2] + row * terms[1, 2] + column * terms[0, 2],
    )


@inlined
def _trace(ray: Any, view: Array, row: int, column: int, planes: Planes, own: Any) -> None:
    """Its positions at step 0 and their changes are in fixed point. `across` also counts the planes."""
    d, a, b, c = _at(view[1], row, column), planes.along, planes.down, planes.across
    major = 0 if abs(d[0]) > max(abs(d[1]), abs(d[2])) else 1 if abs(d[1]) >= abs(d[2]) else 2
    ray.first = ray.stop = 0
    if major != a:
        return
    point, per_step = _at(view[0], row, column), 1 / d[a]
    fall, drift = d[b] * per_step, d[c] * per_step
    down, across = point[b] - point[a] * fall, point[c] - point[a] * drift
    first, stop = inside(down, fall, planes.lines, own[0], own[1])
    first, stop = inside(across, drift, planes.columns, first, stop)
    source = min(max(point[a] + planes.nearest * d[a], -1.0), float(planes.number))
    ray.first = max(first, math.ceil(source)) if d[a] > 0 else first
    ray.stop = stop if d[a] > 0 else min(stop, math.floor(source) + 1)
    ray.down, ray.fall = int((down + BORDER) * ONE), int(fall * ONE)
    ray.across, ray.drift = int((across + BORDER) * ONE), int(drift * ONE)
    z, y, x = d[0] * planes.z, d[1] * planes.y, d[2] * planes.x
    ray.step = math.sqrt(z * z + y * y + x * x) * abs(per_step)


@inner
def _cross(
    volume: Array, data: Array, table: Array, view: int, top: int, planes: Planes, own: Any, back: Any
) -> None:
    """A strip of TILE rows of one view, within the `own` planes. `back` is True or None."""
    rays, terms, height = np.empty(TILE * TILE, RAY), table[view], min(TILE, len(data) - top)
    for left in range(0, data.shape[2], TILE):
        width, low, high = min(TILE, data.shape[2] - left), own[1], own[0]
        for row in range(height):
            for column in range(width):
                ray = rays[row * TILE + column]
                _trace(ray, terms, top + row, left + column, planes, own)
                if ray.first < ray.stop:
                    low, high = min(low, ray.first), max(high, ray.stop)
        for begin in range(low, high, BAND):
            for row in range(height):
                values = data[top + row, view, left:]
                for column in range(width):
                    ray = rays[row * TILE + column]
                    first, stop = max(ray.first, begin), min(ray.stop, begin + BAND)
                    if first < stop and back is None:
                        values[column] += ray.step * _march(volume, ray, first, stop, planes, 0.0, back)
                    elif first < stop:
                        _march(volume, ray, first, stop, planes, ray.step * values[column], back)


@inlined
def _weights(down: Any, across: Any, like: Array, width: Any) -> Any:
    """From the fractions of the positions, less ½, as signed lanes."""
    half, unit = spread(0.5, like, width), spread(1 / ONE, like, width)
    lower, right = real(load(DOWN, 0, width), like) * unit, real(load(ACROSS, 0, width), like) * unit
    return (half + lower * real(down, like)) * (half + right * real(across, like))


@inlined
def _march(volume: Array, ray: Any, first: int, stop: int, planes: Planes, value: float, back: Any) -> float:
    """The sum of a ray's samples or, `back`, the value added to each."""
    line, plane, fall, drift = planes.line, planes.plane, ray.fall, ray.drift
    down, across, start = ray.down + first * fall, ray.across + first * drift, first * plane
    steps, found = load(STEPS, 0, TWO_STEPS), spread(0, volume, TWO_STEPS)
    lower = spread_bits(down + ONE // 2, TWO_STEPS) + steps * spread_bits(fall, TWO_STEPS)
    right = spread_bits(across + ONE // 2, TWO_STEPS) + steps * spread_bits(drift, TWO_STEPS)
    falls, drifts = spread_bits(2 * fall, TWO_STEPS), spread_bits(2 * drift, TWO_STEPS)
    for _ in range((stop - first) >> 1):
        places = (
            start + (down >> BITS) * line + (across >> BITS),
            start + plane + ((down + fall) >> BITS) * line + ((across + drift) >> BITS),
        )
        weights = _weights(lower, right, volume, TWO_STEPS)
        if back is None:
            found += weights * load_squares(volume, places, line)
        else:
            add_squares(volume, places, line, weights * spread(value, volume, TWO_STEPS))
        down, across, start = down + 2 * fall, across + 2 * drift, start + 2 * plane
        lower, right = lower + falls, right + drifts
    if not (stop - first) & 1:
        return total(found)
    place = (start + (down >> BITS) * line + (across >> BITS),)
    last = _weights(
        spread_bits(down + ONE // 2, ONE_STEP), spread_bits(across + ONE // 2, ONE_STEP), volume, ONE_STEP
    )
    if back is not None:
        add_squares(volume, place, line, last * spread(value, volume, ONE_STEP))
    return total(found) + total(last * load_squares(volume, place, line))


@inner
def _shade(
    volume: Array, data: Array, matrices: Array, power: int, views: Any, lines: Any, back: Any
) -> None:
    """The places and weights of a line of voxels are worked out first, in a loop that LLVM vectorises."""
    size, (_, rows, columns) = volume.shape[2], data.shape
    places, shares = np.empty(size, np.uint32), np.empty((3, size), data.dtype)
    lower, right, weight = shares[0], shares[1], shares[2]
    for first in range(views[0], views[1], PIXEL_VIEWS):
        for k in range(len(volume)):
            for i in range(lines[0], lines[1]):
                voxels = volume[k, i]
                for view in range(first, min(views[1], first + PIXEL_VIEWS)):
                    m, pixels = matrices[view], data[view].ravel()
                    u = m[0, 0] * k + m[0, 1] * i + m[0, 3]
                    v = m[1, 0] * k + m[1, 1] * i + m[1, 3]
                    w = m[2, 0] * k + m[2, 1] * i + m[2, 3]
                    du, dv, dw = m[0, 2], m[1, 2], m[2, 2]
                    for j in range(size):
                        x = np.float64(np.int32(j))
                        scale = 1 / max(w + x * dw, NEAREST_DEPTH)
                        column = min(max((u + x * du) * scale + BORDER, 0.0), columns - BORDER)
                        row = min(max((v + x * dv) * scale + BORDER, 0.0), rows - BORDER)
                        above, before = np.floor(row), np.floor(column)
                        places[j], lower[j], right[j] = (
                            np.int32(above * columns + before),
                            row - above,
                            column - before,
                        )
                        strength = scale * scale if power == 2 else scale if power else 1.0
                        weight[j] = strength if w + x * dw >= NEAREST_DEPTH else 0.0
                    for j in range(size):
                        a, one = np.uint64(places[j]), np.uint64(1)
                        b = a + np.uint64(columns)
                        if back is None:
                            upper = pixels[a] + right[j] * (pixels[a + one] - pixels[a])
                            under = pixels[b] + right[j] * (pixels[b + one] - pixels[b])
                            voxels[j] += weight[j] * (upper + lower[j] * (under - upper))
                        else:
                            under = voxels[j] * weight[j] * lower[j]
                            upper = voxels[j] * weight[j] - under
                            pixels[a] += upper - upper * right[j]
                            pixels[a + one] += upper * right[j]
                            pixels[b] += under - under * right[j]
                            pixels[b + one] += under * right[j]
