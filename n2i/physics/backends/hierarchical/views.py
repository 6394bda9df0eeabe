"""One tile's own views: making them from the scan's, and backprojecting them.

A view is [column, height], with the height in the lanes. Lengths are in pixels. A vector that starts between
two lines of the cache is slow to load from any but the first cache. So both steps first blend whole columns
into a few short `lines`, and interpolate along the height from those.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from n2i.physics.backends.numba.joseph import BITS, ONE, Array, Width
from n2i.physics.backends.numba.lanes import (
    accumulate,
    centred,
    inlined,
    inner,
    load,
    load_from,
    magnitude,
    prefetch,
    real,
    spread,
    spread_bits,
    store,
    where_positive,
)

TAPS, BEFORE = 6, 2  # of the interpolator, and how many of them precede the sample at or before the place
TOGETHER = 4  # columns that are moved at a time
SHARPEN = (1.4142, -0.2426, 0.0416, -0.0061)  # turns samples into a quadratic spline's coefficients
SPLINE_REACH = 5  # slices, with the sharpening


class Orbit(NamedTuple):
    order: Array  # of the views, by their angles
    angles: Array  # in that order, within one turn
    interpolator: Array  # [fraction, tap]
    side: int  # of a tile
    density: float
    detectors: int
    axis: float
    per_column: float
    divergence: float
    source_row: float
    source_slice: float
    power: int


class TileLayout(NamedTuple):
    x: float  # of its middle
    y: float
    columns: int  # of its views
    halo: int  # heights of its views below the first slice
    height: int  # of its views, in vectors
    lines: Array  # and room to work in
    tents: Array
    places: Array


@inner
def move(moved: Array, data: Array, tile: TileLayout, orbit: Orbit, view: int, width: Width) -> float:
    """One view as the tile's middle sees it, and its distance weight there.

    Rows are interpolated linearly, as the direct kernels do: by shifted loads, each under its tent.
    """
    lanes, angles, lines, tents, places = len(width), orbit.angles, tile.lines, tile.tents, tile.places
    stride, length, later = data.shape[1] // lanes, lines.shape[1], min(view + 1, len(angles) - 1)
    column, scale = shadow(tile.x, tile.y, math.cos(angles[view]), math.sin(angles[view]), orbit)
    ahead = shadow(tile.x, tile.y, math.cos(angles[later]), math.sin(angles[later]), orbit)[0]
    to_later = ((orbit.order[later] - orbit.order[view]) * orbit.detectors + int(ahead - column)) * stride
    column -= (tile.columns - 1) / 2
    weights, zero = spread_taps(orbit.interpolator, fraction(column, orbit), width), spread(0, data, width)

    half, slope = (lanes - 1) / 2, centred(data, width) * spread(scale - 1, data, width)
    start = orbit.source_row + (half - tile.halo - orbit.source_slice) * scale - half
    taps, back = int(2 * half * abs(scale - 1)) + 3, half * abs(scale - 1)
    first = math.floor(start - back) // lanes
    for k in range(tile.height):
        row = start + k * lanes * scale
        places[k] = math.floor(row - back) - first * lanes
        for tap in range(taps):
            apart = spread(row - math.floor(row - back) - tap, data, width) + slope
            tent = spread(1, data, width) - magnitude(apart)
            store(tents, k * taps + tap, where_positive(tent, tent, zero))
    count = (places[tile.height - 1] + taps) // lanes + 2
    for k in range(TOGETHER * length // lanes if first < 0 or first + count > stride else 0):
        store(lines, k, zero)

    for j in range(0, tile.columns, TOGETHER):
        left = math.floor(column) - BEFORE + j
        a, b, c = _three_columns(left, view, orbit, stride)
        d, e, f = _three_columns(left + 3, view, orbit, stride)
        g, h, i = _three_columns(left + 6, view, orbit, stride)
        for k in range(max(0, first), min(stride, first + count)):
            for new in f, g, h, i:
                prefetch(data, new + k + to_later, width)
            v = (
                _three(data, a, b, c, k, width)
                + _three(data, d, e, f, k, width)
                + _three(data, g, h, i, k, width)
            )
            store(lines, k - first, _dot(weights, v[0:6]))
            store(lines, k - first + length // lanes, _dot(weights, v[1:7]))
            store(lines, k - first + 2 * length // lanes, _dot(weights, v[2:8]))
            store(lines, k - first + 3 * length // lanes, _dot(weights, v[3:9]))
        for k in range(tile.height):
            s0 = s1 = s2 = s3 = zero
            for tap in range(taps):
                at, tent = places[np.uint64(k)] + tap, load(tents, k * taps + tap, width)
                s0 += tent * load_from(lines, at, width)
                s1 += tent * load_from(lines, at + length, width)
                s2 += tent * load_from(lines, at + 2 * length, width)
                s3 += tent * load_from(lines, at + 3 * length, width)
            for more, value in enumerate((s0, s1, s2, s3)):
                store(moved, (j + more) * tile.height + k, value)
    return scale * scale if orbit.power == 2 else scale


@inner
def merge(merged: Array, moved: Array, shares: Array, count: int, width: Width) -> None:
    """Add `count` moved views to each of the merged ones."""
    cells = merged.shape[1] // len(width)
    for cell in range(cells):
        s0 = s1 = s2 = s3 = s4 = s5 = spread(0, moved, width)
        for view in range(count):
            value, w = load(moved, view * cells + cell, width), spread_taps(shares, np.uint64(view), width)
            s0, s1, s2 = s0 + w[0] * value, s1 + w[1] * value, s2 + w[2] * value
            s3, s4, s5 = s3 + w[3] * value, s4 + w[4] * value, s5 + w[5] * value
        for tap, value in enumerate((s0, s1, s2, s3, s4, s5)):
            accumulate(merged, tap * cells + cell, value)


@inner
def sharpen(ready: Array, merged: Array, width: Width) -> None:
    """It also empties the merged view. Columns run into each other only in their halos."""
    for cell in range(len(merged) // len(width)):
        at, value = cell * len(width), spread(SHARPEN[0], ready, width) * load(merged, cell, width)
        for apart in range(1, len(SHARPEN)):
            both = load_from(merged, at - apart, width) + load_from(merged, at + apart, width)
            value += spread(SHARPEN[apart], ready, width) * both
        store(ready, cell, value)
    for cell in range(len(merged) // len(width)):
        store(merged, cell, spread(0, ready, width))


@inner
def shade(
    sums: Array,
    ready: Array,
    middles: Array,
    tile: TileLayout,
    orbit: Orbit,
    box: Any,
    count: int,
    width: Width,
) -> None:
    """Add sharpened views to `count` vectors of each column of voxels in the box.

    Heights are interpolated by a spline. Linear interpolation would blur a tile's corners and not its middle.
    """
    lanes, side, height, lines, places = len(width), orbit.side, tile.height, tile.lines, tile.places
    unit, lane, half = spread(0.5 / ONE, ready, width), centred(ready, width), (lanes - 1) / 2
    two, eighth = spread(2, ready, width), spread(1 / 8, ready, width)
    for i in range(box[0], box[1]):
        for j in range(box[2], box[3]):
            x, y = tile.x + j - (side - 1) / 2, tile.y - i + (side - 1) / 2
            for view in range(len(middles)):
                middle = middles[np.uint64(view)]
                column, scale = shadow(x, y, middle[0], middle[1], orbit)
                column, scale = column - middle[2] + (tile.columns - 1) / 2, scale * middle[3]
                weight = scale * scale if orbit.power == 2 else scale
                far = spread(weight * (column - int(column)), ready, width)
                near, at = spread(weight, ready, width) - far, (view * tile.columns + int(column)) * height
                for k in range(height):
                    value = near * load(ready, at + k, width) + far * load(ready, at + height + k, width)
                    store(lines, view * height + k, value)
                places[np.uint64(view)] = int((scale - 1) * ONE)
            target = (i * side + j) * (sums.shape[1] // lanes)
            for view in range(len(middles)):
                # Rounded down, `place` is the first load's. The rest, less ½, is the way from the second.
                more = places[np.uint64(view)]
                place = int(
                    (half - orbit.source_slice) * more + (view * height * lanes + tile.halo - 0.5) * ONE
                )
                advance, slope = (ONE + more) * lanes, lane * spread(more, ready, width) * unit
                rest, change = spread_bits(place + ONE // 2, width), spread_bits(advance, width)
                for k in range(target, target + count):
                    below, level, above = _neighbours(lines, place >> BITS, width)
                    t = real(rest, ready) * unit + slope  # half the distance
                    bend = (above + below - two * level) * (two * t * t + eighth)
                    accumulate(sums, k, level + t * (above - below) + bend)
                    place, rest = place + advance, rest + change


@inlined
def shadow(x: float, y: float, cos: float, sin: float, orbit: Orbit) -> tuple[float, float]:
    """A point's column, and its magnification over the axis's."""
    scale = 1 / (1 + (y * cos - x * sin) * orbit.divergence)
    return (x * cos + y * sin) * orbit.per_column * scale + orbit.axis, scale


@inlined
def fraction(place: float, orbit: Orbit) -> np.uint64:
    """The interpolator's row."""
    return np.uint64((place - math.floor(place)) * (len(orbit.interpolator) - 1) + 0.5)


