"""The one loop over slabs, for every beam and method."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.jobs.methods import Method
from n2i.jobs.options import GB
from n2i.jobs.progress import Progress
from n2i.jobs.slab_plan import OVERDRAFT, PROGRAM_BYTES, Budget, PlannedSlab, plan_slabs
from n2i.physics.geometry import Geometry
from n2i.physics.transform import RayTransform

Array: TypeAlias = NDArray[np.float32]
Deliver: TypeAlias = Callable[[Sequence[int], Array], None]
"""Takes the numbers of some slices, and those slices."""

BLOCK_VALUES = 2**24  # are read at a time, so that calibrating them takes little memory beside the slab's
TASK = "Reconstructing"


@dataclass(frozen=True)
class SlabLoop:
    """Reconstructs slices of one scan, in bounded memory.

    Attributes:
        sinograms: Indexed like an array [detector row, view, column]. Only the rows needed are read.
        geometry: Of all those rows.
        views: If given, only these are used.
    """

    sinograms: Any
    geometry: Geometry
    budget: Budget
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    views: NDArray[np.int64] | None = None

    def plan(self, method: Method, slices: Sequence[int]) -> list[PlannedSlab]:
        geometry = self.geometry if self.views is None else self.geometry[self.views]
        return plan_slabs(geometry, len(self.sinograms), slices, method, self.budget)

    def run(self, method: Method, slabs: Sequence[PlannedSlab], deliver: Deliver, progress: Progress) -> None:
        """A CPU has no core to spare, and does one thing at a time. A GPU does not wait for files."""
        steps = self._overlapped if self.budget.device else self._in_turn
        done, total = 0, sum(len(slab.kept) for slab in slabs)
        progress.advance(TASK, 0 if slabs else 1)
        for slab in steps(method, slabs, deliver):
            done += len(slab.kept)
            progress.advance(TASK, done / total)

    def volume(self, method: Method, slices: Sequence[int], progress: Progress | None = None) -> Array:
        """Those slices, in memory: [slice, row, column]."""
        volume = np.empty((len(slices), *self.geometry.image_shape[-2:]), np.float32)

        def deliver(kept: Sequence[int], slab: Array) -> None:
            volume[slices.index(kept[0]) :][: len(kept)] = slab

        slabs = self.plan(method, slices)
        if progress and (warning := memory_warning(slabs, self.budget)):
            progress.warn(warning)
        self.run(method, slabs, deliver, progress or Progress())
        return volume

    def _in_turn(
        self, method: Method, slabs: Sequence[PlannedSlab], deliver: Deliver
    ) -> Iterator[PlannedSlab]:
        reader = _RowReader(self.sinograms, self.views)
        for slab in slabs:
            deliver(slab.kept, self._compute(method, slab, reader.read(slab)))
            yield slab

    def _overlapped(
        self, method: Method, slabs: Sequence[PlannedSlab], deliver: Deliver
    ) -> Iterator[PlannedSlab]:
        reader = _RowReader(self.sinograms, self.views)
        with ThreadPoolExecutor(2) as pool:
            reads = (pool.submit(reader.read, slab) for slab in slabs)
            reading: Any = next(reads, None)
            writing: Future[None] | None = None
            for slab in slabs:
                y, reading = reading.result(), next(reads, None)
                volume = self._compute(method, slab, y)
                if writing:
                    writing.result()
                writing = pool.submit(deliver, slab.kept, volume)
                yield slab
            if writing:
                writing.result()

    @torch.no_grad()
    def _compute(self, method: Method, slab: PlannedSlab, y: Array) -> Array:
        volume = method(torch.from_numpy(y).to(self.device), RayTransform(slab.geometry))
        places = [index - slab.slices.start for index in slab.kept]
        gapless = places[-1] - places[0] == len(places) - 1
        return (volume[places[0] : places[-1] + 1] if gapless else volume[places]).cpu().numpy()


class _RowReader:
    """Reads each slab's rows, but for those that it shares with the slab before."""

    def __init__(self, sinograms: Any, views: NDArray[np.int64] | None) -> None:
        self.sinograms, self.views = sinograms, slice(None) if views is None else views
        self.rows, self.data = range(0), np.empty(0, np.float32)

    def read(self, slab: PlannedSlab) -> Array:
        rows, shape = slab.rows, (slab.geometry.views, slab.geometry.detectors)
        data = np.empty((len(rows), *shape), np.float32)
        shared = range(rows.start, min(rows.stop, self.rows.stop)) if rows.start in self.rows else range(0)
        if shared:
            data[: len(shared)] = self.data[rows.start - self.rows.start :][: len(shared)]
        self.rows, self.data = rows, data
        height = max(1, BLOCK_VALUES // data[0].size)
        for start in range(rows.start + len(shared), rows.stop, height):
            block = np.asarray(self.sinograms[start : min(start + height, rows.stop)])[:, self.views]
            data[start - rows.start :][: len(block)] = block
        return data


def memory_warning(slabs: Sequence[PlannedSlab], budget: Budget) -> str | None:
    """A warning if even thin slabs pass the budget. They are refused if they pass the machine's memory."""
    worst = max(slabs, key=lambda slab: slab.main_bytes)
    need = PROGRAM_BYTES + worst.main_bytes
    cause = (
        f"Slice {worst.kept[0]} needs {len(worst.rows)} detector rows at once, and about {need / GB:.2g} GB"
    )
    remedy = "Bin the scan (--binning, --row_binning), or pick other --slices."
    if PROGRAM_BYTES + worst.main_bytes / OVERDRAFT > _machine_bytes():
        raise InputError(f"{cause}, but this machine has {_machine_bytes() / GB:.2g} GB. {remedy}")
    if worst.main_bytes > budget.for_slabs:
        return f"{cause}, which is more than --memory {budget.main / GB:g}. {remedy}"
    return None


def _machine_bytes() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return float("inf")
