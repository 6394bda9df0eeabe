"""Resampling along the axis, which is all that a cone beam adds to a fan.

For one column of voxels and one view, the detector row is linear in the height. So is the height along a
column of rays where it crosses a plane of voxels. With the axis innermost in memory, each operator is then
a list of links. A link blends two columns of one table, and adds that to a column of the other by

    target[k] += Σ_j tent(start + k · step - j) · blend[j]

The samples that a vector of the target needs lie within a window of two vectors, or of a few such windows, so
a permute picks them, and there is no gather. A column's links are planned together, one in each lane. Tables
are flat, and at least two zeros follow each column of one that is read.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from n2i.physics.backends.numba.joseph import Array
from n2i.physics.backends.numba.lanes import (
    NATIVE,
    any_positive,
    centred,
    greater,
    inlined,
    lesser,
    load_from,
    picked,
    real,
    spread,
    spread_bits,
    store,
    store_at,
    where_negative,
    whole,
)

LANES, LINKS = len(NATIVE), 16
WIDEST = 16  # lanes. Tables suit any width, since torch can be told to ignore what a cached kernel uses
EACH = (0,) * LINKS
SPAN = 2 * LANES - 1  # of a window: the places that can be interpolated in it
FAR = 1e7  # a height that no column reaches
NEAR, FURTHER, STEP, PER_STEP, OFFSET, LIMIT = range(6)  # rows of `Room.numbers`
COLUMN, FIRST = range(2)  # of `Room.places`


class Links(NamedTuple):
    """Of one column of the target. All but the first three hold one link in each lane."""

    number: int
    origin: int  # an element of the source
    across: int  # elements from the near column to the far one
    near: Any  # elements from the origin to the near column
    near_weight: Any
    far_weight: Any
    start: Any
    step: Any
    live: Any  # negative where a lane holds no link. Its column must exist all the same


class Room(NamedTuple):
    """The plans go through memory, from which they are quicker to take one by one than from a vector."""

    numbers: Array
    places: Array
    line: Array  # a column between two margins of zeros


def margin(steps: tuple[float, float]) -> int:
    """The zeros, about a table or a column, that spare the loads any check."""
    return WIDEST * math.ceil(4 + 1.5 * max(1 / steps[0], steps[1]))


@inlined
def room(length: int, like: Array) -> Room:
    return Room(
        np.empty((6, LINKS), like.dtype), np.empty((2, LINKS), np.int32), np.zeros(length, like.dtype)
    )


@inlined
def ramp(like: Array, width: Any) -> Any:
    """0, 1, 2 and so on."""
    return centred(like, width) + spread((len(width) - 1) / 2, like, width)


@inlined
def pull(target: Array, at: int, source: Array, links: Links, lengths: Any, work: Room) -> None:
    """Add the links to the target's column that starts at element `at`.

    `lengths` are those of a source's column and a target's.
    """
    numbers, places = work.numbers, work.places
    start, step = _planned(links, work)
    rise, lanes, nothing = step * _each(LANES - 1, source), ramp(source, NATIVE), spread(0, source, NATIVE)
    end, windows = _each(lengths[0] + 1, source), _multiples(rise, SPAN - 1, source)
    for k in range(0, lengths[1], LANES):
        bottom = start + _each(1, source) + step * _each(k, source)  # counted from the zero below the column
        if not any_positive(lesser(bottom + rise, end - bottom)):
            continue
        first = whole(lesser(greater(bottom, _each(0, source)), end))
        store(places, FIRST, links.near + first)
        store(numbers, OFFSET, bottom - real(first, source))
        store(numbers, LIMIT, end - real(first, source))
        total = nothing
        for link in range(np.uint64(links.number)):
            place = _all(numbers, OFFSET, link) + _all(numbers, STEP, link) * lanes
            place = lesser(greater(place, nothing), _all(numbers, LIMIT, link))
            near = links.origin - 1 + places[FIRST, link]
            weights = _all(numbers, NEAR, link), _all(numbers, FURTHER, link)
            value = _interpolated(source, near, near + links.across, weights, place)
            for _ in range(windows - 1):
                near, place = near + SPAN, place - spread(SPAN, source, NATIVE)
                value = where_negative(
                    place, value, _interpolated(source, near, near + links.across, weights, place)
                )
            total += value
        _add(target, at + k, total)


@inlined
def push(target: Array, at: int, source: Array, links: Links, lengths: Any, work: Room) -> None:
    """The transpose of `pull`: it adds to the source, whose columns start on whole vectors."""
    numbers, places, line = work
    zeros = (len(line) - lengths[1]) // 2
    for k in range(np.uint64(lengths[1])):
        line[np.uint64(zeros) + k] = target[np.uint64(at) + k]
    start, step = _planned(links, work)
    reach, lanes = _each(1, source) / step, ramp(source, NATIVE)  # of a tent, in the target's samples
    store(numbers, PER_STEP, reach)
    store(places, COLUMN, links.near)
    rise = reach * _each(LANES - 1, source)
    taps, windows = _multiples(reach, 0.5, source), _multiples(rise, SPAN - 1, source)
    lowest, highest = _each(1, source), _each(zeros + lengths[1], source)
    for j in range(0, lengths[0], LANES):
        # Rounded down, the first of the samples that lie under the first lane's tent.
        bottom = (_each(j - 1, source) - start) * reach + _each(zeros + 1, source)
        if not any_positive(lesser(bottom + rise + _each(taps - zeros, source), highest - bottom)):
            continue
        bottom = lesser(greater(bottom, lowest), highest)
        store(places, FIRST, whole(bottom))
        store(numbers, OFFSET, bottom - real(whole(bottom), source))
        for link in range(np.uint64(links.number)):
            place = _all(numbers, OFFSET, link) + _all(numbers, PER_STEP, link) * lanes
            first, spacing = np.int64(places[FIRST, link]), _all(numbers, STEP, link)
            if taps <= 3 and windows == 1:
                value = _tents(line, first, 3, place, spacing)
            else:
                value = _tents(line, first, taps, place, spacing)
                for _ in range(windows - 1):
                    first, place = first + SPAN, place - spread(SPAN, source, NATIVE)
                    value = where_negative(place, value, _tents(line, first, taps, place, spacing))
            near = links.origin + j + places[COLUMN, link]
            _add(source, near, _all(numbers, NEAR, link) * value)
            _add(source, near + links.across, _all(numbers, FURTHER, link) * value)


@inlined
def _planned(links: Links, work: Room) -> Any:
    """Stores what holds at any height. Returns the starts and the steps, at which dead lanes miss all."""
    numbers = work.numbers
    step = where_negative(links.live, _each(1, numbers), links.step)
    store(numbers, NEAR, links.near_weight)
    store(numbers, FURTHER, links.far_weight)
    store(numbers, STEP, step)
    return where_negative(links.live, _each(FAR, numbers), links.start), step


@inlined
def _multiples(lengths: Any, unit: float, like: Array) -> int:
    """How many units cover the longest."""
    count = 1
    while any_positive(lengths - _each(count * unit, like)):
        count += 1
    return count


@inlined
def _interpolated(source: Array, near: int, far: int, weights: Any, place: Any) -> Any:
    """In the blend of the two windows that start at those elements."""
    low = weights[0] * load_from(source, near, NATIVE) + weights[1] * load_from(source, far, NATIVE)
    near, far = near + LANES, far + LANES
    high = weights[0] * load_from(source, near, NATIVE) + weights[1] * load_from(source, far, NATIVE)
    index = whole(place)
    below, above = picked(low, high, index), picked(low, high, index + spread_bits(1, NATIVE))
    return below + (place - real(index, source)) * (above - below)


@inlined
def _tents(line: Array, first: int, taps: int, place: Any, spacing: Any) -> Any:
    """Σ of so many samples from each place on, under a tent whose foot is one sample before the place."""
    index, zero, two = whole(place), spread(0, line, NATIVE), spread(2, line, NATIVE)
    along, total = (real(index, line) - place) * spacing, zero
    for tap in range(first, first + taps):
        along += spacing
        samples = picked(load_from(line, tap, NATIVE), load_from(line, tap + LANES, NATIVE), index)
        total += greater(lesser(along, two - along), zero) * samples
    return total


@inlined
def _add(table: Array, at: int, value: Any) -> None:
    store_at(table, at, load_from(table, at, NATIVE) + value)


@inlined
def _each(number: float, like: Array) -> Any:
    """For each link."""
    return spread(number, like, EACH)


@inlined
def _all(numbers: Array, row: int, link: int) -> Any:
    """One link's number in all lanes."""
    return spread(numbers[row, link], numbers, NATIVE)
