"""Moving values between the views' spectra, which are lines through the origin, and the image's spectrum.

Both tables hold a few slices in each cell, as complex numbers side by side in one SIMD vector. Images are
real, so the grid has only the frequencies from 0 to ½ along x, with HALO more rows at each end. A line that
leaves those comes back mirrored and conjugated. Each value is summed in one order, whatever the threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from n2i.physics.backends.numba.joseph import BITS, ONE, Array, Width
from n2i.physics.backends.numba.lanes import accumulate, inner, load, pairs, prefetch, spread, store, swapped
from n2i.physics.backends.numba.threads import Kernel

TAPS = 5  # cells along each axis that a sample reaches
HALO = TAPS // 2
SPARE = 8  # columns past the period, for the taps that wrap around. Fewer crowd the rows into the same sets
FRACTION_BITS = 10  # of a sample's place within a cell, for the table of weights
STRIP = 32  # rows of the grid, which neighbouring views cross while they are in the cache
VIEWS_TOGETHER = 64
AHEAD = 6  # views: the cache is asked for what that one will need
LINE = np.dtype(
    [
        ("number", "i8"),
        ("samples", "i8"),
        ("down", "i8"),  # rows from one sample to the next, in fixed point and above zero
        ("right", "i8"),  # and columns
        ("sign", "f8"),  # -1 if the line was mirrored to make it so
        ("turn", "f8"),  # the phase from one sample to the next
        ("pace", "f8"),  # entries of the response from one sample to the next
    ]
)


class LineTables(NamedTuple):
    lines: Array  # a LINE for each view, in the order of their directions
    period: int  # of the views, in columns
    response: Array  # of the interpolation along a view
    weights: Array  # [fraction of a cell, tap]


@Kernel
def scatter(grid: Array, spectra: Array, tables: LineTables, width: Width, threads: int) -> None:
    """Fill the grid [x frequency, y frequency, lane] from the spectra [view, frequency, lane]."""
    rows, columns = grid.shape[:2]
    for thread in prange(threads):
        for top in range(np.int64(thread) * STRIP, rows, threads * STRIP):
            for cell in range(top * columns, min(rows, top + STRIP) * columns):
                store(grid, cell, spread(0, grid, width))
            _cross_strip(grid, spectra, tables, top, (0, len(spectra)), width, None)


@Kernel
def gather(grid: Array, spectra: Array, tables: LineTables, width: Width, threads: int) -> None:
    """The transpose of `scatter`, which adds to the spectra."""
    for thread in prange(threads):
        for first in range(np.int64(thread) * VIEWS_TOGETHER, len(spectra), threads * VIEWS_TOGETHER):
            views = first, min(len(spectra), first + VIEWS_TOGETHER)
            for top in range(0, len(grid), STRIP):
                _cross_strip(grid, spectra, tables, top, views, width, True)


@inner
def _cross_strip(
    grid: Array, spectra: Array, tables: LineTables, top: int, views: Any, width: Width, back: Any
) -> None:
    """`back` is True or None, of which Numba compiles only the one branch."""
    period, response, weights = tables.period, tables.response, tables.weights
    columns, bottom = grid.shape[1], min(len(grid), top + STRIP)
    around = (columns - SPARE) * ONE
    to_corner = (2 - TAPS) * ONE // 2 + (ONE >> FRACTION_BITS) // 2  # from a sample to its first tap
    low, high = (top - TAPS + 1 - HALO) * ONE - to_corner, (bottom - HALO) * ONE - to_corner
    for index in range(views[0], views[1]):
        line, later = tables.lines[index], tables.lines[min(index + AHEAD, len(spectra) - 1)]
        lower, further, later_view = later.down - line.down, later.right - line.right, later.number
        samples, down, pace, origin = line.samples, line.down, line.pace, line.number * spectra.shape[1]
        for lap in range((samples - 1) * down // (around // 2) + 1):
            way, zero = 1 - 2 * (lap % 2), (lap + 1) // 2 * around
            begin, end = (zero + low, zero + high) if way > 0 else (zero - high + 1, zero - low + 1)
            first = -(-max(begin, lap * (around // 2)) // down)
            stop = min(samples, -(-min(end, (lap + 1) * (around // 2)) // down))
            if first >= stop:
                continue
            u = way * (first * down - zero) + HALO * ONE + to_corner
            v, right = (way * first * line.right + to_corner) % around, way * line.right % around
            phase = complex(math.cos(first * line.turn), math.sin(first * line.turn))
            turn, outer = complex(math.cos(line.turn), math.sin(line.turn)), way * line.sign
            frequency = first % period
            for k in range(first, stop):
                gain = response[np.uint64(k * pace + 0.5)] * (1.0 if k else 0.5)
                real, imaginary = gain * phase.real, gain * phase.imag
                at, side = (frequency, 1.0) if 2 * frequency <= period else (period - frequency, -1.0)
                straight = pairs(real, side * outer * real, grid, width)
                row, corner = u >> BITS, (u >> BITS) * columns + (v >> BITS)
                along, across = _fraction(u), _fraction(v)
                soon = ((u + way * k * lower) >> BITS) * columns + ((v + way * k * further) >> BITS)
                prefetch(grid, soon + HALO * columns + HALO, width)
                prefetch(grid, soon + (HALO + 1) * columns + HALO + 1, width)
                prefetch(spectra, later_view * spectra.shape[1] + at, width)
                if back is None:
                    value = load(spectra, origin + at, width)
                    crossed = pairs(-side * imaginary, outer * imaginary, grid, width)
                    value = value * straight + swapped(value) * crossed
                    for i in range(max(0, top - row), min(TAPS, bottom - row)):
                        share = value * spread(weights[along, np.uint64(i)], grid, width)
                        for j in range(TAPS):
                            weight = spread(weights[across, j], grid, width)
                            accumulate(grid, corner + i * columns + j, share * weight)
                else:
                    value = spread(0, grid, width)
                    for i in range(max(0, top - row), min(TAPS, bottom - row)):
                        share = spread(0, grid, width)
                        for j in range(TAPS):
                            weight = spread(weights[across, j], grid, width)
                            share += load(grid, corner + i * columns + j, width) * weight
                        value += share * spread(weights[along, np.uint64(i)], grid, width)
                    crossed = pairs(outer * imaginary, -side * imaginary, grid, width)
                    accumulate(spectra, origin + at, value * straight + swapped(value) * crossed)
                u, v, phase = u + way * down, v + right - around * (v + right >= around), phase * turn
                frequency = frequency + 1 if frequency + 1 < period else 0


@inner
def _fraction(place: int) -> np.uint64:
    return np.uint64((place & (ONE - 1)) >> (BITS - FRACTION_BITS))
