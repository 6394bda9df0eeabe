"""Arrays whose values are kept, in memory or in a file."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from n2i.errors import InputError
from n2i.limits import VALUE_BYTES
from n2i.passes.arrays import Computation, LazyArray
from n2i.passes.regions import Region, bytes_of, shape_of, within


@dataclass(eq=False)
class Buffer:
    """The values of `extent`: in `memory` if it has that, and else in `file`, as raw float32 in C order.

    The file is read and written, not mapped, since mapped pages would count as the process's memory.
    """

    extent: Region
    file: Path
    memory: Tensor | None = None

    def write(self, region: Region, values: Tensor) -> None:
        """Whole slices."""
        if self.memory is not None:
            self.memory[within(region, self.extent)] = values
        else:
            self._write(region[0].start, values)

    def spill(self) -> None:
        """Copies what is in memory to the file."""
        if self.memory is not None:
            self.file.touch()
            self._write(self.extent[0].start, self.memory)

    def read(self, region: Region) -> Tensor:
        if self.memory is not None:
            return self.memory[within(region, self.extent)].clone(memory_format=torch.contiguous_format)
        outer = *region[:2], *self.extent[2:]
        values = torch.empty(shape_of(outer))
        with self.file.open("rb") as file:
            for plane in self._planes(file, outer, values):
                if file.readinto(plane.data) != plane.nbytes:
                    raise InputError(f"{self.file}: this scratch file was cut short. Pass --overwrite.")
        return values[within(region, outer)]

    def _write(self, first: int, values: Tensor) -> None:
        try:
            with self.file.open("r+b") as file:
                for plane in self._planes(file, (range(first, first + 1), *self.extent[1:]), values):
                    file.write(np.ascontiguousarray(plane).data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.file)) from error

    def _planes(self, file: IO[bytes], region: Region, values: Tensor) -> Iterator[np.ndarray]:
        """Each slice of the values, with the file at its place."""
        first, second = (place.start for place in within(region, self.extent)[:2])
        line = VALUE_BYTES * math.prod(shape_of(self.extent[2:]))
        for index, plane in zip(itertools.count(first), values.numpy()):
            file.seek((index * len(self.extent[1]) + second) * line)
            yield plane


class Stored(LazyArray):
    """What `Engine.store` returns. Its values are dropped when nothing refers to it any more."""

    def __init__(self, buffer: Buffer) -> None:
        self.buffer, self.extent, self.tallest = buffer, buffer.extent, max(1, len(buffer.extent[0]))
        self._channel: range | None = None

    def channel(self, index: int) -> Stored:
        """One of several volumes that a pass has made together, as [slice, channel, row, column]."""
        part = copy.copy(self)
        part.extent, part._channel = (self.extent[0], *self.extent[2:]), range(index, index + 1)
        return part

    def view(self, region: Region) -> Tensor | None:
        if self.buffer.memory is None or self.finish:
            return None
        if region == self.buffer.extent:
            return self.buffer.memory
        return self.buffer.memory[within(self._in_buffer(region), self.buffer.extent)].view(shape_of(region))

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        place = self._in_buffer(region)
        memory = bytes_of((*place[:2], *self.buffer.extent[2:]))
        return [Computation((), lambda: self.buffer.read(place).view(shape_of(region)), memory)]

    def _in_buffer(self, region: Region) -> Region:
        return (region[0], self._channel, *region[1:]) if self._channel else region
