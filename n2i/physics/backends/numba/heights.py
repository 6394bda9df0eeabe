"""Resampling along the axis, which is all that a cone beam adds to a fan.

For one column of voxels and one view, the detector row is linear in the height. So is the height along a
column of rays where it crosses a plane of voxels. With the axis innermost in memory, each operator is then

    target[k] += Σ_j tent((start + k · step - j) / radius) · source[j]

for a list of pairs of columns. A radius of 1 interpolates, and its transpose is the same sum with 1 / step
as both step and radius. The step is near 1, so the lanes of a vector need nearly consecutive samples: a few
shifted loads hold them all, and no gather or permute is needed.

A table is a flat array of columns, with enough zeros between them that no load needs a check.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from n2i.physics.backends.numba.joseph import BITS, ONE, Array
from n2i.physics.backends.numba.lanes import (
    accumulate,
    centred,
    load_from,
    magnitude,
    real,
    spread,
    spread_bits,
    where_negative,
    where_positive,
)

LANES = 8
WIDTH = (0,) * LANES
HALF = (LANES - 1) / 2
NEAR = 1 / (LANES - 1)  # a step this near to 1 needs only three loads

inlined = njit(forceinline=True, error_model="numpy", fastmath={"contract"}, no_cpython_wrapper=True)


def margin(depths: tuple[float, float]) -> int:
    """The zeros that a column needs on each side, in whole vectors, for steps of depth and 1 / depth."""
    longest = max(1 / depths[0], depths[1])
    return LANES * math.ceil(((LANES + 1) * longest + 3) / LANES)


@inlined
def _start(start: float, step: float, per_step: float, radius: float, taps: int, lengths: Any) -> Any:
    """The target's first and last vector that touch the source, and the first one's place in fixed point.

    Rounded, that place is the first load's. The rest, as a signed fraction, is from the taps' middle.
    """
    source, target = lengths
    first = max(0, int(((-radius - start) * per_step - (LANES - 1)) * (1 / LANES) + 1))
    stop = min(
        (target + LANES - 1) // LANES, int(max(0.0, (source - 1 + radius - start) * per_step / LANES + 1))
    )
    place = start + (first * LANES + HALF) * step - HALF - (taps - 1) / 2
    return first, stop, np.int64(place * ONE), np.int64(step * (LANES * ONE))


@inlined
def _taps(step: float, radius: float) -> int:
    return int((LANES - 1) * abs(step - 1) + 2 * radius) + 1


@inlined
def _tent(distance: Any, like: Array) -> Any:
    weight = spread(1, like, WIDTH) - magnitude(distance)
    return where_positive(weight, weight, spread(0, like, WIDTH))


@inlined
def pull(target: Array, at: int, source: Array, pair: Any, weights: Any, line: Any, lengths: Any) -> None:
    """Add to the target's column `at` a weighted `pair` of the source's, interpolated along `line`.

    Columns are named by their first element. `line` is (start, step, 1 / step), and `lengths` are those of
    a source's column and a target's.
    """
    start, step, per_step = line
    taps = 3 if abs(step - 1) <= NEAR else _taps(step, 1.0)
    first, stop, place, advance = _start(start, step, per_step, 1.0, taps, lengths)
    fraction, change = spread_bits(place, WIDTH), spread_bits(advance, WIDTH)
    lanes, unit = centred(source, WIDTH) * spread(step - 1, source, WIDTH), spread(1 / ONE, source, WIDTH)
    near, far = spread(weights[0], source, WIDTH), spread(weights[1], source, WIDTH)
    place, apart, at = place + ONE // 2, pair[1] - pair[0], at // LANES
    if taps == 3:
        for vector in range(at + first, at + stop):
            a, t = pair[0] + (place >> BITS), real(fraction, source) * unit + lanes
            b = a + apart
            middle = near * load_from(source, a + 1, WIDTH) + far * load_from(source, b + 1, WIDTH)
            side = (
                near * where_negative(t, load_from(source, a, WIDTH), load_from(source, a + 2, WIDTH))
                - middle
            )
            side += far * where_negative(t, load_from(source, b, WIDTH), load_from(source, b + 2, WIDTH))
            accumulate(target, vector, middle + magnitude(t) * side)
            place, fraction = place + advance, fraction + change
        return
    lanes += spread((taps - 1) / 2, source, WIDTH)
    for vector in range(at + first, at + stop):
        a, t = pair[0] + (place >> BITS), real(fraction, source) * unit + lanes
        value = spread(0, source, WIDTH)
        for tap in range(a, a + taps):
            sample = near * load_from(source, tap, WIDTH) + far * load_from(source, tap + apart, WIDTH)
            value += _tent(t, source) * sample
            t = t - spread(1, source, WIDTH)
        accumulate(target, vector, value)
        place, fraction = place + advance, fraction + change


@inlined
def push(target: Array, at: int, source: Array, pair: Any, weights: Any, line: Any, lengths: Any) -> None:
    """The transpose of `pull`, with the same arguments: it adds the target's column to the source's pair."""
    start, radius, step = line[0], line[2], line[2]
    taps = _taps(step, radius)
    first, stop, place, advance = _start(-start * step, step, line[1], radius, taps, (lengths[1], lengths[0]))
    fraction, change = spread_bits(place, WIDTH), spread_bits(advance, WIDTH)
    per_radius, unit = spread(line[1], source, WIDTH), spread(line[1] / ONE, source, WIDTH)
    lanes = centred(source, WIDTH) * spread(step - 1, source, WIDTH) + spread((taps - 1) / 2, source, WIDTH)
    near, far = spread(weights[0], source, WIDTH), spread(weights[1], source, WIDTH)
    place, lanes = place + ONE // 2, lanes * per_radius
    for vector in range(first, stop):
        a, t = at + (place >> BITS), real(fraction, source) * unit + lanes
        value = spread(0, source, WIDTH)
        for tap in range(a, a + taps):
            value += _tent(t, source) * load_from(target, tap, WIDTH)
            t = t - per_radius
        accumulate(source, pair[0] // LANES + vector, near * value)
        accumulate(source, pair[1] // LANES + vector, far * value)
        place, fraction = place + advance, fraction + change
