"""Views that point anywhere, with the discretisation of `plain_torch.vector`.

Each thread has one ray or one voxel. It reads squares of four values or, TRANSPOSED, adds to them.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

# Triton would compile anew for sizes of 1 or of a multiple of 16.
kernel = triton.jit(
    do_not_specialize=[
        "volume",
        "data",
        "table",
        "slices",
        "lines",
        "size",
        "rows",
        "views",
        "columns",
        "power",
    ]
)


@kernel
def along_rays(
    volume: tensor, data: tensor, table: tensor,
    slices: tensor, lines: tensor, size: tensor, rows: tensor, views: tensor, columns: tensor, power: tensor,
    TRANSPOSED: constexpr, POINTS: constexpr,
) -> None:  # fmt: skip
    """Joseph's projection. The table has `tables.nearest`, a voxel's sizes, and `tables.ray_table`."""
    ray = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    column, view, row = ray % columns, ray // columns % views, ray // columns // views
    exists, terms = row < rows, table + 4 + 18 * view
    z, i, j = _term(terms, column, row), _term(terms + 1, column, row), _term(terms + 2, column, row)
    dz, di, dj = _term(terms + 9, column, row), _term(terms + 10, column, row), _term(terms + 11, column, row)
    # It steps along one axis, and interpolates down a second and across the third.
    by_slice = tl.abs(dz) > tl.maximum(tl.abs(di), tl.abs(dj))
    by_column = ~by_slice & (tl.abs(dj) > tl.abs(di))
    start, down, across = _ordered(by_slice, by_column, z, i, j)
    major, fall, drift = _ordered(by_slice, by_column, dz, di, dj)
    steps, height, width = _ordered(by_slice, by_column, slices, lines, size)
    wide = size.to(tl.int64)
    plane, line, stride = _ordered(by_slice, by_column, wide * lines, wide, 1)
    dz, di, dj = dz * tl.load(table + 1), di * tl.load(table + 2), dj * tl.load(table + 3)
    length, nearest, per_step = (
        tl.sqrt(dz * dz + di * di + dj * dj) / tl.abs(major),
        tl.load(table),
        1 / major,
    )
    value = tl.load(data + ray, exists, other=0.0) * length
    total = tl.full((POINTS,), 0, length.dtype)
    for step in range(tl.maximum(slices, tl.maximum(lines, size))):
        distance = (step - start) * per_step
        wanted = exists & (step < steps) & (distance >= nearest)
        total += _square(
            volume + step * plane, down + distance * fall, across + distance * drift,
            height, width, line, stride, wanted, value, TRANSPOSED,
        )  # fmt: skip
    if not TRANSPOSED:
        tl.store(data + ray, total * length, exists)


@kernel
def at_voxels(
    volume: tensor, data: tensor, table: tensor,
    slices: tensor, lines: tensor, size: tensor, rows: tensor, views: tensor, columns: tensor, power: tensor,
    TRANSPOSED: constexpr, POINTS: constexpr,
) -> None:  # fmt: skip
    """FBP's backprojection. The table has the least depth, and `tables.matrices`."""
    voxel = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    z, i, j = voxel // size // lines, voxel // size % lines, voxel % size
    exists, nearest = z < slices, tl.load(table)
    value = tl.load(volume + voxel, exists, other=0.0)
    z, i, j = z.to(value.dtype), i.to(value.dtype), j.to(value.dtype)
    total, line = tl.full((POINTS,), 0, value.dtype), views.to(tl.int64) * columns
    for view in range(views):
        matrix = table + 1 + 12 * view
        depth = _product(matrix + 8, z, i, j)
        scale = 1 / tl.maximum(depth, nearest)
        weight = tl.where(power > 0, scale, 1.0) * tl.where(power > 1, scale, 1.0)
        total += weight * _square(
            data + view * columns, _product(matrix + 4, z, i, j) * scale, _product(matrix, z, i, j) * scale,
            rows, columns, line, 1, exists & (depth >= nearest), value * weight, TRANSPOSED,
        )  # fmt: skip
    if not TRANSPOSED:
        tl.store(volume + voxel, total, exists)


@triton.jit
def _term(terms: tensor, column: tensor, row: tensor) -> tensor:
    return tl.load(terms) * column + tl.load(terms + 3) * row + tl.load(terms + 6)


@triton.jit
def _product(terms: tensor, z: tensor, i: tensor, j: tensor) -> tensor:
    return tl.load(terms) * z + tl.load(terms + 1) * i + tl.load(terms + 2) * j + tl.load(terms + 3)


@triton.jit
def _ordered(by_slice: tensor, by_column: tensor, z: tensor, i: tensor, j: tensor) -> tuple[tensor, ...]:
    along = tl.where(by_slice, z, tl.where(by_column, j, i))
    return along, tl.where(by_slice, i, z), tl.where(by_column, i, j)


@triton.jit
def _square(
    start: tensor, down: tensor, across: tensor, height: tensor, width: tensor, line: tensor, stride: tensor,
    wanted: tensor, value: tensor, TRANSPOSED: constexpr,
) -> tensor:  # fmt: skip
    """Interpolates in a plane, with zeros outside it. TRANSPOSED, it spreads the value instead."""
    down, across = tl.minimum(tl.maximum(down, -1), height), tl.minimum(tl.maximum(across, -1), width)
    total = tl.full(value.shape, 0, value.dtype)
    for corner in tl.static_range(4):
        above, before = tl.floor(down) + corner // 2, tl.floor(across) + corner % 2
        share = (1 - tl.abs(down - above)) * (1 - tl.abs(across - before))
        inside = wanted & (above >= 0) & (above < height) & (before >= 0) & (before < width)
        place = start + above.to(tl.int32) * line + before.to(tl.int32) * stride
        if TRANSPOSED:
            tl.atomic_add(place, share * value, inside, sem="relaxed")
        else:
            total += share * tl.load(place, inside, other=0.0)
    return total
