"""Slices, views and columns as a user names them: `148`, `100:200` or `0,10,20:90:5`. Ranges are Python's."""

import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any, TypeAlias

from n2i.errors import InputError

Indices: TypeAlias = str | int | slice | Iterable[int] | None
INDEX = r"(-?[0-9]{1,18})"
RANGE = re.compile(rf"{INDEX}?:{INDEX}?(?::([0-9]{{1,18}})?)?")


def indices_text(indices: Indices) -> str | None:
    """As a flag would name them."""
    if isinstance(indices, slice):
        ends = indices.start, indices.stop, indices.step
        return ":".join("" if end is None else str(end) for end in ends).removesuffix(":")
    if isinstance(indices, Iterable) and not isinstance(indices, str):
        return ",".join(map(str, indices))
    return None if indices is None else str(indices)


def range_text(indices: Any) -> str | None:
    """The same, where a pair of numbers can only mean a start and a stop."""
    if isinstance(indices, range) and indices.step > 0:
        indices = slice(indices.start, indices.stop, indices.step if indices.step > 1 else None)
    if isinstance(indices, tuple | list) and [isinstance(end, Integral) for end in indices] == [True, True]:
        indices = slice(*indices)
    return indices_text(indices)


def parse_indices(flag: str, text: object, count: int, noun: str, owner: object) -> list[int]:
    """Those, in order, that the text of a flag names among the `count` rows, say, that the owner has."""

    def named(part: str) -> range:
        if re.fullmatch(INDEX, part):
            some = range(count)[int(part) :][:1] if int(part) >= -count else range(0)
        elif (match := RANGE.fullmatch(part)) and int(match[3] or 1):
            some = range(count)[slice(*(int(bound) if bound else None for bound in match.groups()))]
        else:
            raise InputError(f"{flag}: '{part}' is no index or range. Write 148, 100:200 or 0,10,20:90:5.")
        if not some:
            raise InputError(f"{flag} {part} names no {noun}: {owner} has {noun}s 0 to {count - 1}.")
        return some

    parts = re.sub(r"\s*:\s*", ":", str(text)).replace(",", " ").split() or [""]
    return sorted({index for part in parts for index in named(part)})


def parse_span(flag: str, text: object, count: int, noun: str, owner: object) -> range:
    """The same, of neighbours."""
    some = parse_indices(flag, text, count, noun, owner)
    if len(some) != some[-1] + 1 - some[0]:
        raise InputError(f"{flag} {text} leaves gaps between its {noun}s. Give one range, like 100:200.")
    return range(some[0], some[-1] + 1)
