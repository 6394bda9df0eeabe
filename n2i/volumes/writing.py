"""From a method's slabs, on the grid that it works on, to the stores of a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from n2i.passes.arrays import LazyArray
from n2i.passes.engine import Array, Engine, Method
from n2i.passes.regions import Region, overlap, shape_of, within
from n2i.passes.stored import Stored
from n2i.passes.transform import LazyScan
from n2i.physics.geometry import Geometry
from n2i.volumes.methods.fbp import fbp
from n2i.volumes.output.stores import Store

FBP_HALO, FBP_MULTIPLE = 24, 4  # what the shipped volume network reads; one that reads more makes its own FBP


class Cutout(NamedTuple):
    """A box of the image that was asked for, in the rows and columns of the grid that a method works on.

    Attributes:
        wanted: It may pass that grid, and is zero there.
        sides: Of that grid.
        inside: The pixels of `wanted` that are kept, unless all are.
    """

    wanted: Region
    sides: tuple[int, ...]
    inside: NDArray[np.bool_] | None

    @classmethod
    def of(cls, box: Region, asked: Geometry, working: Geometry, mask: bool = False) -> Self:
        """The two images share their middle."""
        sides = working.image_shape[-2:]
        shifts = [(side - own) // 2 for side, own in zip(sides, asked.image_shape[-2:], strict=True)]
        wanted = tuple(range(span.start + by, span.stop + by) for span, by in zip(box, shifts, strict=True))
        return cls(wanted, sides, asked.swept[np.ix_(*box)] if mask else None)

    @property
    def computed(self) -> Region:
        """The part that a method gives."""
        spans = tuple(map(overlap, self.wanted, map(range, self.sides)))
        return spans if all(spans) else (range(1),) * 2

    def row(self, place: int) -> Self:
        inside = None if self.inside is None else self.inside[place, None]
        return self._replace(wanted=(self.wanted[0][place:][:1], self.wanted[1]), inside=inside)

    def cut(self, slab: Array) -> Array:
        """From the `computed` part of some slices."""
        if (computed := self.computed) != self.wanted:
            padded = np.zeros((len(slab), *shape_of(self.wanted)), np.float32)
            if computed == tuple(map(overlap, computed, self.wanted)):
                padded[:, *within(computed, self.wanted)] = slab
            slab = padded
        return slab if self.inside is None else slab * self.inside

    def volume(self, engine: Engine, method: Method, scan: LazyScan, slices: Sequence[int]) -> Array:
        return self.cut(engine.volume(method, scan, slices, self.computed))


@dataclass(frozen=True)
class Writer:
    """The engine's sink for a store."""

    store: Store
    cutout: Cutout

    @property
    def layer(self) -> int:
        return self.store.layer

    def missing(self) -> set[int]:
        return self.store.missing()

    def write(self, slices: Sequence[int], slab: Array) -> None:
        self.store.write(slices, self.cutout.cut(slab))

    def fill(self, engine: Engine, method: Method, scan: LazyScan) -> None:
        engine.write(method, scan, self.store.grid.slices, self, self.cutout.computed)


@dataclass(frozen=True)
class WriterWithFBP(Writer):
    """Makes the FBP once, for the method to start from and for a second store."""

    beside: Store
    made: list[Stored]

    def write(self, slices: Sequence[int], slab: Array) -> None:
        made = next(f for f in self.made if slices[0] in f.extent[0] and slices[-1] in f.extent[0])
        computed = self.cutout.computed
        images = [made.buffer.read((range(index, index + 1), *computed)).numpy() for index in slices]
        self.beside.write(slices, self.cutout.cut(np.concatenate(images)))  # first, so a kill leaves no gap
        super().write(slices, slab)

    def fill(self, engine: Engine, method: Method, scan: LazyScan) -> None:
        def with_fbp(scan: LazyScan, engine: Engine) -> LazyArray:
            self.made.insert(0, engine.store(fbp(scan.widened(FBP_HALO, FBP_MULTIPLE), engine)))
            return method(replace(scan, known_fbp=self.made[0]), engine)

        super().fill(engine, with_fbp, scan)
        self.made.clear()
