"""Lazy arrays. Making one computes nothing: it only says how any region would be computed."""

from __future__ import annotations

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from n2i.passes.regions import Region, bytes_of, overlap, shape_of, widened, within

BLOCK_BYTES = 2**26  # of a source are read at a time, so that calibrating them takes little memory


class Computation(NamedTuple):
    """Work that the engine does at one go.

    Attributes:
        needs: A region of each of the pass's inputs.
        compute: From those regions' values to a new tensor. It must leave them as they are.
        memory: The most bytes that it takes, with its result and without its inputs.
    """

    needs: Sequence[Region]
    compute: Callable[..., Tensor]
    memory: float


def _operator(function: Callable[[Any, Any], Tensor], reflected: bool = False) -> Callable[..., LazyArray]:
    def method(self: LazyArray, other: LazyArray | float) -> LazyArray:
        ordered = (lambda a, b: function(b, a)) if reflected else function
        if isinstance(other, LazyArray):
            return _Pointwise(ordered, self, other)
        return _Pointwise(lambda block: ordered(block, other), self)

    return method


class LazyArray(ABC):
    """Float32 values of a volume or of projections, as a pass that fills any region of them.

    Arithmetic on lazy arrays gives another, over the slices or rows that they share. A subclass says in
    `steps` what a region needs. The engine cuts the first axis into slabs, and runs them.

    Attributes:
        extent: The region that has values.
        inputs: The arrays that it is computed from.
        thinnest: A slab has so many slices even if memory is short, since fewer would waste much work.
        tallest: The most slices in a slab, which bounds the work that a kill loses.
        gap: Slices this far apart are cheaper in one slab, with those between them, than in two.
        most_parts: How finely `steps` can divide the work of a slab.
        cheap_parts: So many of those cost less than a thinner slab would.
    """

    extent: Region
    inputs: Sequence[LazyArray] = ()
    thinnest, tallest, gap, most_parts, cheap_parts = 1, 32, 1, 1, 1
    finish: Sequence[Callable[[Tensor, Region], object]] = ()

    @abstractmethod
    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        """Their results add up to the region's values. More `parts` ask for steps that take less memory."""

    def view(self, region: Region) -> Tensor | None:
        """The region's values, if they are in memory as they stand."""
        return None

    def cropped(self, span: range) -> Self:
        """Only those slices, or detector rows."""
        part = copy.copy(self)
        part.extent = overlap(self.extent[0], span), *self.extent[1:]
        return part

    def then(self, change: Callable[[Tensor, Region], object]) -> LazyArray:
        """With each slab changed in place as soon as it is made, which costs no memory."""
        changed = copy.copy(self)
        changed.finish = *self.finish, change
        return changed

    def _follow(self, inputs: Sequence[LazyArray]) -> None:
        """Take these inputs, and slabs that suit those of them that are computed."""
        self.inputs = inputs
        for name in ("thinnest", "tallest", "gap"):
            if computed := [getattr(array, name) for array in inputs if array.inputs]:
                setattr(self, name, max(computed))

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, reflected=True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, reflected=True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _operator(operator.truediv), _operator(operator.truediv, reflected=True)
    __pow__ = _operator(operator.pow)


class Source(LazyArray):
    """Anything that is indexed like a three-dimensional array, from slice or row `first` on."""

    def __init__(self, values: Any, first: int = 0) -> None:
        count, *inner = values.shape
        self.values, self.whole = values, (range(first, first + count), *map(range, inner))
        self.reads_all_views = getattr(values, "reads_all_views", True)
        self.extent, self.tallest = self.whole, max(1, BLOCK_BYTES // bytes_of(self.whole[1:]))

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        def read() -> Tensor:
            block = self.values[within(region, self.whole)]
            is_shared = isinstance(self.values, np.ndarray)
            return torch.from_numpy(np.array(block, np.float32, copy=is_shared or None, order="C"))

        return [Computation((), read, bytes_of(region))]


class Constant(LazyArray):
    def __init__(self, extent: Region, value: float) -> None:
        self.extent, self.value = extent, value

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        return [Computation((), lambda: torch.full(shape_of(region), float(self.value)), bytes_of(region))]


class Apply(LazyArray):
    """`function(*slabs)`, of whole slices or detector rows of the arrays. It returns a new tensor.

    Args:
        function: It keeps the length of the first axis, and leaves its arguments as they are.
        arrays: Its arguments.
        halo: How many neighbours on each side a slice of the result depends on.
        shape: Of one slice of the result. None is that of the first array.
        copies: Its peak memory, in multiples of the largest of its arguments and its result.
        tallest: The most slices that it gets at once, beside the halo.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        *arrays: LazyArray,
        halo: int = 0,
        shape: Sequence[int] | None = None,
        copies: float = 3.0,
        tallest: int | None = None,
    ) -> None:
        self._follow(arrays)
        self.function, self.halo, self.copies = function, halo, copies
        inner = arrays[0].extent[1:] if shape is None else map(range, shape)
        self.extent = self.whole = overlap(*(array.extent[0] for array in arrays)), *inner
        self.tallest = tallest or max(self.tallest, 6 * halo)
        self.thinnest, self.gap = min(max(self.thinnest, halo), self.tallest), self.gap + 2 * halo

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        span = widened(region[0], self.halo, self.whole[0])
        made, *needs = ((span, *extent[1:]) for extent in (self.whole, *(x.extent for x in self.inputs)))
        memory = self.copies * max(map(bytes_of, (made, *needs)))
        return [Computation(needs, lambda *slabs: self.function(*slabs)[within(region, made)], memory)]


class _Pointwise(LazyArray):
    def __init__(self, function: Callable[..., Tensor], *arrays: LazyArray) -> None:
        if len({array.extent[1:] for array in arrays}) > 1:
            shapes = " and ".join(str(shape_of(array.extent)) for array in arrays)
            raise ValueError(f"Lazy arrays of shapes {shapes} do not match. Is one of them projections?")
        self._follow(arrays)
        self.function = function
        self.extent = overlap(*(array.extent[0] for array in arrays)), *arrays[0].extent[1:]

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        return [Computation([region] * len(self.inputs), self.function, bytes_of(region))]
