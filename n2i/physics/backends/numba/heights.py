"""Resampling along the axis, which is all that a cone beam adds to a fan.

For one column of voxels and one view, the detector row is linear in the height. So is the height along a
column of rays where it crosses a plane of voxels. With the axis innermost in memory, each operator is then
a list of links. A link blends two columns of one table, and adds that to a column of the other by

    target[k] += Σ_j tent((start + k · step - j) / radius) · blend[j]

A radius of 1 interpolates, and the transpose is the same sum with 1 / step as both step and radius. The step
is near 1, so a vector's lanes need nearly consecutive samples: a few shifted loads hold them all, and there
is no gather or permute. Tables are flat, and their columns are named by the number of their first vector.
"""

import math
from typing import Any

import numpy as np

from n2i.physics.backends.numba.joseph import BITS, ONE, Array
from n2i.physics.backends.numba.lanes import (
    accumulate,
    centred,
    inlined,
    load,
    load_from,
    magnitude,
    real,
    spread,
    spread_bits,
    store,
    where_negative,
    where_positive,
)

LANES = 8
WIDTH = (0,) * LANES
HALF = (LANES - 1) / 2
LINK = np.dtype(
    [
        *((name, "i8") for name in ("near", "far")),  # the two columns
        *((name, "f8") for name in ("near_weight", "far_weight", "start", "step", "per_step")),
        # From those: the vectors to write, the loads for each, and where these start, in fixed point.
        *((name, "i8") for name in ("first", "stop", "taps", "place", "advance")),
    ]
)


def margin(depths: tuple[float, float]) -> int:
    """The vectors of zeros on each side of a blend that spare its loads any check."""
    return math.ceil(((LANES + 1) * max(1 / depths[0], depths[1]) + 3) / LANES)


@inlined
def vectors(length: int) -> int:
    return (length + LANES - 1) // LANES


