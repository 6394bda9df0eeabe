"""Winograd's F(4×4, 3×3) convolution (Lavin and Gray, arXiv 1509.09308): a quarter of the multiplications.

Each tile of 4×4 pixels, with its border, becomes 36 coefficients, and each coefficient meets its own matrix
of weights. A third axis keeps its three taps. Tiles are numbered with that axis innermost, and an empty tile
after each run, so that a tile's three taps lie side by side in memory. Arrays are [batch, depth, row, column,
channel], and a plane has a depth of 1. With `slopes`, the input goes through a PReLU as it is read, which
saves a trip through memory and half of what training keeps.
"""

from typing import Any

import numpy as np
from numba import prange

from n2i.physics.backends.numba.joseph import Array, Width
from n2i.physics.backends.numba.lanes import (
    accumulate,
    inlined,
    inner,
    load,
    prefetch,
    spread,
    store,
    where_positive,
)
from n2i.physics.backends.numba.threads import Kernel

ROWS = 6  # of a product, at once: with two vectors of columns, twelve sums stay in registers
BLOCK = 8 * ROWS  # tiles at once
SPACE = BLOCK + 3  # holds the taps' overhang too, and being odd, spreads the coefficients over the cache
AHEAD = 6  # tiles: a tile's rows are too short for the processor to foresee