@inlined
def spread_taps(table: Array, row: int, width: Width) -> Any:
    a, b = spread(table[row, 0], table, width), spread(table[row, 1], table, width)
    c, d = spread(table[row, 2], table, width), spread(table[row, 3], table, width)
    return a, b, c, d, spread(table[row, 4], table, width), spread(table[row, 5], table, width)


@inlined
def _three_columns(left: int, view: int, orbit: Orbit, stride: int) -> tuple[int, int, int]:
    """Their first vectors in the data, whose first column of zeros stands for those off the detector."""
    line, last = 1 + orbit.order[view] * orbit.detectors + left, orbit.detectors - left
    a, b = line * (0 < last <= orbit.detectors), (line + 1) * (0 < last - 1 <= orbit.detectors)
    return a * stride, b * stride, (line + 2) * (0 < last - 2 <= orbit.detectors) * stride


@inlined
def _three(data: Array, a: int, b: int, c: int, k: int, width: Width) -> Any:
    return load(data, a + k, width), load(data, b + k, width), load(data, c + k, width)


@inlined
def _neighbours(lines: Array, at: int, width: Width) -> Any:
    return load_from(lines, at, width), load_from(lines, at + 1, width), load_from(lines, at + 2, width)


@inlined
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4] + a[5] * b[5]
