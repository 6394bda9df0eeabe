"""Which columns of voxels meet which columns of the detector, in an order that suits the caches.

The views are upright: the rays to one detector column share a plane that runs along the slices. Seen from
above, these are the fan beam's two models: Joseph's for the projection, and interpolation at each pixel for
FBP. `views` is `tables.ray_table` for the first, and for the second `tables.matrices`, flattened to
[group, term, view] with LINKS views in a group. The volume and the data have BORDER spare columns at each
side. Each value is summed in one order, on any number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from n2i.physics.backends.numba.heights import EACH, LINKS, Links, pull, push, ramp, room
from n2i.physics.backends.numba.joseph import BITS, BORDER, ONE, Array
from n2i.physics.backends.numba.lanes import (
    greater,
    inlined,
    inner,
    lesser,
    load,
    real,
    spread,
    spread_bits,
    whole,
)
from n2i.physics.backends.numba.threads import Kernel
from n2i.physics.geometry import NEAREST_DEPTH

RAY_VIEWS, BAND = 16, LINKS  # views whose rays are sorted by where they cross a band of so many steps
TILE = 8  # views are added to a square of so many columns of voxels at a time


class Cone(NamedTuple):
    lines: int  # this and the next are of a slice
    columns: int
    detectors: int
    nearest: float  # as in `tables.nearest`
    power: int
    slices: int
    rows: int
    margin: int  # as in `heights.margin`
    voxel_stride: int  # from one column of a table to the next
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
    work, steps = room(cone.rows + 2 * cone.margin, data), ramp(data, EACH)
    for ray in _in_order(views, cone, some, begin, kinds):
        view, column = divmod(ray, cone.detectors)
        steep, first, stop, position, change, distance, further = _trace(views[view], column, cone, begin)
        along, across = (side, 1) if steep else (1, side)
        climb, spacing, widening = _at(views[view, 1], column)[0], views[view, 0, 1, 0], views[view, 1, 1, 0]
        height = _at(views[view, 0], column)[0] + distance * climb
        place = _line(BAND + (position & (ONE - 1)) / ONE, change / ONE, steps, data)  # never below zero
        cell = whole(place)
        share = place - real(cell, data)
        corner = (first + BORDER) * along + ((position >> BITS) - BAND) * across
        near = whole(_line(0, along, steps, data) + real(cell, data) * spread(across, data, EACH))
        live = lesser(
            _line(distance - cone.nearest, further, steps, data), _line(stop - first - 0.5, -1, steps, data)
        )
        links = Links(
            number=stop - first,
            origin=corner * cone.voxel_stride,
            across=across * cone.voxel_stride,
            near=near * spread_bits(cone.voxel_stride, EACH),
            near_weight=spread(1, data, EACH) - share,
            far_weight=share,
            start=_line(height, further * climb, steps, data),
            step=_line(spacing + distance * widening, further * widening, steps, data),
            live=live,
        )
        at = (view * (cone.detectors + 2 * BORDER) + BORDER + column) * cone.ray_stride
        if back is None:
            pull(data, at, volume, links, lengths, work)
        else:
            push(data, at, volume, links, lengths, work)


@inner
def _shade_tile(
    volume: Array, data: Array, views: Array, cone: Cone, some: Any, tile: Any, back: Any
) -> None:
    """`some` are groups. No depth changes along the axis, so that term holds the count of their views."""
    side, line, lengths = cone.columns + 2 * BORDER, cone.detectors + 2 * BORDER, (cone.rows, cone.slices)
    work, one = room(cone.slices + 2 * cone.margin, data), spread(1, data, EACH)
    left, right = spread(BORDER - 1, data, EACH), spread(BORDER + cone.detectors, data, EACH)
    lines = whole(ramp(data, EACH)) * spread_bits(line, EACH)
    for group in range(*some):
        terms = views[group]
        count = np.int64(terms[8, 0])
        for i in range(tile[0] * TILE, min(cone.lines, (tile[0] + 1) * TILE)):
            for j in range(tile[1] * TILE, min(cone.columns, (tile[1] + 1) * TILE)):
                depth = _term(terms, 2, i, j)
                scale = one / greater(depth, spread(NEAREST_DEPTH, data, EACH))
                column = _term(terms, 0, i, j) * scale + spread(BORDER, data, EACH)
                column = lesser(greater(column, left), right)  # past the detector, it reads a spare one
                weight = scale * scale if cone.power == 2 else scale if cone.power else one
                far_weight = (column - real(whole(column), data)) * weight
                links = Links(
                    number=int(count),
                    origin=group * LINKS * line * cone.ray_stride,
                    across=cone.ray_stride,
                    near=(lines + whole(column)) * spread_bits(cone.ray_stride, EACH),
                    near_weight=weight - far_weight,
                    far_weight=far_weight,
                    start=_term(terms, 1, i, j) * scale,
                    step=load(terms, 4, EACH) * scale,
                    live=depth - spread(NEAREST_DEPTH, data, EACH),
                )
                at = ((i + BORDER) * side + j + BORDER) * cone.voxel_stride
                if back is None:
                    pull(volume, at, data, links, lengths, work)
                else:
                    push(volume, at, data, links, lengths, work)


@inlined
def _line(first: float, change: float, steps: Any, like: Array) -> Any:
    return spread(first, like, EACH) + spread(change, like, EACH) * steps


@inlined
def _term(terms: Array, row: int, i: int, j: int) -> Any:
    """A row of each view's matrix, for a voxel of slice 0."""
    down, across = load(terms, 4 * row + 1, EACH), load(terms, 4 * row + 2, EACH)
    return load(terms, 4 * row + 3, EACH) + down * spread(i, terms, EACH) + across * spread(j, terms, EACH)
