"""Boxes within arrays. Indices keep the whole scan's numbering, so a range may start below zero."""

import math
from collections.abc import Sequence
from typing import TypeAlias

from n2i.limits import VALUE_BYTES

Region: TypeAlias = tuple[range, ...]
"""A range along each axis: [slice, row, column] of a volume, or [detector row, view, column] of its data."""


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(map(len, region))


def bytes_of(region: Region) -> int:
    return VALUE_BYTES * math.prod(shape_of(region))


def overlap(*spans: range) -> range:
    start = max(span.start for span in spans)
    return range(start, max(start, min(span.stop for span in spans)))


def hull(*spans: range) -> range:
    return range(min(span.start for span in spans), max(span.stop for span in spans))


def widened(span: range, halo: int, bounds: range, multiple: int = 1) -> range:
    """At least `halo` more on each side, out to a multiple, as far as the bounds go."""
    start, stop = span.start - halo, span.stop + halo
    return overlap(range(start - start % multiple, stop + -stop % multiple), bounds)


def divided(span: range, parts: int) -> list[range]:
    """Into at most so many nearly equal parts, none of them empty."""
    size = max(1, -(-len(span) // parts))
    return [span[start : start + size] for start in range(0, len(span), size)]


def within(region: Sequence[range], outer: Sequence[range]) -> tuple[slice, ...]:
    """The index of a region in an array that holds the outer one."""
    return tuple(
        slice(span.start - origin.start, span.stop - origin.start)
        for span, origin in zip(region, outer, strict=True)
    )