@Kernel
def convolve(
    x: Array, slopes: Array | None, weights: Array, bias: Array, result: Array, parts: int, lanes: Width
) -> None:
    """With weights [36, taps × inputs, outputs], whose outputs are padded to a multiple of two vectors."""
    inputs, terms, outputs = x.shape[4], weights.shape[1], weights.shape[2]
    gap = terms // inputs // 2
    blocks = -(-_count(x, gap) // BLOCK)
    for part in prange(parts):
        given, found = _aligned(SPACE, inputs, x), _aligned(SPACE, outputs, x)
        scratch = _aligned(1, len(lanes), x)
        for block in range(np.int64(part) * blocks // parts, (np.int64(part) + 1) * blocks // parts):
            _analyse(x, slopes, None, block * BLOCK, gap, given, scratch, lanes)
            _multiply(given, inputs, 1, weights, terms, found, BLOCK, False, lanes)
            _synthesise(found, block * BLOCK, gap, bias, result, scratch, lanes)


@Kernel
def backward(
    x: Array,
    slopes: Array | None,
    weights: Array,
    gradient: Array,
    to_x: Array,
    to_slopes: Array,
    to_weights: Array,
    to_bias: Array,
    lanes: Width,
) -> None:
    """All of `convolve`'s gradients, from one analysis of its result's `gradient`.

    `weights` are the transposed convolution's. Each thread adds to its own row of `to_slopes`, of `to_bias`,
    which is right only for planes, and of `to_weights` [thread, 36, taps × outputs, inputs]. The last axes of
    that are padded to multiples of ROWS and of two vectors. What lands there is of no use.
    """
    outputs, terms, parts = gradient.shape[4], weights.shape[1], len(to_weights)
    gap = terms // outputs // 2
    blocks = -(-_count(x, gap) // BLOCK)
    for part in prange(parts):
        given, found = _aligned(SPACE, outputs, x), _aligned(SPACE, weights.shape[2], x)
        scratch = _aligned(2, len(lanes), x)
        for block in range(np.int64(part) * blocks // parts, (np.int64(part) + 1) * blocks // parts):
            _analyse(gradient, None, to_bias[part], block * BLOCK, gap, given, scratch, lanes)
            _multiply(given, outputs, 1, weights, terms, found, BLOCK, False, lanes)
            _exchange(found, block * BLOCK, gap, x, slopes, to_x, to_slopes[part], scratch, lanes)
            _multiply(given, 1, outputs, found, BLOCK, to_weights[part], to_weights.shape[2], True, lanes)


@inlined
def activated(value: Any, slopes: Array | None, group: int, lanes: Width) -> Any:
    if slopes is None:
        return value
    return where_positive(value, value, value * load(slopes, group, lanes))


@inner
def _aligned(tiles: int, channels: int, like: Array) -> Array:
    """Zeros for each coefficient. In half of Numba's own arrays, a vector would straddle two cache lines."""
    memory = np.zeros(36 * tiles * channels + 16, like.dtype)
    first = -np.int64(memory.ctypes.data) % 64 // memory.itemsize
    return memory[first : first + 36 * tiles * channels].reshape(36, tiles, channels)


@inlined
def _count(x: Array, gap: int) -> int:
    return len(x) * (x.shape[1] + gap) * -(-x.shape[2] // 4) * -(-x.shape[3] // 4)


@inlined
def _locate(x: Array, tile: int, gap: int) -> tuple[int, int, int]:
    """The number of a tile's plane, its top row and its left column. An empty tile is below its plane."""
    depth, down, across = x.shape[1], -(-x.shape[2] // 4), -(-x.shape[3] // 4)
    run, level = divmod(tile, depth + gap)
    image, place = divmod(run, down * across)
    if tile < 0 or level == depth or image >= len(x):
        return 0, x.shape[2] + 1, 0
    return image * depth + level, place // across * 4, place % across * 4


@inlined
def _read(x: Array, plane: int, row: int, column: int, group: int, lanes: Width) -> Any:
    height, width, groups = x.shape[2], x.shape[3], x.shape[4] // len(lanes)
    if np.uint64(row) < np.uint64(height) and np.uint64(column) < np.uint64(width):
        return load(x, ((plane * height + row) * width + column) * groups + group, lanes)
    return spread(0, x, lanes)


@inlined
def _write(x: Array, plane: int, row: int, column: int, group: int, value: Any, lanes: Width) -> None:
    height, width, groups = x.shape[2], x.shape[3], x.shape[4] // len(lanes)
    if row < height and column < width:
        store(x, ((plane * height + row) * width + column) * groups + group, value)


@inlined
def _prefetch(x: Array, tile: tuple[int, int, int], line: int, group: int, lanes: Width) -> None:
    (plane, top, left), groups = tile, x.shape[4] // len(lanes)
    for column in range(4):
        prefetch(x, ((plane * x.shape[2] + top + line) * x.shape[3] + left + column) * groups + group, lanes)


@inlined
def _four(array: Array, at: int, step: int, lanes: Width) -> Any:
    a, b = load(array, at, lanes), load(array, at + step, lanes)
    return a, b, load(array, at + 2 * step, lanes), load(array, at + 3 * step, lanes)


@inlined
def _six(array: Array, at: int, step: int, lanes: Width) -> Any:
    a, b, c, d = _four(array, at, step, lanes)
    return a, b, c, d, load(array, at + 4 * step, lanes), load(array, at + 5 * step, lanes)


@inlined
def _put(array: Array, at: int, step: int, values: Any) -> None:
    for number in range(len(values)):
        store(array, at + number * step, values[number])


@inlined
def _coefficients(pixels: Any, like: Array, lanes: Width) -> Any:
    """Bᵀ, in the paper's letters."""
    a, b, c, d, e, f = pixels
    two, four, five = spread(2, like, lanes), spread(4, like, lanes), spread(5, like, lanes)
    p, q, r, s = e - four * c, d - four * b, e - c, d - b
    return four * a + (e - five * c), p + q, p - q, r + two * s, r - two * s, four * b + (f - five * d)


@inlined
def _pixels(coefficients: Any, like: Array, lanes: Width) -> Any:
    """Aᵀ."""
    a, b, c, d, e, f = coefficients
    two, four, eight = spread(2, like, lanes), spread(4, like, lanes), spread(8, like, lanes)
    p, q, r, s = b + c, b - c, d + e, d - e
    return a + p + r, q + two * s, p + four * r, q + eight * s + f


@inlined
def _pixels_transposed(pixels: Any, like: Array, lanes: Width) -> Any:
    """A."""
    a, b, c, d = pixels
    two, four = spread(2, like, lanes), spread(4, like, lanes)
    p, q, r, s = a + c, b + d, a + four * c, b + four * d
    return a, p + q, p - q, r + two * s, r - two * s, d


@inner
def _analyse(
    x: Array,
    slopes: Array | None,
    totals: Array | None,
    first: int,
    gap: int,
    given: Array,
    scratch: Array,
    lanes: Width,
) -> None:
    """It adds each channel's pixels to `totals`. With a gap, some tiles count twice."""
    groups = x.shape[4] // len(lanes)
    for slot in range(BLOCK + 2 * gap):
        plane, top, left = _locate(x, first + slot - gap, gap)
        coming = _locate(x, first + slot + AHEAD, gap)
        for group in range(groups):
            for line in range(6):
                _prefetch(x, coming, line - 1, group, lanes)
                row = top + line - 1
                pixels = (
                    activated(_read(x, plane, row, left - 1, group, lanes), slopes, group, lanes),
                    activated(_read(x, plane, row, left, group, lanes), slopes, group, lanes),
                    activated(_read(x, plane, row, left + 1, group, lanes), slopes, group, lanes),
                    activated(_read(x, plane, row, left + 2, group, lanes), slopes, group, lanes),
                    activated(_read(x, plane, row, left + 3, group, lanes), slopes, group, lanes),
                    activated(_read(x, plane, row, left + 4, group, lanes), slopes, group, lanes),
                )
                _put(scratch, 6 * line, 1, _coefficients(pixels, x, lanes))
                if totals is not None and 0 < line < 5:
                    accumulate(totals, group, pixels[1] + pixels[2] + pixels[3] + pixels[4])
            for line in range(6):
                values = _coefficients(_six(scratch, line, 6, lanes), x, lanes)
                _put(given, (line * SPACE + slot) * groups + group, 6 * SPACE * groups, values)


@inner
def _synthesise(
    found: Array, first: int, gap: int, bias: Array, x: Array, scratch: Array, lanes: Width
) -> None:
    groups = found.shape[2] // len(lanes)
    for slot in range(BLOCK):
        plane, top, left = _locate(x, first + slot, gap)
        coming = _locate(x, first + slot + AHEAD, gap)
        for group in range(x.shape[4] // len(lanes)):
            for line in range(6):
                values = _six(found, (line * SPACE + slot) * groups + group, 6 * SPACE * groups, lanes)
                _put(scratch, line, 6, _pixels(values, x, lanes))
            offset = load(bias, group, lanes)
            for line in range(4):
                _prefetch(x, coming, line, group, lanes)
                pixels = _pixels(_six(scratch, 6 * line, 1, lanes), x, lanes)
                for column in range(4):
                    _write(x, plane, top + line, left + column, group, pixels[column] + offset, lanes)


@inner
def _exchange(
    found: Array,
    first: int,
    gap: int,
    x: Array,
    slopes: Array | None,
    to_x: Array,
    to_slopes: Array,
    scratch: Array,
    lanes: Width,
) -> None:
    """Synthesise x's gradient from `found`, and leave there the transposed synthesis of x itself."""
    groups, zero = found.shape[2] // len(lanes), spread(0, x, lanes)
    for slot in range(BLOCK):
        plane, top, left = _locate(x, first + slot, gap)
        coming = _locate(x, first + slot + AHEAD, gap)
        for group in range(x.shape[4] // len(lanes)):
            for line in range(6):
                values = _six(found, (line * SPACE + slot) * groups + group, 6 * SPACE * groups, lanes)
                _put(scratch, line, 6, _pixels(values, x, lanes))
            for line in range(4):
                _prefetch(x, coming, line, group, lanes)
                _prefetch(to_x, coming, line, group, lanes)
                changes, total = _pixels(_six(scratch, 6 * line, 1, lanes), x, lanes), zero
                for column in range(4):
                    value, change = _read(x, plane, top + line, left + column, group, lanes), changes[column]
                    store(scratch, 36 + column, activated(value, slopes, group, lanes))
                    if slopes is not None:
                        total += where_positive(value, zero, value) * change
                        change = where_positive(value, change, change * load(slopes, group, lanes))
                    _write(to_x, plane, top + line, left + column, group, change, lanes)
                accumulate(to_slopes, group, total)
                _put(scratch, 6 * line, 1, _pixels_transposed(_four(scratch, 36, 1, lanes), x, lanes))
            for line in range(6):
                values = _pixels_transposed(_four(scratch, line, 6, lanes), x, lanes)
                _put(found, (line * SPACE + slot) * groups + group, 6 * SPACE * groups, values)


@inner
def _multiply(
    left: Array,
    down: int,
    along: int,
    right: Array,
    terms: int,
    out: Array,
    rows: int,
    add: bool,
    lanes: Width,
) -> None:
    """36 matrix products. A step in `left` is `down` elements to the next row, `along` to the next term."""
    groups, values = out.shape[2] // len(lanes), left.reshape(-1)
    for matrix in range(36):
        for group in range(0, groups, 2):
            for row in range(0, rows, ROWS):
                a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = e0 = e1 = f0 = f1 = spread(0, out, lanes)
                at = matrix * left.shape[1] * left.shape[2] + row * down
                place = matrix * right.shape[1] * groups + group
                for _ in range(terms):
                    low, high = load(right, place, lanes), load(right, place + 1, lanes)
                    v = spread(values[np.uint64(at)], out, lanes)
                    a0, a1 = a0 + v * low, a1 + v * high
                    v = spread(values[np.uint64(at + down)], out, lanes)
                    b0, b1 = b0 + v * low, b1 + v * high
                    v = spread(values[np.uint64(at + 2 * down)], out, lanes)
                    c0, c1 = c0 + v * low, c1 + v * high
                    v = spread(values[np.uint64(at + 3 * down)], out, lanes)
                    d0, d1 = d0 + v * low, d1 + v * high
                    v = spread(values[np.uint64(at + 4 * down)], out, lanes)
                    e0, e1 = e0 + v * low, e1 + v * high
                    v = spread(values[np.uint64(at + 5 * down)], out, lanes)
                    f0, f1 = f0 + v * low, f1 + v * high
                    at, place = at + along, place + groups
                place = (matrix * out.shape[1] + row) * groups + group
                _keep(out, place, groups, (a0, b0, c0, d0, e0, f0), add)
                _keep(out, place + 1, groups, (a1, b1, c1, d1, e1, f1), add)


@inlined
def _keep(array: Array, at: int, step: int, values: Any, add: bool) -> None:
    if add:
        for number in range(len(values)):
            accumulate(array, at + number * step, values[number])
    else:
        _put(array, at, step, values)
