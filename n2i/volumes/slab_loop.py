"""The one loop over slabs, for every beam and method."""

import gc
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.passes.progress import Progress
from n2i.physics.geometry import Geometry
from n2i.physics.transform import RayTransform
from n2i.training.hardware import return_freed_memory
from n2i.volumes.methods import Method, Refined
from n2i.volumes.options import GB
from n2i.volumes.slab_plan import PROGRAM_BYTES, Budget, PlannedSlab, plan_slabs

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

    def cropped(self, method: Method, size: int) -> "SlabLoop":
        """With no more pixels than the method needs for an image of that size about the axis."""
        spare = 0 if method.border is None else max(0, (self.geometry.image_size - size) // 2 - method.border)
        size = self.geometry.image_size - 2 * (spare - spare % method.stride)
        return replace(self, geometry=self.geometry.replace(image_size=size))

    def plan(self, method: Method, slices: Sequence[int]) -> list[PlannedSlab]:
        geometry = self.geometry if self.views is None else self.geometry[self.views]
        return plan_slabs(geometry, len(self.sinograms), slices, method, self.budget)

    def run(self, method: Method, slabs: Sequence[PlannedSlab], deliver: Deliver, progress: Progress) -> None:
        """A CPU has no core to spare, and does one thing at a time. A GPU does not wait for files.

        Each way yields how many slices' worth of work it has just done.
        """
        steps = self._overlapped if self.budget.device else self._in_turn
        steps = self._refining if isinstance(method, Refined) else steps  # type: ignore[assignment]
        done, total = 0.0, sum(len(slab.kept) for slab in slabs)
        progress.advance(TASK, 0 if slabs else 1)
        for slices in steps(method, slabs, deliver):
            done += slices
            progress.advance(TASK, done / total)

    def volume(self, method: Method, slices: Sequence[int], progress: Progress | None = None) -> Array:
        """Those slices, in memory: [slice, row, column]."""
        volume = np.empty((len(slices), *self.geometry.image_shape[-2:]), np.float32)
        self._fill(volume, method, slices, progress)
        return volume

    def _fill(
        self, volume: Array, method: Method, slices: Sequence[int], progress: Progress | None = None
    ) -> None:
        def deliver(kept: Sequence[int], slab: Array) -> None:
            volume[slices.index(kept[0]) :][: len(kept)] = slab

        slabs = self.plan(method, slices)
        if progress and (warning := memory_warning(slabs, self.budget)):
            progress.warn(warning)
        self.run(method, slabs, deliver, progress or Progress())

    def _in_turn(self, method: Method, slabs: Sequence[PlannedSlab], deliver: Deliver) -> Iterator[float]:
        rows = self._rows()
        for slab in slabs:
            deliver(slab.kept, self._compute(method, slab, rows.at(slab.rows)))
            yield len(slab.kept)

    def _overlapped(self, method: Method, slabs: Sequence[PlannedSlab], deliver: Deliver) -> Iterator[float]:
        rows = self._rows()
        with ThreadPoolExecutor(2) as pool:
            reads = (pool.submit(rows.at, slab.rows) for slab in slabs)
            reading: Any = next(reads, None)
            writing: Future[None] | None = None
            for slab in slabs:
                y, reading = reading.result(), next(reads, None)
                volume = self._compute(method, slab, y)
                if writing:
                    writing.result()
                writing = pool.submit(deliver, slab.kept, volume)
                yield len(slab.kept)
            if writing:
                writing.result()

    def _refining(self, method: Refined, slabs: Sequence[PlannedSlab], deliver: Deliver) -> Iterator[float]:
        def filter_into(part: Array, slices: range) -> None:
            budget = self.budget._replace(taken=window.data.nbytes)
            replace(self, budget=budget)._fill(part, method.fbp, slices)

        window = _Window(self.geometry.image_shape[-2:], filter_into)
        gc.collect()  # a Trainer is in a cycle of references, with all its data
        for slab in slabs:
            return_freed_memory()
            fbp = torch.from_numpy(window.at(slab.slices))
            yield len(slab.kept) / 2
            return_freed_memory()
            first, last = (index - slab.slices.start for index in (slab.kept[0], slab.kept[-1]))
            deliver(
                slab.kept,
                _kept(slab.kept, slab.kept[0], method.refine(fbp.to(self.device), slice(first, last + 1))),
            )
            del fbp  # or it would outlive the window's next move
            yield len(slab.kept) / 2

    @torch.no_grad()
    def _compute(self, method: Method, slab: PlannedSlab, y: Array) -> Array:
        return _kept(
            slab.kept,
            slab.slices.start,
            method(torch.from_numpy(y).to(self.device), RayTransform(slab.geometry)),
        )

    def _rows(self) -> "_Window":
        views = slice(None) if self.views is None else self.views
        shape = len(self.geometry.angles[views]), self.geometry.detectors
        height = max(1, BLOCK_VALUES // math.prod(shape))

        def read(part: Array, rows: range) -> None:
            for start in range(0, len(rows), height):
                block = rows[start : start + height]
                part[start : start + height] = np.asarray(self.sinograms[block.start : block.stop])[:, views]

        return _Window(shape, read)


class _Window:
    """Some rows or slices of a long stack. As it moves on, it keeps those that it still covers."""

    def __init__(self, shape: Sequence[int], fill: Callable[[Array, range], None]) -> None:
        self.fill, self.span, self.data = fill, range(0), np.empty((0, *shape), np.float32)

    def at(self, span: range) -> Array:
        data = np.empty((len(span), *self.data.shape[1:]), np.float32)
        shared = min(span.stop, self.span.stop) - span.start if span.start in self.span else 0
        data[:shared] = self.data[span.start - self.span.start :][:shared]
        self.span, self.data = span, data
        if shared < len(span):
            self.fill(data[shared:], span[shared:])
        return data


def _kept(slices: Sequence[int], first: int, volume: torch.Tensor) -> Array:
    """Those slices, of a volume that starts at slice `first`."""
    places = [index - first for index in slices]
    gapless = places[-1] - places[0] == len(places) - 1
    return (volume[places[0] : places[-1] + 1] if gapless else volume[places]).cpu().numpy()


def memory_warning(slabs: Sequence[PlannedSlab], budget: Budget) -> str | None:
    """A warning if even thin slabs pass the budget. They are refused if they pass the machine's memory."""
    worst = max(slabs, key=lambda slab: slab.main_bytes)
    need = PROGRAM_BYTES + worst.main_bytes
    cause = f"The thinnest slab at slice {worst.kept[0]} needs about {need / GB:.2g} GB"
    remedy = "Bin the scan (--binning, --row_binning), or pick other --slices."
    if need > _machine_bytes():
        raise InputError(f"{cause}, but this machine has {_machine_bytes() / GB:.2g} GB. {remedy}")
    if worst.main_bytes > budget.for_slabs:
        return f"{cause}, which is more than --memory {budget.main / GB:g}. {remedy}"
    return None


def _machine_bytes() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return float("inf")
