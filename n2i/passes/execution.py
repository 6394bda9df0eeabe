"""Computing planned slabs. An input that is not stored is streamed: made for its one reader, and dropped."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from n2i.errors import InputError
from n2i.limits import GB, usable_memory
from n2i.passes.arrays import Computation, LazyArray
from n2i.passes.heap import return_freed_memory
from n2i.passes.planning import PROGRAM_BYTES, Budget, PlannedSlab, plan, within_bytes
from n2i.passes.regions import Region, shape_of, within
from n2i.ticks import Tick, listening, no_tick

Deliver: TypeAlias = Callable[[PlannedSlab, Tensor], object]

LARGE_BYTES = 2**28  # a step that takes more cannot use the small pieces that earlier ones have freed
RETRIED_SHARE = 0.75  # of a slab that ran out of memory: those that are nearly as large are halved too


@dataclass
class Executor:
    """`declared` is the most bytes that the plans have asked for so far, stored arrays included."""

    device: torch.device
    warn: Callable[[str], None]
    declared: float = field(default=0.0, init=False)
    has_warned: bool = field(default=False, init=False)
    usable: float = field(default_factory=usable_memory, init=False)
    workable: float = field(default=math.inf, init=False)  # bytes of a slab, once the device has run out

    def run(
        self, slabs: Sequence[PlannedSlab], budget: Budget, deliver: Deliver, tick: Tick = no_tick
    ) -> None:
        """Of one array. Where the device runs out of memory, it goes on with smaller slabs."""

        def computed(slab: PlannedSlab, values: Tensor) -> None:
            deliver(slab, values)
            left.pop(0)

        left, total = list(slabs), _count(slabs)
        while left := [piece for slab in left for piece in within_bytes(slab, self.workable, budget)]:
            try:
                self._run(
                    tuple(left), budget, computed, _part(tick, total - _count(left), _count(left), total)
                )
            except RuntimeError as error:
                if not (
                    isinstance(error, torch.OutOfMemoryError) or "MPS backend out of memory" in str(error)
                ):
                    raise
                self._ran_out(left[0], budget)

    def _ran_out(self, slab: PlannedSlab, budget: Budget) -> None:
        is_first, self.workable = self.workable == math.inf, min(self.workable, RETRIED_SHARE * slab.working)
        if within_bytes(slab, self.workable, budget)[0] is slab:
            raise InputError(
                f"The device {self.device} has too little memory for the thinnest slab at slice "
                f"{slab.kept[0]}. Use --accelerator cpu, or bin the scan (--binning, --row_binning)."
            ) from None
        if is_first:
            self.warn(f"The device {self.device} ran out of memory, so the slabs are made smaller.")

    def _run(self, slabs: Sequence[PlannedSlab], budget: Budget, deliver: Deliver, tick: Tick) -> None:
        """A GPU waits for no file, nor do many cores. A few have none to spare."""
        self.check(slabs, budget)
        inputs, done, total = slabs[0].array.inputs, 0, _count(slabs)
        windows = [_Window(array, self) for array in inputs]

        def blocks(slab: PlannedSlab, step: Computation, tick: Tick = no_tick) -> list[Tensor]:
            left, needs = budget.less(slab.held), zip(windows, step.needs, strict=True)
            return [
                each.at(need, left, _part(tick, k, 1, len(inputs))) for k, (each, need) in enumerate(needs)
            ]

        if budget.overlaps(slabs[0].array) and (slabs[1:] or slabs[0].steps[1:]):
            return self._overlapped(slabs, blocks, deliver, tick)
        for slab in slabs:
            own = _part(tick, done, len(slab.kept), total)
            deliver(slab, self._compute(slab, partial(blocks, slab), own))
            done += len(slab.kept)
            own(1)

    def values(self, array: LazyArray, region: Region, budget: Budget, tick: Tick = no_tick) -> Tensor:
        """A region, in a new tensor. The budget is what is left beside it."""
        slabs, results = plan(array, region[0], region[1:], budget), list[Tensor]()
        if len(slabs) == 1:
            self.run(slabs, budget, lambda _, values: results.append(values), tick)
            return _compact(results.pop()) if len(results) == 1 else torch.cat(results)
        values = torch.empty(shape_of(region))
        self.fill(values, region, slabs, budget, tick)
        return values

    def fill(
        self, out: Tensor, region: Region, slabs: Sequence[PlannedSlab], budget: Budget, tick: Tick
    ) -> None:
        self.run(slabs, budget, lambda slab, values: out[within(slab.region, region)].copy_(values), tick)

    def check(self, slabs: Sequence[PlannedSlab], budget: Budget) -> None:
        """Warns, once, if even thin slabs pass the budget. Those past the machine's memory are refused."""
        worst = max(slabs, key=lambda slab: slab.peak)
        self.declared = max(self.declared, budget.taken + worst.peak)
        need = PROGRAM_BYTES + budget.taken + worst.peak
        cause = f"The thinnest slab at slice {worst.kept[0]} needs about {need / GB:.2g} GB"
        remedy = "Bin the scan (--binning, --row_binning), or pick other --slices."
        if need > self.usable:
            raise InputError(f"{cause}, but this machine has {self.usable / GB:.2g} GB for it. {remedy}")
        if worst.peak > budget.free and not self.has_warned:
            self.has_warned = True
            self.warn(f"{cause}, which is more than --memory {budget.main / GB:g}. {remedy}")

    @torch.no_grad()
    def _compute(self, slab: PlannedSlab, blocks: Callable[..., list[Tensor]], tick: Tick) -> Tensor:
        streamed = any(array.inputs for array in slab.array.inputs)  # then they count as half of a step

        def result(number: int) -> Tensor:
            step, own = slab.steps[number], _part(tick, number, 1, len(slab.steps))
            if number:
                own(0)
            given = blocks(step, _part(own, 0, 1, 2))
            if step.memory > LARGE_BYTES:
                return_freed_memory()
            with listening(_part(own, streamed, 1, 1 + streamed)):
                values = step.compute(*(block.to(self.device) for block in given))
            if values.shape != shape_of(slab.region):
                raise ValueError(
                    f"A pass made {tuple(values.shape)} for a region of {shape_of(slab.region)}."
                )
            return values.float()

        total = result(0) if slab.steps else torch.zeros(shape_of(slab.region))
        for number in range(1, len(slab.steps)):
            total += result(number)
        for change in slab.array.finish:
            change(total, slab.region)
        return total.cpu()

    def _overlapped(
        self,
        slabs: Sequence[PlannedSlab],
        blocks: Callable[[PlannedSlab, Computation], list[Tensor]],
        deliver: Deliver,
        tick: Tick,
    ) -> None:
        """One thread reads for the next step, and another writes the last slab."""
        with ThreadPoolExecutor(2) as pool, ExitStack() as stack:
            if self.device.type == "cpu" and (threads := torch.get_num_threads()) > 1:
                stack.callback(torch.set_num_threads, threads)
                torch.set_num_threads(threads - 1)  # or all would wait for the one that shares its core
            reads = (pool.submit(blocks, slab, step) for slab in slabs for step in slab.steps)
            ahead, writing = [next(reads, None)], list[Future[object]]()

            def read(*_: object) -> list[Tensor]:
                given = ahead.pop().result()  # type: ignore[union-attr]
                ahead.append(next(reads, None))
                return given

            done, total = 0, _count(slabs)
            for slab in slabs:
                try:
                    values = self._compute(slab, read, _part(tick, done, len(slab.kept), total))
                finally:  # a write that failed must not be taken for a slab that ran out
                    if writing:
                        writing.pop().result()
                writing.append(pool.submit(deliver, slab, values))
                if (done := done + len(slab.kept)) < total:
                    tick(done / total)
            writing.pop().result()
            tick(1)


