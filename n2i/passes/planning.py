"""Dividing a pass into slabs that fit in memory, and the slabs among processes."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from n2i.passes.arrays import Computation, LazyArray
from n2i.passes.regions import Region, bytes_of
from n2i.passes.transform import LAYER

PROGRAM_BYTES = 0.7e9  # taken before any slab: Python, torch, the kernels and the reader's block of rows
LEAST_SHARE = 0.25  # of a budget is for arrays, even of one that the program alone would fill
OVERLAP_COPIES = 2  # of a slab and its inputs are in main memory, while a GPU works
OVERLAP_THREADS = 4  # from which one of them is worth giving to the files


class Budget(NamedTuple):
    """Bytes for one process. Without `device`, passes work in main memory, on so many `threads`."""

    main: float
    device: float | None = None
    taken: float = 0.0  # of `main`, by stored arrays and by the slabs that wait for this one
    threads: int = 1

    @property
    def for_arrays(self) -> float:
        return max(self.main - PROGRAM_BYTES, LEAST_SHARE * self.main)

    @property
    def free(self) -> float:
        return max(1.0, self.for_arrays - self.taken)

    def overlaps(self, array: LazyArray) -> bool:
        """Whether the array's inputs are read, and its slabs written, while it is computed."""
        only_reads = bool(array.inputs) and not any(each.inputs for each in array.inputs)
        return only_reads and (bool(self.device) or self.threads >= OVERLAP_THREADS)

    def less(self, taken: float) -> "Budget":
        return self._replace(taken=self.taken + taken)


class PlannedSlab(NamedTuple):
    array: LazyArray
    kept: Sequence[int]  # the slices that it delivers
    region: Region  # that it computes: those, and any between them
    steps: Sequence[Computation]
    held: float  # bytes of main memory, while its inputs are computed
    peak: float  # and at most, while it is itself
    on_device: float
    parts: int = 1

    @property
    def working(self) -> float:
        """Bytes where it is computed."""
        return self.on_device or self.peak

    def load(self, budget: Budget) -> float:
        """The share that it takes of what is free."""
        return max(self.peak / budget.free, self.on_device / (budget.device or math.inf))


