"""The Numba kernels of LPD's first and last layers. Each thread takes whole rows.

`few` is [batch, plane, height + 2, width + 2], with a border of zeros. `many` is [batch, height, width,
channel], and its channels are read a vector at a time. Weights are [plane, 3, 3, channel], and a backward
pass is given them flipped. `by_row` [line, plane × 3 × 3 + 1, channel] takes each row's part of their
gradient, and last that of the bias or of the slopes.
"""

from typing import Any

import numpy as np
from numba import prange

from n2i.networks.dense_kernels import activated
from n2i.physics.backends.numba.joseph import Array, Width
from n2i.physics.backends.numba.lanes import (
    accumulate,
    inlined,
    inner,
    load,
    prefetch,
    spread,
    store,
    total,
    where_positive,
)
from n2i.physics.backends.numba.threads import Kernel

AHEAD = 64  # vectors. The processor's own prefetching stops at the end of each page


@Kernel
def widen(few: Array, weights: Array, bias: Array, many: Array, lanes: Width) -> None:
    """many = weights ⋆ few + bias."""
    batch, height, width, channels = many.shape
    groups = channels // len(lanes)
    for line in prange(batch * height):
        index, row = divmod(np.int64(line), height)
        for plane in range(few.shape[1]):
            rows = few[index, plane, row : row + 3]
            for group in range(groups):
                taps = _taps(weights, plane, group, lanes)
                for column in range(width):
                    at = (line * width + column) * groups + group
                    prefetch(many, at + AHEAD, lanes)
                    before = load(many, at, lanes) if plane else load(bias, group, lanes)
                    store(many, at, before + _dot(taps, _window(rows, column, lanes)))


@Kernel
def widen_backward(
    few: Array, weights: Array, gradient: Array, to_few: Array, by_row: Array, lanes: Width
) -> None:
    """to_few is [batch, height, width, plane], with no border."""
    batch, height, width, channels = gradient.shape
    groups = channels // len(lanes)
    for line in prange(batch * height):
        index, row = divmod(np.int64(line), height)
        _narrow_row(gradient, None, weights, index, row, to_few, lanes)
        for plane in range(few.shape[1]):
            rows = few[index, plane, row : row + 3]
            for group in range(groups):
                sums, plain = _zeros(few, lanes), spread(0, few, lanes)
                for column in range(width):
                    value = load(gradient, (line * width + column) * groups + group, lanes)
                    sums, plain = _added(sums, _window(rows, column, lanes), value), plain + value
                _keep(by_row[line], plane, group, sums, plain, lanes)


@Kernel
def narrow(many: Array, slopes: Array, weights: Array, result: Array, lanes: Width) -> None:
    """result [batch, height, width, plane] = weights ⋆ PReLU(many)."""
    for line in prange(len(many) * many.shape[1]):
        index, row = divmod(np.int64(line), many.shape[1])
        _narrow_row(many, slopes, weights, index, row, result, lanes)


@Kernel
def narrow_backward(
    many: Array, slopes: Array, weights: Array, few: Array, to_many: Array, by_row: Array, lanes: Width
) -> None:
    """`few` is the gradient of a result of one plane. The weights' gradient comes flipped."""
    batch, height, width, channels = many.shape
    groups = channels // len(lanes)
    for line in prange(batch * height):
        index, row = divmod(np.int64(line), height)
        rows, zero = few[index, 0, row : row + 3], spread(0, many, lanes)
        for group in range(groups):
            taps, slope = _taps(weights, 0, group, lanes), load(slopes, group, lanes)
            sums, to_slope = _zeros(many, lanes), zero
            for column in range(width):
                at = (line * width + column) * groups + group
                prefetch(many, at + AHEAD, lanes)
                prefetch(to_many, at + AHEAD, lanes)
                value, window = load(many, at, lanes), _window(rows, column, lanes)
                change = _dot(taps, window)
                store(to_many, at, where_positive(value, change, change * slope))
                to_slope += where_positive(value, zero, value) * change
                sums = _added(sums, window, where_positive(value, value, value * slope))
            _keep(by_row[line], 0, group, sums, to_slope, lanes)


