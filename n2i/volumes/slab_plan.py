"""Dividing the slices into slabs that fit in memory, and the slabs among processes."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from n2i.physics.geometry import ConeBeam, Geometry
from n2i.volumes.methods import Method, sizes

LAYER = 16  # slices: the cone kernels' widest vector, and the depth of a Zarr chunk
PROGRAM_BYTES = 0.7e9  # taken before any slab: Python, torch, the kernels and the reader's block of rows
LEAST_SHARE = 0.25  # of a budget is for the slabs, even of one that the program alone would fill
OVERLAP_COPIES = 2  # of a slab and its data are in main memory, while a GPU works


class Budget(NamedTuple):
    """Bytes for one process. Without `device`, the method works in main memory."""

    main: float
    device: float | None = None
    taken: float = 0.0  # of `main`, by what waits for the slabs

    @property
    def for_slabs(self) -> float:
        return max(1.0, max(self.main - PROGRAM_BYTES, LEAST_SHARE * self.main) - self.taken)


class PlannedSlab(NamedTuple):
    kept: Sequence[int]  # the slices that it delivers
    slices: range  # that it computes: those, their halo, and any between them
    rows: range
    geometry: Geometry
    main_bytes: float
    load: float  # the share of the budget that it takes


def plan_slabs(
    geometry: Geometry, rows: int, wanted: Sequence[int], method: Method, budget: Budget
) -> list[PlannedSlab]:
    """The tallest slabs that fit, for the `wanted` slices, in order, of a scan with so many detector rows.

    The plan does not depend on the number of processes or on what is done, so neither changes the result.
    """

    def slab(start: int, stop: int) -> PlannedSlab:
        slices = _with_halo(range(wanted[start], wanted[stop - 1] + 1), method, rows)
        needed, own = geometry.slab(slices)
        peak = method.memory(own, len(slices))
        main = OVERLAP_COPIES * sum(sizes(own, len(slices))) if budget.device else peak
        load = max(main / budget.for_slabs, peak / (budget.device or math.inf))
        return PlannedSlab(wanted[start:stop], slices, needed, own, main, load)

    gap = 1 + 2 * method.halo + (LAYER if isinstance(geometry, ConeBeam) else 0)  # cheaper to bridge
    slabs, start = list[PlannedSlab](), 0
    while start < len(wanted):
        stops = range(start + 1, _run_end(wanted, start, gap, method.tallest) + 1)
        fitting = bisect_right(stops, 1.0, key=lambda stop: slab(start, stop).load)
        stop = start + max(fitting, min(method.thinnest, len(stops)))
        if stop < len(wanted) and stop - stop % LAYER - start >= max(LAYER // 2, method.thinnest):
            stop -= stop % LAYER
        slabs.append(slab(start, stop))
        start = stop
    return slabs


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
    share, before = [], 0
    for group, count in zip(groups, counts, strict=True):
        if count and processes * (2 * before + count) // (2 * sum(counts)) == rank:  # by its middle slice
            share += group
        before += count
    return share


def _with_halo(slices: range, method: Method, rows: int) -> range:
    """The halo ends with the scan, as it would for the whole volume at once."""
    start = min(slices.start, max(0, slices.start - method.halo))
    stop = max(slices.stop, min(rows, slices.stop + method.halo))
    return range(start - start % method.stride, stop)


def _run_end(wanted: Sequence[int], start: int, gap: int, tallest: int) -> int:
    """The position after the last slice that may share a slab with the one at `start`."""
    stop = start + 1
    while (
        stop < len(wanted)
        and wanted[stop] - wanted[stop - 1] <= gap
        and wanted[stop] - wanted[start] < tallest
    ):
        stop += 1
    return stop
