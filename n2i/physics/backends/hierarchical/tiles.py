"""Backprojection tile by tile, from far fewer views than the scan has.

Seen from a tile's middle, the shadow of any voxel in it moves slowly with the angle. So each view is moved
and scaled until the middle's shadow stands still, with one row for each slice. The views are merged into
evenly spaced ones, by the transpose of interpolation in the angle, and only those are backprojected. Their
number goes with the tile's side, not the image's.

Tiles count from the axis, and each is summed in one order, so neither a crop nor the threads move a value.
"""

import math

import numpy as np
from numba import prange

from n2i.physics.backends.hierarchical import views
from n2i.physics.backends.hierarchical.views import BEFORE, SPLINE_REACH, TAPS, TOGETHER, Orbit, TileLayout
from n2i.physics.backends.numba.joseph import Array, Width
from n2i.physics.backends.numba.lanes import inner
from n2i.physics.backends.numba.threads import Kernel

BATCH, GROUP = 6, 6  # views that are merged at a time, and merged ones that are backprojected at a time


@Kernel
def backproject(volume: Array, data: Array, orbit: Orbit, box: Array, width: Width, threads: int) -> None:
    """Fill the volume [slice, row, column] from data [1 + view · detectors + column, row].

    Only the tiles that meet the `box` are filled. It has the start and the stop of rows, and of columns.
    """
    size, side = volume.shape[1], orbit.side
    first_row = box[0, 0] - (box[0, 0] - size // 2) % side
    first_column = box[1, 0] - (box[1, 0] - size // 2) % side
    down, across = -((first_row - box[0, 1]) // side), -((first_column - box[1, 1]) // side)
    for thread in prange(threads):
        for number in range(np.int64(thread), down * across, threads):
            i, j = divmod(number, across)
            _fill_tile(volume, data, orbit, first_row + i * side, first_column + j * side, width)


@inner
def _fill_tile(volume: Array, data: Array, orbit: Orbit, top: int, left: int, width: Width) -> None:
    (slices, size, _), side, lanes, angles = volume.shape, orbit.side, len(width), orbit.angles
    tile, step = _laid_out(left + (side - size) / 2, (size - side) / 2 - top, slices, data, orbit, lanes)
    cells, vectors = tile.columns * tile.height * lanes, -(-slices // lanes)
    moved, merged = _zeros(BATCH, cells, data, lanes), _zeros(TAPS, cells, data, lanes)
    ready, sums = _zeros(GROUP, cells, data, lanes), _zeros(side * side, (vectors | 1) * lanes, data, lanes)
    shares, middles = np.empty((BATCH, TAPS), data.dtype), np.empty((GROUP, 4))
    box = max(0, -top), min(side, size - top), max(0, -left), min(side, size - left)

    view = waiting = oldest = newest = 0  # the merged views from `oldest` up to `newest` are still open
    while view < len(angles) or oldest < newest:
        first = int(angles[view] / step) if view < len(angles) else newest
        if oldest < min(first, newest):
            views.sharpen(ready[waiting], merged[oldest % TAPS], width)
            cos, sin = math.cos((oldest - BEFORE) * step), math.sin((oldest - BEFORE) * step)
            column, scale = views.shadow(tile.x, tile.y, cos, sin, orbit)
            for place, value in enumerate((cos, sin, column, 1 / scale)):
                middles[waiting, place] = value
            oldest, waiting = oldest + 1, waiting + 1
            if waiting == GROUP or (view == len(angles) and oldest == newest):
                views.shade(sums, ready, middles[:waiting], tile, orbit, box, vectors, width)
                waiting = 0
            continue
        oldest, newest, count = first, first + TAPS, 0
        while count < BATCH and view < len(angles) and int(angles[view] / step) == first:
            weight = views.move(moved[count], data, tile, orbit, view, width)
            fraction = views.fraction(angles[view] / step, orbit)
            for tap in range(TAPS):
                shares[count, (first + tap) % TAPS] = weight * orbit.interpolator[fraction, tap]
            view, count = view + 1, count + 1
        views.merge(merged, moved, shares, count, width)

    for i in range(box[0], box[1]):
        for k in range(np.uint64(slices)):
            for j in range(box[2], box[3]):
                volume[k, np.uint64(top + i), np.uint64(left + j)] = sums[np.uint64(i * side + j), k]


@inner
def _laid_out(
    x: float, y: float, slices: int, like: Array, orbit: Orbit, lanes: int
) -> tuple[TileLayout, float]:
    """The tile about that point, and the angle between its merged views."""
    radius, away = (orbit.side - 1) / math.sqrt(2), math.hypot(x, y)
    scale = 1 / (1 - (away + radius) * orbit.divergence)  # the largest
    travel = radius * max(orbit.per_column, 0.5) * scale
    highest = max(abs(orbit.source_slice), abs(slices - 1 - orbit.source_slice)) + lanes
    halo = math.ceil(highest * radius * orbit.divergence * scale) + SPLINE_REACH
    reach = travel * math.hypot(1, away * orbit.divergence * scale)  # the rays may be slanted
    columns, height = TOGETHER * math.ceil((2 * reach + 1.1) / TOGETHER), -(-(slices + 2 * halo) // lanes)
    lines = _zeros(GROUP, (int((height + 1) * scale) + 4) * lanes, like, lanes)
    tents = _zeros(height * (int(lanes * (scale - 1)) + 3), lanes, like, lanes)
    tile = TileLayout(x, y, columns, halo, height, lines, tents, np.empty(height + GROUP, np.int64))
    return tile, math.tau / math.ceil(math.tau * orbit.density * travel)


@inner
def _zeros(rows: int, length: int, like: Array, lanes: int) -> Array:
    """They start on a vector's boundary, and a load may pass their ends."""
    memory = np.zeros(rows * length + 6 * lanes, like.dtype)
    first = np.int64(memory.ctypes.data) // memory.itemsize % lanes
    return memory[2 * lanes - first :][: rows * length].reshape(rows, length)
