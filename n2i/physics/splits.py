"""Dividing a scan's views into those that a network sees and those that are held out."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError

MAX_CHOICES = 1024  # inference runs the network once for each


class Split(NamedTuple):
    """Two sets of view indices, each in ascending order."""

    seen: NDArray[np.int64]
    held: NDArray[np.int64]

    def within(self, views: range) -> Split:
        """Of a scan that has only those views."""
        return Split(*(own[(own >= views.start) & (own < views.stop)] - views.start for own in self))


@dataclass(frozen=True)
class Splitting:
    """X:Y. The views are dealt into K = X + Y interleaved sets, of which any Y are held out."""

    seen: int = 3
    held: int = 1

    def __post_init__(self) -> None:
        if min(self.seen, self.held) < 1:
            raise InputError(
                f"The split {self} leaves one side empty. Give two numbers above zero, like 3:1."
            )
        if self.sets > MAX_CHOICES or comb(self.sets, self.held) > MAX_CHOICES:
            raise InputError(f"The split {self} has more than {MAX_CHOICES} choices. Use smaller numbers.")

    @classmethod
    def parse(cls, text: str | int) -> Splitting:
        if isinstance(text, int) and text > 60:  # YAML reads an unquoted 3:1 as a number in base 60
            return cls(*divmod(text, 60))
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*:\s*([0-9]{1,9})\s*", str(text))
        if not match:
            raise InputError(f"The split '{text}' is not of the form seen:held. Write it like \"3:1\".")
        return cls(int(match[1]), int(match[2]))

    @property
    def sets(self) -> int:
        return self.seen + self.held

    def splits(self, views: int) -> list[Split]:
        """Every choice of the held-out sets."""
        self.check(views)
        dealt = np.arange(views) % self.sets
        return [_split(np.isin(dealt, choice)) for choice in combinations(range(self.sets), self.held)]

    def scattered(self, views: int, rng: np.random.Generator) -> Split:
        """A split that holds out Y views at random of every K consecutive ones."""
        self.check(views)
        blocks = np.tile(np.arange(self.sets) < self.held, (-(-views // self.sets), 1))
        return _split(rng.permuted(blocks, axis=1).ravel()[:views])

    def __str__(self) -> str:
        return f"{self.seen}:{self.held}"

    def check(self, views: int) -> None:
        if views < self.sets:
            raise InputError(
                f"The split {self} needs {self.sets} sets of views, but the scan has only {views} views. "
                "Use a split with smaller numbers."
            )


def _split(is_held: NDArray[np.bool_]) -> Split:
    return Split(np.flatnonzero(~is_held), np.flatnonzero(is_held))