class _Window:
    """A region of one input. As it moves on, it keeps what it still covers, so nothing is made twice."""

    def __init__(self, array: LazyArray, executor: Executor) -> None:
        self.array, self.executor = array, executor
        self.region: Region = (range(0),)
        self.values = torch.empty(0)

    def at(self, region: Region, budget: Budget, tick: Tick) -> Tensor:
        if (view := self.array.view(region)) is not None:
            return view
        (span, *inner), old, tick = region, self.region[0], tick if self.array.inputs else no_tick
        moves_on = span.start in old and self.region[1:] == region[1:]
        shared = min(span.stop, old.stop) - span.start if moves_on else 0
        values = torch.empty(shape_of(region) if shared else 0)
        if shared:
            values[:shared] = self.values[span.start - old.start :][:shared]
        self.region, self.values = region, values
        if budget.taken > LARGE_BYTES:
            return_freed_memory()
        if shared:
            slabs = plan(self.array, span[shared:], tuple(inner), budget)
            self.executor.fill(values, region, slabs, budget, tick)
        else:
            self.values = self.executor.values(self.array, region, budget, tick)
        return self.values


def _count(slabs: Sequence[PlannedSlab]) -> int:
    return sum(len(slab.kept) for slab in slabs)


def _part(tick: Tick, before: float, size: float, total: float) -> Tick:
    return lambda share: tick((before + share * size) / total)


def _compact(values: Tensor) -> Tensor:
    """Without the larger tensor that it may have been cut from."""
    is_whole = values.is_contiguous() and values.untyped_storage().nbytes() == values.nbytes
    return values if is_whole else values.clone(memory_format=torch.contiguous_format)
