"""Which columns of voxels meet which columns of the detector, in an order that suits the caches.

In the source's plane these are the fan beam's two models: Joseph's for the projection, and interpolation at
each pixel for FBP. Both tables have BORDER spare columns at each side. Lengths are in pixels. Each value is
summed in one order, whatever the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from n2i.physics.backends.numba.heights import LANES, LINK, inlined, inner, pull, push, vectors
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
    margin: int  # in vectors, as are the distances from one column of a table to the next
    voxel_stride: int
    ray_stride: int


@Kernel
def project(volume: Array, data: Array, cos: Array, sin: Array, cone: Cone, threads: int) -> None:
    groups = threads * -(-len(cos) // (threads * RAY_VIEWS))
    for group in prange(groups):
        views = np.int64(group) * len(cos) // groups, (np.int64(group) + 1) * len(cos) // groups
        for begin in range(0, cone.size, BAND):
            _cross_band(volume, data, cos, sin, cone, views, begin, (True, True), None)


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
    for thread in prange(threads):
        for tile in range(np.int64(thread), tiles * tiles, threads):
            _shade_tile(volume, data, cos, sin, cone, (0, len(cos)), divmod(tile, tiles), None)


@Kernel
def backproject_transpose(
    volume: Array, data: Array, cos: Array, sin: Array, cone: Cone, threads: int
) -> None:
    tiles = -(-cone.size // TILE)
    for thread in prange(threads):
        views = np.int64(thread) * len(cos) // threads, (np.int64(thread) + 1) * len(cos) // threads
        for tile in range(tiles * tiles):
            _shade_tile(volume, data, cos, sin, cone, views, divmod(tile, tiles), True)


@inlined
def _scratch(links: int, length: int, cone: Cone, like: Array) -> tuple[Array, Array]:
    """Room for the links of one column, and for their blends, which start on a vector's boundary."""
    line = (vectors(length) + 2 * cone.margin) * LANES
    memory = np.zeros(links * line + LANES, like.dtype)
    first = -(memory.ctypes.data // memory.itemsize) % LANES
    return np.empty(links, LINK), memory[np.int64(first) :][: links * line].reshape(links, line)


@inlined
def _trace(cos: float, sin: float, column: int, cone: Cone, begin: int) -> Any:
    offset = (column - cone.axis) * cone.spacing
    return trace(cos, sin, offset, cone.divergence, cone.size, begin, min(cone.size, begin + BAND))


@inner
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


@inner
def _cross_band(
    volume: Array,
    data: Array,
    cos: Array,
    sin: Array,
    cone: Cone,
    views: Any,
    begin: int,
    kinds: Any,
    back: Any,
) -> None:
    """`back` is True or None, of which Numba compiles only the one branch."""
    side, half, lengths = cone.size + 2 * BORDER, (cone.size - 1) / 2, (cone.slices, cone.rows)
    links, blends = _scratch(BAND, cone.slices if back is None else cone.rows, cone, data)
    for ray in _in_order(cos, sin, cone, views, begin, kinds):
        view, column = divmod(ray, cone.detectors)
        steep, first, stop, position, change, length = _trace(cos[view], sin[view], column, cone, begin)
        along, across = (side, 1) if steep else (1, side)
        down, right = -cos[view] * cone.divergence, -sin[view] * cone.divergence  # how the depth grows
        per_step, per_position = (down, right) if steep else (right, down)
        depth = 1 + (first - half) * per_step + (position / ONE - BORDER - half) * per_position
        deeper, count = per_step + change / ONE * per_position, 0
        for step in range(first, stop):
            link, share = links[np.uint64(count)], (position & (ONE - 1)) * (length / ONE)
            link.near = ((step + BORDER) * along + (position >> BITS) * across) * cone.voxel_stride
            link.far = link.near + across * cone.voxel_stride
            link.near_weight, link.far_weight = length - share, share
            link.start, link.step, link.per_step = (
                cone.source_slice - cone.source_row * depth,
                depth,
                1 / depth,
            )
            count += depth >= NEAREST_DEPTH
            position, depth = position + change, depth + deeper
        at = (view * (cone.detectors + 2 * BORDER) + BORDER + column) * cone.ray_stride
        if back is None:
            pull(data, at, volume, links, count, lengths, blends)
        else:
            push(data, at, volume, links, count, lengths, blends)


@inner
def _shade_tile(
    volume: Array, data: Array, cos: Array, sin: Array, cone: Cone, views: Any, tile: Any, back: Any
) -> None:
    side, half, lengths = cone.size + 2 * BORDER, (cone.size - 1) / 2, (cone.rows, cone.slices)
    links, blends = _scratch(PIXEL_VIEWS, cone.rows if back is None else cone.slices, cone, data)
    per_column, line = 1 / cone.spacing, cone.detectors + 2 * BORDER
    for first in range(views[0], views[1], PIXEL_VIEWS):
        for i in range(tile[0] * TILE, min(cone.size, (tile[0] + 1) * TILE)):
            for j in range(tile[1] * TILE, min(cone.size, (tile[1] + 1) * TILE)):
                x, y, count = j - half, half - i, 0
                for view in range(first, min(views[1], first + PIXEL_VIEWS)):
                    c, s, link = cos[np.uint64(view)], sin[np.uint64(view)], links[np.uint64(count)]
                    depth = 1 + (y * c - x * s) * cone.divergence
                    scale = 1 / depth
                    column = (x * c + y * s) * per_column * scale + (cone.axis + BORDER)
                    if depth >= NEAREST_DEPTH and BORDER - 1 < column < cone.detectors + BORDER:
                        weight = scale * scale if cone.power == 2 else scale
                        link.near = (view * line + int(column)) * cone.ray_stride
                        link.far = link.near + cone.ray_stride
                        link.far_weight = (column - int(column)) * weight
                        link.near_weight = weight - link.far_weight
                        link.start = cone.source_row - cone.source_slice * scale
                        link.step, link.per_step, count = scale, depth, count + 1
                at = ((i + BORDER) * side + j + BORDER) * cone.voxel_stride
                if back is None:
                    pull(volume, at, data, links, count, lengths, blends)
                else:
                    push(volume, at, data, links, count, lengths, blends)
