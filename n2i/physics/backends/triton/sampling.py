"""What the kernels share: where a ray crosses the image, and how values are read between their places.

Lengths are in pixels, with x to the right and y up from the axis. A depth is the distance from the source
along the central ray, over that of the axis. A tile is [layer, point].

Only Triton's built-in operations are used. Those that are themselves kernels, like `tl.max` and `tl.zeros`,
cannot be interpreted if torch imported Triton before the interpreter was turned on.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor


class ScanFields(NamedTuple):
    pixel: tensor  # its width in the user's unit
    axis: tensor  # the column that it projects on
    spacing: tensor  # of the columns, at the axis
    divergence: tensor
    nearest: tensor  # the least depth that counts
    source_row: tensor
    source_slice: tensor
    rise: tensor  # the slope of a ray one row above the source


class Ray(NamedTuple):
    """It crosses each image column if it is flat, or else each row: line l at (offset + minor l) / major."""

    flat: tensor
    offset: tensor
    minor: tensor
    major: tensor
    tangent: tensor  # of its angle to the central ray


class LayerTable(NamedTuple):
    """Layers in memory. One layer has fewer than 2³¹ values, but all of them may have more."""

    start: tensor
    layers: tensor
    points: tensor


SCAN_FIELDS = constexpr(len(ScanFields._fields))


@triton.jit
def read_scan(table: tensor) -> ScanFields:
    return ScanFields(
        tl.load(table),
        tl.load(table + 1),
        tl.load(table + 2),
        tl.load(table + 3),
        tl.load(table + 4),
        tl.load(table + 5),
        tl.load(table + 6),
        tl.load(table + 7),
    )


@triton.jit
def read_turn(table: tensor, view: tensor) -> tuple[tensor, tensor]:
    cos = table + SCAN_FIELDS + 2 * view
    return tl.load(cos), tl.load(cos + 1)


@triton.jit
def own_tile(
    source: LayerTable, result: LayerTable, LAYERS: constexpr, POINTS: constexpr
) -> tuple[LayerTable, tensor, tensor, tensor, tensor]:
    """This program's source, layers and points, their places in the result, and which of those exist."""
    across, down = (result.points + POINTS - 1) // POINTS, (result.layers + LAYERS - 1) // LAYERS
    program = tl.program_id(0)
    point = program % across * POINTS + tl.arange(0, POINTS)[None, :]
    layer = program // across % down * LAYERS + tl.arange(0, LAYERS)[:, None]
    volume = (program // across // down).to(tl.int64)
    own = LayerTable(source.start + volume * source.layers * source.points, source.layers, source.points)
    places = result.start + (volume * result.layers + layer) * result.points + point
    exists = (layer < result.layers) & (point < result.points)
    return own, layer, tl.minimum(point, result.points - 1), places, exists


@triton.jit
def ray_to(scan: ScanFields, column: tensor, cos: tensor, sin: tensor) -> Ray:
    offset = (column - scan.axis) * scan.spacing
    tangent = offset * scan.divergence
    a, b = cos + tangent * sin, sin - tangent * cos  # the ray is the line a x + b y = offset
    flat = tl.abs(b) > tl.abs(a)
    return Ray(flat, tl.where(flat, -offset, offset), tl.where(flat, a, b), tl.where(flat, b, a), tangent)


@triton.jit
def depth_at(scan: ScanFields, flat: tensor, line: tensor, place: tensor, cos: tensor, sin: tensor) -> tensor:
    """At a place on one of a ray's lines. Both count from the image's middle, rightwards or downwards."""
    x, y = tl.where(flat, line, place), -tl.where(flat, place, line)
    return 1 + scan.divergence * (y * cos - x * sin)


@triton.jit
def seen_at(
    scan: ScanFields, x: tensor, y: tensor, cos: tensor, sin: tensor, power: tensor
) -> tuple[tensor, tensor, tensor]:
    """The column that a pixel projects on, 1 / its depth, and its weight in FBP, for a power up to 2."""
    depth = 1 + scan.divergence * (y * cos - x * sin)
    magnification = 1 / tl.maximum(depth, scan.nearest)
    column = (x * cos + y * sin) * magnification / scan.spacing + scan.axis
    weight = tl.where(power > 0, magnification, 1.0) * tl.where(power > 1, magnification, 1.0)
    return column, magnification, tl.where(depth >= scan.nearest, weight, 0.0)


@triton.jit
def most(counts: tensor) -> tensor:
    """The largest of [1, point], rounded up. The interpreter is slow with any `maximum` but Triton's own."""
    return tl.reduce(tl.ceil(counts).to(tl.int32), None, tl.standard._elementwise_max)


@triton.jit
def within(centre: tensor, reach: tensor, count: tensor) -> tuple[tensor, tensor]:
    """The first of range(count) that is nearer to `centre` than `reach`, and the most such in the tile."""
    first = tl.minimum(tl.maximum(tl.floor(centre - reach) + 1, 0), count)
    stop = tl.minimum(tl.maximum(tl.ceil(centre + reach), 0), count)
    return first.to(tl.int32), most(stop - first)


@triton.jit
def read(table: LayerTable, layer: tensor, point: tensor, wanted: tensor) -> tensor:
    """Zero where it is not wanted, and past the layers' ends."""
    places = table.start + layer.to(tl.int64) * table.points + point
    return tl.load(places, wanted & (layer >= 0) & (layer < table.layers), other=0.0)


@triton.jit
def interpolate(
    table: LayerTable, layer: tensor, start: tensor, stride: tensor, place: tensor, length: tensor
) -> tensor:
    """Linearly, along a line of `length` points in a layer, with zeros past its ends."""
    place = tl.minimum(tl.maximum(place, -1), length)
    left = tl.floor(place).to(tl.int32)
    point = start + left * stride
    before = read(table, layer, point, (left >= 0) & (left < length))
    after = read(table, layer, point + stride, left + 1 < length)
    return before + (after - before) * (place - left)


@triton.jit
def interpolate_between_layers(
    table: LayerTable, height: tensor, start: tensor, stride: tensor, place: tensor, length: tensor
) -> tensor:
    height = tl.minimum(tl.maximum(height, -1), table.layers)
    layer = tl.floor(height).to(tl.int32)
    lower = interpolate(table, layer, start, stride, place, length)
    upper = interpolate(table, layer + 1, start, stride, place, length)
    return lower + (upper - lower) * (height - layer)