def plan(array: LazyArray, wanted: Sequence[int], inner: Region, budget: Budget) -> list[PlannedSlab]:
    """The tallest slabs that fit, for the `wanted` slices in order, with `inner` along the other axes.

    The plan does not depend on the number of processes or on what is done, so neither changes the result.
    """

    def slab(start: int, parts: int, count: int) -> PlannedSlab:
        if (key := (start, parts, count)) not in tried:
            tried[key] = _slab(array, wanted[start : start + count], inner, parts, budget)
        return tried[key]

    def load(start: int, parts: int, count: int) -> float:
        return _load_with_inputs(slab(start, parts, count), budget)

    def height(start: int, parts: int, least: int, most: int) -> int:
        return least + bisect_right(range(least + 1, most + 1), 1.0, key=partial(load, start, parts))

    slabs, tried, start = list[PlannedSlab](), dict[tuple[int, int, int], PlannedSlab](), 0
    while start < len(wanted):
        count, parts = _run_length(wanted, start, array.gap, array.tallest), 1
        if count <= array.thinnest or load(start, parts, count) > 1:  # its inputs cannot make it thinner
            least = min(array.thinnest, count)
            while parts < array.most_parts and slab(start, parts, least).load(budget) > 1:
                parts = min(2 * parts, array.most_parts)
            most, count = count, height(start, parts, least, count)
            while 2 * parts <= min(array.cheap_parts, array.most_parts):
                if (taller := height(start, 2 * parts, least, most)) <= count:
                    break
                parts, count = 2 * parts, taller
        spill = (start + count) % LAYER
        if start + count < len(wanted) and count - spill >= max(LAYER // 2, array.thinnest):
            count -= spill
        slabs.append(slab(start, parts, count))
        tried.clear()
        start += count
    return slabs


def within_bytes(slab: PlannedSlab, most: float, budget: Budget) -> list[PlannedSlab]:
    """The slab, halved by its slices or its steps until it works in so many bytes, or no halving helps."""
    if slab.working <= most:
        return [slab]
    array, kept, parts, inner = slab.array, slab.kept, slab.parts, slab.region[1:]
    ways = [[_slab(array, kept, inner, min(2 * parts, array.most_parts), budget)]]
    if middle := len(kept) // 2:
        ways.append([_slab(array, half, inner, parts, budget) for half in (kept[:middle], kept[middle:])])
    halves = min(ways, key=_most_working)
    if _most_working(halves) >= slab.working:
        return [slab]
    return [piece for half in halves for piece in within_bytes(half, most, budget)]


def share_of(
    slabs: Sequence[PlannedSlab], missing: set[int], layer: int, rank: int, processes: int
) -> list[PlannedSlab]:
    """One process's run of the slabs that lack a slice. No `layer` of slices is split between processes."""
    groups, position = list[list[PlannedSlab]](), 0
    for slab in slabs:
        if position % layer == 0:
            groups.append([])
        if missing.intersection(slab.kept):
            groups[-1].append(slab)
        position += len(slab.kept)
    counts = [sum(len(slab.kept) for slab in group) for group in groups]
    share, before, total = [], 0, sum(counts)
    for group, count in zip(groups, counts, strict=True):
        if count and processes * (2 * before + count) // (2 * total) == rank:  # by its middle slice
            share += group
        before += count
    return share


def _slab(array: LazyArray, kept: Sequence[int], inner: Region, parts: int, budget: Budget) -> PlannedSlab:
    region = range(kept[0], kept[-1] + 1), *inner
    steps, result = array.steps(region, parts), bytes_of(region)
    total = result if len(steps) != 1 else 0
    held, peak, on_device = 0.0, float(result), 0.0
    for step in steps:
        blocks = [_block_bytes(*pair) for pair in zip(array.inputs, step.needs, strict=True)]
        held = max(held, total + sum(blocks))
        if budget.device and array.inputs:
            peak = max(peak, OVERLAP_COPIES * (result + sum(blocks)))
            on_device = max(on_device, total + sum(map(bytes_of, step.needs)) + step.memory)
        elif budget.overlaps(array):
            peak = max(peak, total + result + OVERLAP_COPIES * sum(blocks) + step.memory)
        else:  # while an input moves on, it holds both its old block and its new one
            peak = max(peak, total + sum(blocks) + max([step.memory, *blocks]))
    return PlannedSlab(array, kept, region, steps, held, peak, on_device, parts)


def _most_working(slabs: Sequence[PlannedSlab]) -> float:
    return max(slab.working for slab in slabs)


def _block_bytes(array: LazyArray, region: Region) -> int:
    view = array.view(region)
    return 0 if view is not None and view.is_contiguous() else bytes_of(region)


def _load_with_inputs(slab: PlannedSlab, budget: Budget) -> float:
    """Its inputs are computed in what it leaves free, which should hold their thinnest slabs undivided."""
    loads, left = [slab.load(budget)], budget.less(slab.held)
    for step in slab.steps[:1]:
        for array, (span, *inner) in zip(slab.array.inputs, step.needs, strict=True):
            for end in {span[: array.thinnest], span[-array.thinnest :]} if array.inputs else ():
                loads.append(_load_with_inputs(_slab(array, end, tuple(inner), 1, left), left))
    return max(loads)


def _run_length(wanted: Sequence[int], start: int, gap: int, tallest: int) -> int:
    """How many slices may share a slab with the one at `start`."""
    stop = start + 1
    while (
        stop < len(wanted)
        and wanted[stop] - wanted[stop - 1] <= gap
        and wanted[stop] - wanted[start] < tallest
    ):
        stop += 1
    return stop - start
