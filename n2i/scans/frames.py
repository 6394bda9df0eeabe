"""Stacks of detector frames that stay on disk until a part of them is asked for."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError

Array: TypeAlias = NDArray[np.float32]
Floats: TypeAlias = NDArray[Any]  # of either precision
Mask: TypeAlias = NDArray[np.bool_]
Views: TypeAlias = NDArray[np.intp]  # indices, which rise
ALL = slice(None)
BLOCK_VALUES = 2**21  # read from disk at once: 8 MiB as float32


class Frames(ABC):
    """[view, row, column]. A subclass holds paths, never open files, so that it can be pickled."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]  # holds every value that `read` gives
    chunks: tuple[int, ...] = (1, 1, 1)  # the least that is decoded to get at one value

    @abstractmethod
    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array: ...

    @property
    def stored_as(self) -> str:
        """The type in the file, which is not `dtype` where values are computed from it."""
        stored = getattr(self, "stored", None)
        return self.dtype.name if stored is None else stored.stored_as


class InMemory(Frames):
    def __init__(self, array: NDArray[Any]) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        return self.array[views, rows, columns].astype(np.float32)


class Transposed(Frames):
    """Frames stored with their axes in another order. `axes` is as for `numpy.transpose`."""

    def __init__(self, stored: Frames, axes: Sequence[int]) -> None:
        self.stored, self.axes, self.dtype = stored, tuple(axes), stored.dtype
        self.shape = tuple(stored.shape[axis] for axis in axes)
        self.chunks = tuple(stored.chunks[axis] for axis in axes)

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        index = (views, rows, columns)
        return self.stored.read(*(index[self.axes.index(axis)] for axis in range(3))).transpose(self.axes)


def sampled(frames: Frames, views: int | None, rows: int, columns: int | None = None) -> Array:
    """About so many evenly spaced views, rows and columns. None is all."""
    counts = zip(frames.shape, (views, rows, columns), strict=True)
    steps = [max(1, length // (count or length)) for length, count in counts]
    return frames.read(*(slice(step // 2, None, step) for step in steps))


def binned(values: NDArray[Any], factor: int, axis: int = -1) -> NDArray[Any]:
    """The means of every `factor` values along an axis. Those left over at the end are dropped."""
    if factor == 1:
        return values
    before, end = (slice(None),) * (axis % values.ndim), values.shape[axis] // factor * factor
    # Strided sums are several times faster than a mean over a short last axis.
    return np.asarray(sum(values[(*before, slice(first, end, factor))] for first in range(factor)) / factor)


def check_stack(what: object, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse an array that cannot hold measurements, or whose declared size is past the limits."""
    size = " × ".join(map(str, shape)) or "one value"
    if dtype.kind not in "uif":
        raise InputError(f"{what}: it holds values of type {dtype}. Save integers or real numbers.")
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(
            f"{what}: its shape is {size}. Save a sinogram [view, column] or projections [view, row, column]."
        )
    if max(shape) > limits.MAX_VIEWS:
        raise InputError(
            f"{what}: {size} is past the limit of {limits.MAX_VIEWS:,} along one axis. Bin or crop the data."
        )
    limits.check_array_size(what, shape[-2:])


def check_frames(what: object, frames: Frames) -> None:
    """Refuse frames whose sinograms would be past the limits, or too small to be sinograms."""
    views, rows, columns = frames.shape
    if max(rows, columns) > limits.MAX_DETECTORS:
        raise InputError(
            f"{what}: frames of {rows} × {columns} are past the limit of {limits.MAX_DETECTORS:,} rows or "
            "columns. Bin or crop the data."
        )
    limits.check_array_size(what, (views, columns))
    if views < 2 or columns < 4:
        raise InputError(
            f"{what}: {views} views of {columns} columns are too few for a scan. If the axes are in another "
            "order, give --layout."
        )