@inner
def _narrow_row(
    many: Array, slopes: Array | None, weights: Array, index: int, row: int, result: Array, lanes: Width
) -> None:
    _, height, width, channels = many.shape
    groups, zero = channels // len(lanes), spread(0, many, lanes)
    sums, step = np.empty((width + 2, len(lanes)), many.dtype), width * groups
    for plane in range(len(weights)):
        sums[:] = 0
        for group in range(groups):
            (a, b, c, d, e, f, g, h, i), here, ahead = _taps(weights, plane, group, lanes), zero, zero
            for column in range(width):
                at = (index * height + row) * step + column * groups + group
                prefetch(many, at + step + AHEAD, lanes)
                above = activated(load(many, at - step, lanes), slopes, group, lanes) if row else zero
                level = activated(load(many, at, lanes), slopes, group, lanes)
                inside = row + 1 < height
                below = activated(load(many, at + step, lanes), slopes, group, lanes) if inside else zero
                accumulate(sums, column, here + above * c + level * f + below * i)
                here, ahead = ahead + above * b + level * e + below * h, above * a + level * d + below * g
            accumulate(sums, width, here)
        for column in range(width):
            result[index, row, column, plane] = total(load(sums, column + 1, lanes))


@inlined
def _taps(weights: Array, plane: int, group: int, lanes: Width) -> Any:
    step = weights.shape[3] // len(lanes)
    at = 9 * plane * step + group
    return (
        _three(weights, at, step, lanes)
        + _three(weights, at + 3 * step, step, lanes)
        + _three(weights, at + 6 * step, step, lanes)
    )


@inlined
def _three(array: Array, at: int, step: int, lanes: Width) -> Any:
    return load(array, at, lanes), load(array, at + step, lanes), load(array, at + 2 * step, lanes)


@inlined
def _window(rows: Array, column: int, lanes: Width) -> Any:
    """Nine pixels, each in every lane."""
    return _run(rows, 0, column, lanes) + _run(rows, 1, column, lanes) + _run(rows, 2, column, lanes)


@inlined
def _run(rows: Array, row: int, column: int, lanes: Width) -> Any:
    a, b, c = rows[row, np.uint64(column)], rows[row, np.uint64(column + 1)], rows[row, np.uint64(column + 2)]
    return spread(a, rows, lanes), spread(b, rows, lanes), spread(c, rows, lanes)


@inlined
def _zeros(like: Array, lanes: Width) -> Any:
    zero = spread(0, like, lanes)
    return zero, zero, zero, zero, zero, zero, zero, zero, zero


@inlined
def _dot(a: Any, b: Any) -> Any:
    top, middle = a[0] * b[0] + a[1] * b[1] + a[2] * b[2], a[3] * b[3] + a[4] * b[4] + a[5] * b[5]
    return top + middle + a[6] * b[6] + a[7] * b[7] + a[8] * b[8]


@inlined
def _added(sums: Any, window: Any, by: Any) -> Any:
    (a, b, c, d, e, f, g, h, i), w = sums, window
    first = a + w[0] * by, b + w[1] * by, c + w[2] * by, d + w[3] * by, e + w[4] * by
    return first + (f + w[5] * by, g + w[6] * by, h + w[7] * by, i + w[8] * by)  # noqa: RUF005


@inlined
def _keep(by_tap: Array, plane: int, group: int, sums: Any, last: Any, lanes: Width) -> None:
    groups = by_tap.shape[1] // len(lanes)
    for tap in range(9):
        store(by_tap, (9 * plane + tap) * groups + group, sums[tap])
    store(by_tap, (len(by_tap) - 1) * groups + group, last)
