"""The calibration as a chain of stages, each of which works on a block of detector rows."""

import math
import tempfile
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Protocol, TypeAlias

import numpy as np

from n2i.scans.blocks import StoredRows
from n2i.scans.frames import ALL, BLOCK_VALUES, Array, Views

Rows: TypeAlias = Callable[[range], Array]
"""Gives consecutive detector rows as a new array [row, view, column]."""
HELD_VALUES = 2**28  # of one stage's rows, in memory: 1 GiB. Only a very wide margin needs more


class Stage(Protocol):
    """One step from stored values to line integrals. It can be pickled, and moves no value between views.

    It may also have:
        needs_all_views: True, if it measures something over the views.
        only(views): The stage for a block of just those views, if it treats each differently.
        replaces(block, rows): The mask of the values that it interpolates, which get no weight.
        moved(weights, rows): Those weights where it puts their rays, if it resamples the views.
    """

    @property
    def margin(self) -> int:
        """How many rows it needs on each side of a row, to get that row right."""

    def __call__(self, block: Array, rows: range, /) -> Array:
        """The same detector `rows` after this step, as float32 [row, view, column]. It may overwrite `block`.

        The block includes the margins, as far as the detector has them. They are dropped from the result.
        """


def chained(stored: StoredRows, stages: Sequence[Stage], only: slice | Views = ALL) -> Rows:
    """The stored rows, in `only` some views, after all the stages.

    Each stage cuts the detector into the same blocks whatever is asked for, so a row has one value. It keeps
    the blocks that the next stage's margins overlap, so going through the rows computes each block once.
    """
    count, views, columns = stored.shape
    margins = [stage.margin for stage in stages] + [0]
    overlaps = [2 * margin if 2 * margin * views * columns <= HELD_VALUES // 2 else 0 for margin in margins]
    source = _in_blocks(partial(stored.read, views=only), count, stored.height, overlaps[0])
    for stage, margin, overlap in zip(stages, margins, overlaps[1:], strict=False):
        height = max(1, BLOCK_VALUES // (views * columns), 2 * margin)
        source = _in_blocks(partial(_apply, stage, source, count), count, height, overlap)
    return source


def _apply(stage: Stage, source: Rows, count: int, rows: range) -> Array:
    padded = range(max(0, rows.start - stage.margin), min(count, rows.stop + stage.margin))
    result = stage(source(padded), padded)
    kept = result[rows.start - padded.start : rows.stop - padded.start]
    return kept if padded == rows or isinstance(kept, np.memmap) else kept.copy()


def _in_blocks(make: Rows, count: int, height: int, overlap: int) -> Rows:
    """`make`, called for whole blocks only. Requests that overlap by so many rows find them still here."""

    @lru_cache(maxsize=1 + math.ceil(overlap / height))
    def block(top: int) -> Array:
        return make(range(top, min(top + height, count)))

    def gather(rows: range) -> Array:
        first = rows.start - rows.start % height
        result = _allocate((len(rows), *block(first).shape[1:]))
        for top in range(first, rows.stop, height):
            start, stop = max(top, rows.start), min(top + height, rows.stop)
            result[start - rows.start : stop - rows.start] = block(top)[start - top : stop - top]
        return result

    return gather


def _allocate(shape: tuple[int, ...]) -> Array:
    if math.prod(shape) <= HELD_VALUES:
        return np.empty(shape, np.float32)
    with tempfile.TemporaryFile() as file:  # the map outlives it
        return np.memmap(file, np.float32, "w+", shape=shape)
