"""Which columns of voxels meet which columns of the detector, in an order that suits the caches.

The views are upright: the rays to one detector column share a plane that runs along the slices. Seen from
above, these are the fan beam's two models: Joseph's for the projection, and interpolation at each pixel for
FBP. `views` is `tables.ray_table` for the first, and `tables.matrices` for the second. The volume and the
data have BORDER spare columns at each side. Each value is summed in one order, on any number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from n2i.physics.backends.numba.heights import LANES, LINK, pull, push, vectors
from n2i.physics.backends.numba.joseph import BITS, BORDER, ONE, Array
from n2i.physics.backends.numba.lanes import inlined, inner
from n2i.physics.backends.numba.threads import Kernel
from n2i.physics.geometry import NEAREST_DEPTH

RAY_VIEWS, BAND = 16, 16  # views whose rays are sorted by where they cross a band of so many steps
PIXEL_VIEWS, TILE = 8, 8  # views that are added to a square of so many columns of voxels at a time


class Cone(NamedTuple):
    lines: int  # this and the next are of a slice
    columns: int
    detectors: int
    nearest: float  # as in `tables.nearest`
    power: int
    slices: int
    rows: int
    margin: int  # in vectors, as are the distances from one column of a table to the next
    voxel_stride: int
    ray_stride: int


@Kernel
def project(volume: Array, data: Array, views: Array, cone: Cone, threads: int) -> None:
    """The plain sum of each ray's samples."""
    groups = threads * -(-len(views) // (threads * RAY_VIEWS))
    for group in prange(groups):
        some = np.int64(group) * len(views) // groups, (np.int64(group) + 1) * len(views) // groups
        for begin in range(0, max(cone.lines, cone.columns), BAND):
            _cross_band(volume, data, views, cone, some, begin, (True, True), None)


@Kernel
def transpose(volume: Array, data: Array, views: Array, cone: Cone, threads: int) -> None:
    # A thread owns bands of rows for the steep rays, then of columns for the flat ones: no two collide.
    for turn in range(2):
        for thread in prange(threads):
            for begin in range(np.int64(thread) * BAND, cone.columns if turn else cone.lines, threads * BAND):
                for first in range(0, len(views), RAY_VIEWS):
                    some = first, min(len(views), first + RAY_VIEWS)
                    _cross_band(volume, data, views, cone, some, begin, (turn == 0, turn == 1), True)


@Kernel
def stretch(data: Array, views: Array, sizes: Array, detectors: int) -> None:
    """Multiply the data [view, column, row] by the length of each ray's steps. `sizes` are a voxel's."""
    for view in prange(len(views)):
        direction = views[view, 1]
        for column in range(detectors):
            z, i, j = _at(direction, column)
            per_step, line = 1 / max(abs(i), abs(j)), data[view, BORDER + column]
            level = ((i * sizes[1]) ** 2 + (j * sizes[2]) ** 2) * per_step**2
            first, climb = z * sizes[0] * per_step, direction[1, 0] * sizes[0] * per_step
            for row in range(len(line)):
                line[row] *= math.sqrt(level + (first + row * climb) ** 2)


@Kernel
def backproject(volume: Array, data: Array, views: Array, cone: Cone, threads: int) -> None:
    down, across = -(-cone.lines // TILE), -(-cone.columns // TILE)
    for thread in prange(threads):
        for tile in range(np.int64(thread), down * across, threads):
            _shade_tile(volume, data, views, cone, (0, len(views)), divmod(tile, across), None)


@Kernel
def backproject_transpose(volume: Array, data: Array, views: Array, cone: Cone, threads: int) -> None:
    down, across = -(-cone.lines // TILE), -(-cone.columns // TILE)
    for thread in prange(threads):
        some = np.int64(thread) * len(views) // threads, (np.int64(thread) + 1) * len(views) // threads
        for tile in range(down * across):
            _shade_tile(volume, data, views, cone, some, divmod(tile, across), True)


@inlined
def inside(start: float, slope: float, size: int, begin: int, end: int) -> tuple[int, int]:
    """Those of the steps from `begin` to `end` at which start + step · slope is between -1 and `size`."""
    per_slope = 1 / slope if abs(slope) > 1e-12 else 1e12
    enters, leaves = (-1 - start) * per_slope, (size - start) * per_slope
    first, stop = min(max(min(enters, leaves), begin), end), min(max(max(enters, leaves), begin), end)
    return math.ceil(first), math.ceil(stop)


@inlined
def _at(terms: Array, column: int) -> tuple[float, float, float]:
    """A ray's point or direction, in row 0."""
    return (
        terms[2, 0] + column * terms[0, 0],
        terms[2, 1] + column * terms[0, 1],
        terms[2, 2] + column * terms[0, 2],
    )


@inlined
def _scratch(links: int, length: int, cone: Cone, like: Array) -> tuple[Array, Array]:
    """Room for the links of one column, and for their blends, which start on a vector's boundary."""
    line = (vectors(length) + 2 * cone.margin) * LANES
    memory = np.zeros(links * line + LANES, like.dtype)
    first = -(memory.ctypes.data // memory.itemsize) % LANES
    return np.empty(links, LINK), memory[np.int64(first) :][: links * line].reshape(links, line)


@inlined
def _trace(view: Array, column: int, cone: Cone, begin: int) -> Any:
    """A column of rays within a band.

    Returns whether it is steep, its first and last step, and at the first step its position across and its
    distance from its point, each with its change per step.
    """
    (_, i, j), (_, di, dj) = _at(view[0], column), _at(view[1], column)
    steep = abs(di) >= abs(dj)
    origin, place, major, minor = (i, j, di, dj) if steep else (j, i, dj, di)
    steps, size = (cone.lines, cone.columns) if steep else (cone.columns, cone.lines)
    per_step = 1 / major
    slope = minor * per_step
    start, change = place - origin * slope, int(slope * ONE)
    first, stop = inside(start, slope, size, begin, min(steps, begin + BAND))
    position = int((start + BORDER) * ONE) + first * change
    return steep, first, stop, position, change, (first - origin) * per_step, per_step


@inner
def _in_order(views: Array, cone: Cone, some: Any, begin: int, kinds: Any) -> Array:
    """The steep and flat columns of rays, as `kinds` allows, that cross a band, from one end to the other."""
    places = np.full((some[1] - some[0]) * cone.detectors, -1)
    counts = np.zeros(2 * (max(cone.lines, cone.columns) + 2 * BORDER) + 1, np.int64)
    for view in range(*some):
        for column in range(cone.detectors):
            steep, first, stop, position, change, _, _ = _trace(views[view], column, cone, begin)
            if first < stop and kinds[0 if steep else 1]:
                place = ((position + (stop - first - 1) // 2 * change) >> BITS) + steep * (len(counts) // 2)
                places[(view - some[0]) * cone.detectors + column] = place
                counts[place + 1] += 1
    starts = np.cumsum(counts)
    order = np.empty(starts[-1], np.int64)
    for ray in range(len(places)):
        if places[ray] >= 0:
            order[starts[places[ray]]] = some[0] * cone.detectors + ray
            starts[places[ray]] += 1
    return order


@inner
def _cross_band(
    volume: Array, data: Array, views: Array, cone: Cone, some: Any, begin: int, kinds: Any, back: Any
) -> None:
    """`back` is True or None, of which Numba compiles only the one branch."""
    side, lengths = cone.columns + 2 * BORDER, (cone.slices, cone.rows)
    links, blends = _scratch(BAND, cone.slices if back is None else cone.rows, cone, data)
    for ray in _in_order(views, cone, some, begin, kinds):
        view, column = divmod(ray, cone.detectors)
        terms = views[view]
        steep, first, stop, position, change, distance, further = _trace(terms, column, cone, begin)
        along, across = (side, 1) if steep else (1, side)
        height, climb, count = _at(terms[0], column)[0], _at(terms[1], column)[0], 0
        spacing, widening = terms[0, 1, 0], terms[1, 1, 0]  # of the rows
        for step in range(first, stop):
            link, share = links[np.uint64(count)], (position & (ONE - 1)) * (1 / ONE)
            link.near = ((step + BORDER) * along + (position >> BITS) * across) * cone.voxel_stride
            link.far = link.near + across * cone.voxel_stride
            link.near_weight, link.far_weight = 1 - share, share
            link.start, link.step = height + distance * climb, spacing + distance * widening
            link.per_step = 1 / link.step
            count += distance >= cone.nearest
            position, distance = position + change, distance + further
        at = (view * (cone.detectors + 2 * BORDER) + BORDER + column) * cone.ray_stride
        if back is None:
            pull(data, at, volume, links, count, lengths, blends)
        else:
            push(data, at, volume, links, count, lengths, blends)


@inner
def _shade_tile(
    volume: Array, data: Array, views: Array, cone: Cone, some: Any, tile: Any, back: Any
) -> None:
    side, line, lengths = cone.columns + 2 * BORDER, cone.detectors + 2 * BORDER, (cone.rows, cone.slices)
    links, blends = _scratch(PIXEL_VIEWS, cone.rows if back is None else cone.slices, cone, data)
    flat = views.ravel()
    for first in range(some[0], some[1], PIXEL_VIEWS):
        for i in range(tile[0] * TILE, min(cone.lines, (tile[0] + 1) * TILE)):
            for j in range(tile[1] * TILE, min(cone.columns, (tile[1] + 1) * TILE)):
                count = 0
                for view in range(first, min(some[1], first + PIXEL_VIEWS)):
                    link, depth = links[np.uint64(count)], _term(flat, 3 * view + 2, i, j)
                    scale = 1 / depth
                    column = _term(flat, 3 * view, i, j) * scale + BORDER
                    if depth >= NEAREST_DEPTH and BORDER - 1 < column < cone.detectors + BORDER:
                        weight = scale * scale if cone.power == 2 else scale if cone.power else 1.0
                        link.near = (view * line + int(column)) * cone.ray_stride
                        link.far = link.near + cone.ray_stride
                        link.far_weight = (column - int(column)) * weight
                        link.near_weight = weight - link.far_weight
                        link.start = _term(flat, 3 * view + 1, i, j) * scale
                        link.step = flat[np.uint64(12 * view + 4)] * scale
                        link.per_step, count = 1 / link.step, count + 1
                at = ((i + BORDER) * side + j + BORDER) * cone.voxel_stride
                if back is None:
                    pull(volume, at, data, links, count, lengths, blends)
                else:
                    push(volume, at, data, links, count, lengths, blends)


@inlined
def _term(matrices: Array, row: int, i: int, j: int) -> float:
    """A row of the flattened matrices, for a voxel of slice 0."""
    at = 4 * row
    return matrices[np.uint64(at + 1)] * i + matrices[np.uint64(at + 2)] * j + matrices[np.uint64(at + 3)]
