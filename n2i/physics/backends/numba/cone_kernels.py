"""Which columns of voxels meet which columns of the detector, in an order that suits the caches.

In the source's plane these are the fan beam's two models: Joseph's for the projection, and interpolation at
each pixel for FBP. Both tables have BORDER spare columns at each side. Lengths are in pixels. Each value is
summed in one order, whatever the number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from n2i.physics.backends.numba.heights import inlined, pull, push
from n2i.physics.backends.numba.joseph import BITS, BORDER, ONE, Array, trace
from n2i.physics.backends.numba.threads import Kernel
from n2i.physics.geometry import NEAREST_DEPTH

RAY_VIEWS, BAND = 16, 16  # views whose rays are sorted by where they cross a band of so many steps
PIXEL_VIEWS, TILE = 8, 8  # views that are added to a square of so many columns of voxels at a time


class Cone(NamedTuple):
    size: int  # of the image
    detectors: int
    axis: float  # its column
    spacing: float  # of the columns, at the axis
    divergence: float
    source_row: float
    source_slice: float
    power: int
    slices: int
    rows: int
    margin: int  # column k of a table starts at element margin + k · its stride
    voxel_stride: int
    ray_stride: int


@Kernel
def project(volume: Array, data: Array, cos: Array, sin: Array, cone: Cone, threads: int) -> None:
    groups = threads * -(-len(cos) // (threads * RAY_VIEWS))
    for group in prange(groups):
        views = np.int64(group) * len(cos) // groups, (np.int64(group) + 1) * len(cos) // groups
        for begin in range(0, cone.size, BAND):
            _cross_band(volume, data, cos, sin, cone, views, begin, (True, True), False)


@Kernel
def transpose(volume: Array, data: Array, cos: Array, sin: Array, cone: Cone, threads: int) -> None:
    # A thread owns bands of rows for the steep rays, then of columns for the flat ones: no two collide.
    for turn in range(2):
        for thread in prange(threads):
            for begin in range(np.int64(thread) * BAND, cone.size, threads * BAND):
                for first in range(0, len(cos), RAY_VIEWS):
                    views = first, min(len(cos), first + RAY_VIEWS)
                    _cross_band(volume, data, cos, sin, cone, views, begin, (turn == 0, turn == 1), True)


@Kernel
def backproject(volume: Array, data: Array, cos: Array, sin: Array, cone: Cone, threads: int) -> None:
    tiles = -(-cone.size // TILE)
    for tile in prange(tiles * tiles):
        for first in range(0, len(cos), PIXEL_VIEWS):
            views = first, min(len(cos), first + PIXEL_VIEWS)
            _shade_tile(volume, data, cos, sin, cone, views, divmod(np.int64(tile), tiles), False)


@Kernel
def backproject_transpose(
    volume: Array, data: Array, cos: Array, sin: Array, cone: Cone, threads: int
) -> None:
    tiles, groups = -(-cone.size // TILE), threads * -(-len(cos) // (threads * PIXEL_VIEWS))
    for group in prange(groups):
        views = np.int64(group) * len(cos) // groups, (np.int64(group) + 1) * len(cos) // groups
        for tile in range(tiles * tiles):
            _shade_tile(volume, data, cos, sin, cone, views, divmod(tile, tiles), True)


@inlined
def _trace(cos: float, sin: float, column: int, cone: Cone, begin: int) -> Any:
    offset = (column - cone.axis) * cone.spacing
    return trace(cos, sin, offset, cone.divergence, cone.size, begin, min(cone.size, begin + BAND))


@njit(error_model="numpy")
def _in_order(cos: Array, sin: Array, cone: Cone, views: Any, begin: int, kinds: Any) -> Array:
    """The steep and flat columns of rays, as `kinds` allows, that cross a band, from one end to the other."""
    places = np.full((views[1] - views[0]) * cone.detectors, -1)
    counts = np.zeros(2 * (cone.size + 2 * BORDER) + 1, np.int64)
    for view in range(*views):
        for column in range(cone.detectors):
            steep, first, stop, position, change, _ = _trace(cos[view], sin[view], column, cone, begin)
            if first < stop and kinds[0 if steep else 1]:
                place = ((position + (stop - first - 1) // 2 * change) >> BITS) + steep * (len(counts) // 2)
                places[(view - views[0]) * cone.detectors + column] = place
                counts[place + 1] += 1
    starts = np.cumsum(counts)
    order = np.empty(starts[-1], np.int64)
    for ray in range(len(places)):
        if places[ray] >= 0:
            order[starts[places[ray]]] = views[0] * cone.detectors + ray
            starts[places[ray]] += 1
    return order


@njit(error_model="numpy")
def _cross_band(
    volume: Array,
    data: Array,
    cos: Array,
    sin: Array,
    cone: Cone,
    views: Any,
    begin: int,
    kinds: Any,
    back: bool,
) -> None:
    side, half, lengths = cone.size + 2 * BORDER, (cone.size - 1) / 2, (cone.slices, cone.rows)
    for ray in _in_order(cos, sin, cone, views, begin, kinds):
        view, column = divmod(ray, cone.detectors)
        steep, first, stop, position, change, length = _trace(cos[view], sin[view], column, cone, begin)
        along, across = (side, 1) if steep else (1, side)
        down, right = -cos[view] * cone.divergence, -sin[view] * cone.divergence  # how the depth grows
        per_step, per_position = (down, right) if steep else (right, down)
        depth = 1 + (first - half) * per_step + (position / ONE - BORDER - half) * per_position
        deeper = per_step + change / ONE * per_position
        at = cone.margin + cone.ray_stride * (view * (cone.detectors + 2 * BORDER) + BORDER + column)
        for step in range(first, stop):
            if depth >= NEAREST_DEPTH:
                near = cone.margin + cone.voxel_stride * (
                    (step + BORDER) * along + (position >> BITS) * across
                )
                far = (position & (ONE - 1)) * (length / ONE)
                pair, weights = (near, near + across * cone.voxel_stride), (length - far, far)
                line = cone.source_slice - cone.source_row * depth, depth, 1 / depth
                if back:
                    push(data, at, volume, pair, weights, line, lengths)
                else:
                    pull(data, at, volume, pair, weights, line, lengths)
            position, depth = position + change, depth + deeper


@njit(error_model="numpy")
def _shade_tile(
    volume: Array, data: Array, cos: Array, sin: Array, cone: Cone, views: Any, tile: Any, back: bool
) -> None:
    side, half, lengths = cone.size + 2 * BORDER, (cone.size - 1) / 2, (cone.rows, cone.slices)
    per_column = 1 / cone.spacing
    for i in range(tile[0] * TILE, min(cone.size, (tile[0] + 1) * TILE)):
        for j in range(tile[1] * TILE, min(cone.size, (tile[1] + 1) * TILE)):
            x, y, at = (
                j - half,
                half - i,
                cone.margin + cone.voxel_stride * ((i + BORDER) * side + j + BORDER),
            )
            for view in range(*views):
                depth = 1 + (y * cos[view] - x * sin[view]) * cone.divergence
                scale = 1 / depth
                column = (x * cos[view] + y * sin[view]) * per_column * scale + cone.axis
                if depth < NEAREST_DEPTH or not -1 < column < cone.detectors:
                    continue
                left, weight = math.floor(column), scale * scale if cone.power == 2 else scale
                near = cone.margin + cone.ray_stride * (view * (cone.detectors + 2 * BORDER) + BORDER + left)
                far = (column - left) * weight
                pair, weights = (near, near + cone.ray_stride), (weight - far, far)
                line = cone.source_row - cone.source_slice * scale, scale, depth
                if back:
                    push(volume, at, data, pair, weights, line, lengths)
                else:
                    pull(volume, at, data, pair, weights, line, lengths)
