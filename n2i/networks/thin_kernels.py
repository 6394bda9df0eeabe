"""The Numba kernels of the thin layers. Each thread takes whole rows.

`few` is [batch, plane, height + 2, width + 2], with a border of zeros. `many` is [batch, height, width,
channel], and its channels are read a vector at a time.
"""

import numpy as np
from numba import prange

from n2i.physics.backends.numba.joseph import Array, Width
from n2i.physics.backends.numba.lanes import accumulate, load, prefetch, spread, store, total, where_positive
from n2i.physics.backends.numba.threads import Kernel

AHEAD = 64  # vectors. The processor's own prefetching stops at the end of each page


@Kernel
def widen(few: Array, weights: Array, bias: Array, many: Array, lanes: Width) -> None:
    """many = weights [plane, 3, 3, channel] ⋆ few + bias."""
    batch, height, width, channels = many.shape
    groups = channels // len(lanes)
    for line in prange(batch * height):
        index, row = divmod(np.int64(line), height)
        for group in range(groups):
            for column in range(width):
                value = load(bias, group, lanes)
                for plane in range(few.shape[1]):
                    for i in range(3):
                        part = spread(0, many, lanes)
                        for j in range(3):
                            weight = load(weights, (9 * plane + 3 * i + j) * groups + group, lanes)
                            part += spread(few[index, plane, row + i, column + j], many, lanes) * weight
                        value += part
                store(many, (line * width + column) * groups + group, value)


@Kernel
def narrow(many: Array, weights: Array, bias: Array, result: Array, lanes: Width) -> None:
    """result [batch, height, width, plane] = weights [plane, 3, 3, channel] ⋆ many + bias."""
    batch, height, width, channels = many.shape
    groups = channels // len(lanes)
    for line in prange(batch * height):
        index, row = divmod(np.int64(line), height)
        sums = np.empty((width + 2, len(lanes)), many.dtype)
        for plane in range(len(bias)):
            sums[:] = 0
            for i in range(max(0, 1 - row), min(3, height + 1 - row)):
                for group in range(groups):
                    tap = (9 * plane + 3 * i) * groups + group
                    left, middle = load(weights, tap, lanes), load(weights, tap + groups, lanes)
                    right = load(weights, tap + 2 * groups, lanes)
                    here = ahead = spread(0, many, lanes)
                    for column in range(width):
                        value = load(many, ((line + i - 1) * width + column) * groups + group, lanes)
                        accumulate(sums, column, here + value * right)
                        here, ahead = ahead + value * middle, value * left
                    accumulate(sums, width, here)
            for column in range(width):
                result[index, row, column, plane] = bias[plane] + total(load(sums, column + 1, lanes))


@Kernel
def correlate(few: Array, many: Array, by_row: Array, lanes: Width) -> None:
    """by_row [line, plane × 3 × 3 + 1, channel] = the row's Σ of each shift of few × many, then of many."""
    batch, height, width, channels = many.shape
    groups = channels // len(lanes)
    taps = by_row.shape[1]
    for line in prange(batch * height):
        index, row = divmod(np.int64(line), height)
        for group in range(groups):
            for plane in range(few.shape[1]):
                for i in range(3):
                    left = middle = right = plain = spread(0, many, lanes)
                    for column in range(width):
                        value = load(many, (line * width + column) * groups + group, lanes)
                        left += spread(few[index, plane, row + i, column], many, lanes) * value
                        middle += spread(few[index, plane, row + i, column + 1], many, lanes) * value
                        right += spread(few[index, plane, row + i, column + 2], many, lanes) * value
                        plain += value
                    tap = (line * taps + 9 * plane + 3 * i) * groups + group
                    store(by_row, tap, left)
                    store(by_row, tap + groups, middle)
                    store(by_row, tap + 2 * groups, right)
                    store(by_row, ((line + 1) * taps - 1) * groups + group, plain)


@Kernel
def prelu(many: Array, slopes: Array, result: Array, lanes: Width) -> None:
    batch, height, width, channels = many.shape
    groups = channels // len(lanes)
    for line in prange(batch * height):
        for column in range(width):
            for group in range(groups):
                at = (line * width + column) * groups + group
                prefetch(many, at + AHEAD, lanes)
                prefetch(result, at + AHEAD, lanes)
                value = load(many, at, lanes)
                store(result, at, where_positive(value, value, value * load(slopes, group, lanes)))


@Kernel
def prelu_backward(
    many: Array, slopes: Array, gradient: Array, result: Array, by_row: Array, lanes: Width
) -> None:
    """by_row [line, channel] += the row's part of the slopes' gradient."""
    batch, height, width, channels = many.shape
    groups = channels // len(lanes)
    for line in prange(batch * height):
        zero = spread(0, many, lanes)
        for column in range(width):
            for group in range(groups):
                at = (line * width + column) * groups + group
                prefetch(many, at + AHEAD, lanes)
                prefetch(gradient, at + AHEAD, lanes)
                prefetch(result, at + AHEAD, lanes)
                value, change = load(many, at, lanes), load(gradient, at, lanes)
                store(result, at, where_positive(value, change, change * load(slopes, group, lanes)))
                accumulate(by_row, line * groups + group, where_positive(value, zero, value * change))