@inlined
def pull(
    target: Array, at: int, source: Array, links: Array, count: int, lengths: Any, blends: Array
) -> None:
    """Add the first `count` links to the target's column `at`.

    `lengths` are those of a source's column and a target's. `blends` has a line for each link, of the
    source's length between two margins. Each loop's turns are independent, so the processor overlaps them.
    """
    line = blends.shape[1] // LANES
    zeros = (line - vectors(lengths[0])) // 2
    for k in range(np.uint64(count)):
        link = links[k]
        _plan(link, link.start, link.step, link.per_step, 1.0, lengths[0], lengths[1])
    for k in range(np.uint64(count)):
        link, blend = links[k], np.int64(k) * line + zeros
        near, far = link.near, link.far
        near_weight, far_weight = (
            spread(link.near_weight, source, WIDTH),
            spread(link.far_weight, source, WIDTH),
        )
        end = link.place + (link.stop - link.first - 1) * link.advance
        last = min(vectors(lengths[0]), vectors((end >> BITS) + link.taps + LANES))
        for j in range(max(0, link.place >> BITS) // LANES, last):
            value = near_weight * load(source, near + j, WIDTH) + far_weight * load(source, far + j, WIDTH)
            store(blends, blend + j, value)
    for k in range(np.uint64(count)):
        _interpolate(target, at, blends, (np.int64(k) * line + zeros) * LANES, links[k])


@inlined
def push(
    target: Array, at: int, source: Array, links: Array, count: int, lengths: Any, blends: Array
) -> None:
    """The transpose of `pull`: it adds to the source. Here `blends` has the target's length."""
    zeros = (blends.shape[1] // LANES - vectors(lengths[1])) // 2
    for j in range(vectors(lengths[1])):
        store(blends, zeros + j, load(target, at + j, WIDTH))
    for k in range(np.uint64(count)):
        link = links[k]
        _plan(
            link, -link.start * link.per_step, link.per_step, link.step, link.per_step, lengths[1], lengths[0]
        )
    for k in range(np.uint64(count)):
        link = links[k]
        near, far, taps = link.near, link.far, link.taps
        near_weight, far_weight = (
            spread(link.near_weight, source, WIDTH),
            spread(link.far_weight, source, WIDTH),
        )
        place, advance, fraction, change, lanes = _cursor(link, link.per_step, zeros * LANES, blends)
        per_radius, unit = spread(link.step, source, WIDTH), spread(1 / ONE, source, WIDTH)
        for j in range(link.first, link.stop):
            t = (real(fraction, source) * unit + lanes) * per_radius
            if taps == 3:
                value = _tents(blends, place >> BITS, 3, t, per_radius)
            else:
                value = _tents(blends, place >> BITS, taps, t, per_radius)
            accumulate(source, near + j, near_weight * value)
            accumulate(source, far + j, far_weight * value)
            place, fraction = place + advance, fraction + change


@inlined
def _plan(
    link: Any, start: float, step: float, per_step: float, radius: float, given: int, wanted: int
) -> None:
    """Rounded down, `place` is the first load's. The rest, less ½, is a distance from the loads' middle."""
    link.taps = max(3, int((LANES - 1) * abs(step - 1) + 2 * radius) + 1)
    link.first = max(0, int(((-radius - start) * per_step + 1) * (1 / LANES)))
    link.stop = min(vectors(wanted), int((given - 1 + radius - start) * per_step * (1 / LANES) + 1))
    link.place = int((start + (link.first * LANES + HALF) * step - HALF - link.taps / 2 + 1) * ONE)
    link.advance = int(step * (LANES * ONE))


@inlined
def _cursor(link: Any, step: float, origin: int, like: Array) -> Any:
    """The place and its advance; the same as signed fractions in lanes; and each lane's own distance."""
    fraction, change = spread_bits(link.place + ONE // 2, WIDTH), spread_bits(link.advance, WIDTH)
    lanes = centred(like, WIDTH) * spread(step - 1, like, WIDTH)
    return link.place + origin * ONE, link.advance, fraction, change, lanes


@inlined
def _interpolate(target: Array, at: int, blend: Array, origin: int, link: Any) -> None:
    place, advance, fraction, change, lanes = _cursor(link, link.step, origin, blend)
    unit, taps = spread(1 / ONE, blend, WIDTH), link.taps
    if taps == 3:  # the usual case, in which a lane needs the middle load and one of the other two
        for k in range(at + link.first, at + link.stop):
            j, t = place >> BITS, real(fraction, blend) * unit + lanes
            middle = load_from(blend, j + 1, WIDTH)
            side = where_negative(t, load_from(blend, j, WIDTH), load_from(blend, j + 2, WIDTH))
            accumulate(target, k, middle + magnitude(t) * (side - middle))
            place, fraction = place + advance, fraction + change
    elif taps == 4:
        half = spread(0.5, blend, WIDTH)
        for k in range(at + link.first, at + link.stop):
            j, t = place >> BITS, real(fraction, blend) * unit + lanes
            low, high = load_from(blend, j + 1, WIDTH), load_from(blend, j + 2, WIDTH)
            outer = where_negative(t, load_from(blend, j, WIDTH), load_from(blend, j + 3, WIDTH))
            knot, past = where_negative(t, low, high), magnitude(t) - half
            side = where_negative(past, where_negative(t, high, low), outer)
            accumulate(target, k, knot + magnitude(past) * (side - knot))
            place, fraction = place + advance, fraction + change
    else:
        for k in range(at + link.first, at + link.stop):
            t = real(fraction, blend) * unit + lanes
            accumulate(target, k, _tents(blend, place >> BITS, taps, t, spread(1, blend, WIDTH)))
            place, fraction = place + advance, fraction + change


@inlined
def _tents(line: Array, first: int, taps: int, t: Any, spacing: Any) -> Any:
    """Σ of the loads from `first` on, each under its tent. `t` and `spacing` are in the tents' radii."""
    zero = total = spread(0, line, WIDTH)
    t += spread((taps - 1) / 2, line, WIDTH) * spacing
    for tap in range(taps):
        weight = spread(1, line, WIDTH) - magnitude(t)
        total += where_positive(weight, weight, zero) * load_from(line, first + tap, WIDTH)
        t = t - spacing
    return total
