"""The one engine that runs every method. It alone knows budgets, scratch files, resuming and processes."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.errors import InputError
from n2i.passes.arrays import Apply, LazyArray
from n2i.passes.execution import Executor
from n2i.passes.planning import Budget, PlannedSlab, plan, share_of
from n2i.passes.progress import Pace, Progress
from n2i.passes.regions import Region, bytes_of, overlap
from n2i.passes.scratch import Scratch
from n2i.passes.stored import Buffer, Stored
from n2i.passes.transform import CPU, LazyScan

T = TypeVar("T")
Array: TypeAlias = NDArray[np.float32]
Method: TypeAlias = Callable[[LazyScan, "Engine"], LazyArray]
"""A function that runs passes. Given the same scan, it must make the same calls, or it cannot resume."""

SLAB_BYTES, SLAB_SHARE = 3e9, 0.9  # of the budget, the lesser of these is kept free of stored arrays
RUN_GAP = 32  # slices further apart than this are separate problems
WRITING = "Reconstructing"


class ProcessGroup(Protocol):
    """The processes that share the work. They see the same files."""

    @property
    def rank(self) -> int: ...
    @property
    def count(self) -> int: ...
    def wait(self) -> None: ...
    def from_first(self, value: T) -> T: ...


class Sink(Protocol):
    """Where the slices go. So many in a row as `layer` share their files."""

    @property
    def layer(self) -> int: ...
    def missing(self) -> set[int]: ...
    def write(self, slices: Sequence[int], slab: Array) -> None: ...


class Alone:
    rank, count = 0, 1

    def wait(self) -> None:
        pass

    def from_first(self, value: T) -> T:
        return value


class Engine:
    """A method calls `store`, `sum` and `iterations`. Whoever has a method calls `write` or `volume`.

    Args:
        budget: For each process.
        device: That the passes run on. Arrays wait in main memory.
        progress: Is told how it goes.
        group: None is one process alone.
        folder: For scratch files, from which an interrupted method resumes. None is a temporary one.
        check: Raises if what was computed so far must not be kept.
    """

    def __init__(
        self,
        budget: Budget,
        device: torch.device = CPU,
        progress: Progress | None = None,
        group: ProcessGroup | None = None,
        folder: Path | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self.budget, self.device, self.folder, self.check = budget, device, folder, check
        self.progress, self.group = progress or Progress(), group or Alone()
        self.executor = Executor(device, self.progress.warn)
        self._pace = Pace(self.progress)
        self._scratch: Scratch | None = None  # while a method runs

    def store(self, array: LazyArray) -> Stored:
        """Computes an array for several passes to read. It stays in memory if it fits, and else on disk."""
        with self._resumable() as scratch:
            total = self.budget.for_arrays
            room = total - min(SLAB_BYTES, SLAB_SHARE * total) - scratch.resident_bytes
            buffer = scratch.buffer(array.extent, self.group.count == 1 and bytes_of(array.extent) <= room)
            if not scratch.is_replaying:
                self._fill(buffer, array)
            scratch.finish(buffer)
        return Stored(buffer)

    def sum(self, array: LazyArray) -> float:
        """Of all its values. Each slice is summed by itself, so the slabs have no effect."""
        sums = Apply(lambda slab: torch.stack([x.sum() for x in slab])[:, None], array, shape=[1], copies=0.1)
        with self._resumable() as scratch:
            total = None
            if not scratch.is_replaying:
                self._fill(buffer := scratch.buffer(sums.extent, self.group.count == 1), sums)
                total = float(buffer.read(sums.extent).double().sum())
                self.group.wait()  # before the file is swept away
            total = scratch.finish(result=total)
        assert total is not None
        return total

    def iterations(self, count: int) -> Iterator[int]:
        """`range(count)`, shown as progress."""
        for iteration in range(count):
            self.advance(iteration / count)
            yield iteration
        self.advance(1)

    def advance(self, share: float) -> None:
        """That share of the method's iterations is done."""
        with self._resumable():
            self._pace.reached(share)

    def write(
        self, method: Method, scan: LazyScan, slices: Sequence[int], sink: Sink, box: Region | None = None
    ) -> None:
        """Gives the sink the slices that it lacks, or just a box of their rows and columns."""
        group, box = self.group, box or scan.A.volume(0).extent[1:]
        if not (missing := group.from_first(sink.missing() if group.rank == 0 else set())):
            return
        with self._session():
            volumes = [(run, self._called(method, scan, run)) for run in _runs(slices)]
            budget = self._free()
            slabs = [slab for run, volume in volumes for slab in plan(volume, run, box, budget)]
            self.executor.check(slabs, budget)
            with self._resumable():
                self._deliver(share_of(slabs, missing, sink.layer, group.rank, group.count), sink, budget)
            group.wait()

    def volume(
        self, method: Method, scan: LazyScan, slices: Sequence[int], box: Region | None = None
    ) -> Array:
        """Those slices, in memory: [slice, row, column]."""
        sink = _InMemory(slices, [len(span) for span in box or scan.A.volume(0).extent[1:]])
        self.write(method, scan, slices, sink, box)
        return sink.volume

    def _called(self, method: Method, scan: LazyScan, run: Sequence[int]) -> LazyArray:
        scan = scan.at(span := range(run[0], run[-1] + 1))
        volume: Any = method(scan, self)
        is_volume = isinstance(volume, LazyArray) and volume.extent[1:] == scan.A.volume(0).extent[1:]
        if not is_volume or overlap(volume.extent[0], span) != span:
            raise InputError(
                f"The method {getattr(method, '__name__', method)} returned no lazy volume of slices "
                f"{span.start}:{span.stop}. Return one like `scan.fbp()`, as in docs/extending.md."
            )
        return volume

    def _deliver(self, slabs: Sequence[PlannedSlab], sink: Sink, budget: Budget) -> None:
        def deliver(slab: PlannedSlab, values: Tensor) -> None:
            is_gapless = len(slab.kept) == len(values)
            kept = values if is_gapless else values[[index - slab.kept[0] for index in slab.kept]]
            sink.write(slab.kept, kept.numpy())

        def tick(share: float) -> None:
            self.progress.advance(WRITING, (done + share * count) / total)

        done, total = 0, sum(len(slab.kept) for slab in slabs)
        self.progress.advance(WRITING, 0 if slabs else 1)
        for run in (list(run) for _, run in itertools.groupby(slabs, lambda slab: slab.array)):
            count = sum(len(slab.kept) for slab in run)
            self.executor.run(run, budget, deliver, tick)
            done += count

    def _fill(self, buffer: Buffer, array: LazyArray) -> None:
        (span, *inner), group = array.extent, self.group
        budget = self._free().less(0 if buffer.memory is None else bytes_of(array.extent))
        slabs = share_of(plan(array, span, tuple(inner), budget), set(span), 1, group.rank, group.count)
        group.wait()  # until the file is there
        self.executor.run(
            slabs, budget, lambda slab, values: buffer.write(slab.region, values), self._pace.tick
        )
        group.wait()

    def _free(self) -> Budget:
        return self.budget.less(self._scratch.resident_bytes if self._scratch else 0)

    @contextmanager
    def _session(self) -> Iterator[None]:
        with ExitStack() as stack:
            folder = self.folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="n2i-")))
            self._scratch, self._pace = Scratch(folder, in_charge=self.group.rank == 0), Pace(self.progress)
            stack.callback(setattr, self, "_scratch", None)
            self._scratch.restore()
            self.group.wait()
            yield

    @contextmanager
    def _resumable(self) -> Iterator[Scratch]:
        """Makes a checkpoint now and then, and on Ctrl-C. No other process need know."""
        if not (scratch := self._scratch):
            raise InputError("An engine stores and sums only for a method that it runs. Give it one.")
        if self.folder and scratch.is_due:
            self.check()
            scratch.checkpoint()
        try:
            yield scratch
        except KeyboardInterrupt:
            if self.folder:
                self.check()
                scratch.checkpoint()
            raise


class _InMemory:
    layer = 1

    def __init__(self, slices: Sequence[int], shape: Sequence[int]) -> None:
        self.slices, self.volume = slices, np.empty((len(slices), *shape), np.float32)

    def missing(self) -> set[int]:
        return set(self.slices)

    def write(self, slices: Sequence[int], slab: Array) -> None:
        self.volume[self.slices.index(slices[0]) :][: len(slices)] = slab


def _runs(slices: Sequence[int]) -> list[Sequence[int]]:
    starts = [0, *(np.flatnonzero(np.diff(slices) > RUN_GAP) + 1).tolist(), len(slices)]
    return [slices[start:stop] for start, stop in itertools.pairwise(starts)]
