"""The four operators, with the discretisation of `plain_torch`.

Each value of a result is gathered by one thread, with no atomics, so results repeat to the bit. Linear
interpolation gives a point at distance d the weight max(0, 1 - |d|). A transpose therefore bounds the places
whose weight can be above zero, and works out that same weight for each.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from n2i.physics.backends.triton.sampling import (
    LayerTable,
    depth_at,
    interpolate,
    interpolate_between_layers,
    most,
    own_tile,
    ray_to,
    read,
    read_scan,
    read_turn,
    seen_at,
    within,
)

EVERYWHERE = constexpr(2.0**20)  # a reach past the ends of any detector or image

# Triton would compile anew for sizes of 1 or of a multiple of 16. This way, the code that has passed the
# self-check is the code that runs on every scan.
kernel = triton.jit(
    do_not_specialize=["source", "result", "table", "size", "views", "columns", "slices", "rows", "power"]
)


@kernel
def project(
    source: tensor, result: tensor, table: tensor,
    size: tensor, views: tensor, columns: tensor, slices: tensor, rows: tensor, power: tensor,
    CONE: constexpr, LAYERS: constexpr, POINTS: constexpr,
) -> None:  # fmt: skip
    """Each ray adds up the image where it crosses each row, or each column (Joseph, 1982)."""
    image, row, point, places, exists = own_tile(
        LayerTable(source, slices, size * size), LayerTable(result, rows, views * columns), LAYERS, POINTS
    )
    scan, middle = read_scan(table), (size - 1) * 0.5
    cos, sin = read_turn(table, point // columns)
    ray = ray_to(scan, point % columns, cos, sin)
    line_stride, stride = tl.where(ray.flat, 1, size), tl.where(ray.flat, size, 1)
    level = row - scan.source_row
    total = tl.full((LAYERS, POINTS), 0, cos.dtype)
    for line in range(size):
        crossing = (ray.offset + ray.minor * (line - middle)) / ray.major
        start, place = line * line_stride, crossing + middle
        if CONE:
            depth = depth_at(scan, ray.flat, line - middle, crossing, cos, sin)
            height = level * depth + scan.source_slice
            value = interpolate_between_layers(image, height, start, stride, place, size)
            total += tl.where(depth >= scan.nearest, value, 0.0)
        else:
            total += interpolate(image, row, start, stride, place, size)
    slope = level * scan.rise
    step = tl.sqrt(1 + ray.tangent * ray.tangent + slope * slope) / tl.abs(ray.major)
    tl.store(places, total * step * scan.pixel, exists)


@kernel
def transpose(
    source: tensor, result: tensor, table: tensor,
    size: tensor, views: tensor, columns: tensor, slices: tensor, rows: tensor, power: tensor,
    CONE: constexpr, LAYERS: constexpr, POINTS: constexpr,
) -> None:  # fmt: skip
    """Each pixel adds up the rays that cross its row or its column less than a pixel away."""
    data, layer, point, places, exists = own_tile(
        LayerTable(source, rows, views * columns), LayerTable(result, slices, size * size), LAYERS, POINTS
    )
    scan, middle = read_scan(table), (size - 1) * 0.5
    x, y, height = point % size - middle, middle - point // size, layer - scan.source_slice
    total = tl.full((LAYERS, POINTS), 0, scan.pixel.dtype)
    for view in range(views):
        cos, sin = read_turn(table, view)
        depth = 1 + scan.divergence * (y * cos - x * sin)
        # The pixel's shadow, in columns. Level with the source, it may lie on any ray.
        clear = tl.abs(depth) > 2 * scan.divergence
        scale = 1 / (tl.where(clear, depth, 1.0) * scan.spacing)
        width = tl.maximum(tl.abs(cos + scan.divergence * y), tl.abs(sin - scan.divergence * x))
        reach = width * tl.abs(scale) / tl.where(clear, tl.abs(depth) - scan.divergence, 1.0)
        centre = tl.where(clear, (x * cos + y * sin) * scale + scan.axis, 0.0)
        first, taps = within(centre, tl.where(clear, reach, EVERYWHERE), columns)
        if CONE:
            row_taps = most(2 / tl.maximum(depth - scan.divergence, scan.nearest))
        for tap in range(taps):
            column = first + tap
            ray = ray_to(scan, column, cos, sin)
            line, place = tl.where(ray.flat, x, -y), tl.where(ray.flat, -y, x)
            crossing = (ray.offset + ray.minor * line) / ray.major
            weight = (1 - tl.abs(crossing - place)) / tl.abs(ray.major)
            hit, at = (weight > 0) & (column < columns), view * columns + column
            secant_squared = 1 + ray.tangent * ray.tangent
            if CONE:
                ray_depth = depth_at(scan, ray.flat, line, crossing, cos, sin)
                hit, ray_depth = hit & (ray_depth >= scan.nearest), tl.maximum(ray_depth, scan.nearest)
                below = tl.floor((height - 1) / ray_depth + scan.source_row).to(tl.int32)
                for row_tap in range(row_taps):
                    row = below + 1 + row_tap
                    level = row - scan.source_row
                    share, slope = 1 - tl.abs(level * ray_depth - height), level * scan.rise
                    value = read(data, row, at, hit & (share > 0))
                    total += value * share * weight * tl.sqrt(secant_squared + slope * slope)
            else:
                total += read(data, layer, at, hit) * (weight * tl.sqrt(secant_squared))
    tl.store(places, total * scan.pixel, exists)


@kernel
def backproject(
    source: tensor, result: tensor, table: tensor,
    size: tensor, views: tensor, columns: tensor, slices: tensor, rows: tensor, power: tensor,
    CONE: constexpr, LAYERS: constexpr, POINTS: constexpr,
) -> None:  # fmt: skip
    """Each pixel adds up the views where it projects on them."""
    data, layer, point, places, exists = own_tile(
        LayerTable(source, rows, views * columns), LayerTable(result, slices, size * size), LAYERS, POINTS
    )
    scan, middle = read_scan(table), (size - 1) * 0.5
    x, y = point % size - middle, middle - point // size
    total = tl.full((LAYERS, POINTS), 0, scan.pixel.dtype)
    for view in range(views):
        cos, sin = read_turn(table, view)
        column, magnification, weight = seen_at(scan, x, y, cos, sin, power)
        if CONE:
            row = (layer - scan.source_slice) * magnification + scan.source_row
            total += weight * interpolate_between_layers(data, row, view * columns, 1, column, columns)
        else:
            total += weight * interpolate(data, layer, view * columns, 1, column, columns)
    tl.store(places, total, exists)


@kernel
def backproject_transpose(
    source: tensor, result: tensor, table: tensor,
    size: tensor, views: tensor, columns: tensor, slices: tensor, rows: tensor, power: tensor,
    CONE: constexpr, LAYERS: constexpr, POINTS: constexpr,
) -> None:  # fmt: skip
    """Each ray adds up the pixels between its two neighbours."""
    image, row, point, places, exists = own_tile(
        LayerTable(source, slices, size * size), LayerTable(result, rows, views * columns), LAYERS, POINTS
    )
    scan, middle = read_scan(table), (size - 1) * 0.5
    cos, sin = read_turn(table, point // columns)
    own_column, level = point % columns, row - scan.source_row
    ray = ray_to(scan, own_column, cos, sin)
    # How far along a line the neighbours are, for each unit of depth. They may run along it.
    steepness = tl.abs(ray.major) - scan.spacing * scan.divergence
    clear = steepness > 0.1
    spread = scan.spacing / tl.where(clear, steepness, 1.0)
    total = tl.full((LAYERS, POINTS), 0, cos.dtype)
    for line in range(size):
        crossing = (ray.offset + ray.minor * (line - middle)) / ray.major
        depth = depth_at(scan, ray.flat, line - middle, crossing, cos, sin)
        reach = tl.where(clear, spread * depth, EVERYWHERE)
        first, taps = within(tl.where(clear, crossing + middle, 0.0), reach, size)
        if CONE:
            deepest = tl.minimum(depth + reach * scan.divergence, 1 + 2 * middle * scan.divergence)
            slice_taps = most(2 * deepest)
        for tap in range(taps):
            place = first + tap
            down, across = tl.where(ray.flat, place, line), tl.where(ray.flat, line, place)
            column, magnification, weight = seen_at(scan, across - middle, middle - down, cos, sin, power)
            weight *= 1 - tl.abs(column - own_column)
            hit, at = (weight > 0) & (place < size), down * size + across
            if CONE:
                below = tl.floor((level - 1) / magnification + scan.source_slice).to(tl.int32)
                for slice_tap in range(slice_taps):
                    layer = below + 1 + slice_tap
                    share = 1 - tl.abs((layer - scan.source_slice) * magnification - level)
                    total += read(image, layer, at, hit & (share > 0)) * share * weight
            else:
                total += read(image, row, at, hit) * weight
    tl.store(places, total, exists)
