"""Frames that are other frames picked, averaged, flipped, moved or rescaled. No two views share a frame."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i.scans.blocks import even_runs
from n2i.scans.frames import ALL, Array, Frames, Transposed, Views
from n2i.scans.raw import Orientation


class Picked(Frames):
    def __init__(self, stored: Frames, views: Views, columns: range | None = None) -> None:
        self.stored, self.views, self.columns = stored, views, columns or range(stored.shape[2])
        self.shape = len(views), stored.shape[1], len(self.columns)
        self.dtype, self.chunks = stored.dtype, stored.chunks

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        wanted, own = self.views[views], self.columns[columns]
        runs = [run for _, run in even_runs(wanted, len(wanted))] or [slice(0, 0)]
        parts = [self.stored.read(run, rows, slice(own.start, own.stop, own.step)) for run in runs]
        return np.concatenate(parts) if parts[1:] else parts[0]


class Averaged(Frames):
    """Each view is the mean of the frames from its start to the next one's."""

    def __init__(self, stored: Frames, starts: Views) -> None:
        self.stored, self.starts, self.sizes = stored, starts, np.diff(starts, append=stored.shape[0])
        self.shape, self.dtype = (len(starts), *stored.shape[1:]), np.dtype(np.float32)
        self.chunks = stored.chunks

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        starts, sizes = self.starts[views], self.sizes[views]
        total = Picked(self.stored, starts).read(ALL, rows, columns)
        for repeat in range(1, sizes.max(initial=1)):
            more = sizes > repeat
            total[more] += Picked(self.stored, starts[more] + repeat).read(ALL, rows, columns)
        return np.asarray(total / sizes[:, None, None], np.float32)


class Flipped(Frames):
    def __init__(self, stored: Frames, rows: bool, columns: bool) -> None:
        self.stored, self.flips = stored, (False, rows, columns)
        self.shape, self.dtype, self.chunks = stored.shape, stored.dtype, stored.chunks

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        index = [views, rows, columns]
        axes = tuple(axis for axis in range(3) if self.flips[axis])
        for axis in axes:
            mirrored = range(self.shape[axis])[::-1][index[axis]][::-1]
            index[axis] = slice(mirrored.start, mirrored.stop, mirrored.step)
        return np.flip(self.stored.read(*index), axes)


def oriented(frames: Frames, orientation: Orientation) -> Frames:
    if orientation.flip_rows or orientation.flip_columns:
        frames = Flipped(frames, orientation.flip_rows, orientation.flip_columns)
    return Transposed(frames, (0, 2, 1)) if orientation.transpose else frames


class Rescaled(Frames):
    """(stored - offset) / scale"""

    def __init__(self, stored: Frames, offset: float, scale: float) -> None:
        self.stored, self.offset, self.scale = stored, offset, scale
        self.shape, self.dtype, self.chunks = stored.shape, np.dtype(np.float32), stored.chunks

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        return (self.stored.read(views, rows, columns) - self.offset) / self.scale


class Shifted(Frames):
    """Each view moved by its `shifts` [view, 2] towards later rows and columns.

    The detector's own pattern must not move with it, so the dark and the flat are divided out first.
    """

    def __init__(self, stored: Frames, shifts: NDArray[Any], flat: Array | None, dark: Array | None) -> None:
        self.stored, self.shifts = stored, shifts
        self.shape, self.dtype, self.chunks = stored.shape, np.dtype(np.float32), stored.chunks
        self.dark = np.zeros(self.shape[1:], np.float32) if dark is None else dark
        gain = np.ones_like(self.dark) if flat is None else flat - self.dark
        self.gain = np.where(gain > 0, gain, np.float32(np.inf))  # a dead pixel reads zero

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        wanted = [
            np.arange(length)[index] for length, index in zip(self.shape, (views, rows, columns), strict=True)
        ]
        values = np.empty([len(indices) for indices in wanted], np.float32)
        for place, view in enumerate(wanted[0] if values.size else ()):
            down, right = self.shifts[view]
            first, last = wanted[1][[0, -1]] - math.ceil(down)
            top = int(np.clip(first, 0, self.shape[1] - 1))
            band = slice(top, max(top + 1, int(last) + 2))
            frame = (self.stored.read(slice(view, view + 1), band)[0] - self.dark[band]) / self.gain[band]
            values[place] = _sampled(_sampled(frame, wanted[1] - top, down, 0), wanted[2], right, 1)
        return values


def _sampled(frame: Array, indices: NDArray[Any], shift: float, axis: int) -> Array:
    """The values at `indices - shift`, linearly. The edges continue."""
    before, weight = indices - math.ceil(shift), float(math.ceil(shift) - shift)
    low, high = (frame.take(before + step, axis, mode="clip") for step in (0, 1))
    return np.asarray(low + weight * (high - low))
