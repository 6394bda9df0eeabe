"""Unsigned counts that were saved in a signed type, so that the brightest read as negative."""

from collections.abc import Sequence

import numpy as np

from n2i.scans.frames import ALL, Array, Frames, sampled

FEW_MARKERS = 2  # negative values that a detector may write for dead pixels and gaps


class Unwrapped(Frames):
    def __init__(self, stored: Frames) -> None:
        self.stored, self.shape, self.chunks = stored, stored.shape, stored.chunks
        self.dtype = np.dtype(f"u{stored.dtype.itemsize}")

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        return _unsigned(self.stored.read(views, rows, columns), self.dtype.itemsize)


def can_wrap(frames: Frames) -> bool:
    return frames.dtype.kind == "i" and frames.dtype.itemsize <= 2


def is_wrapped(stacks: Sequence[Frames]) -> bool:
    """Whether projections and flats are smoother as unsigned. Real negatives lie near zero, and are not."""
    signed_steps = unsigned_steps = 0.0
    negatives: set[float] = set()
    all_negative = False
    for frames in filter(can_wrap, stacks):
        values = sampled(frames, views=16, rows=16)
        signed_steps += _roughness(values)
        unsigned_steps += _roughness(_unsigned(values, frames.dtype.itemsize))
        negatives.update(np.unique(values[values < 0]).tolist())
        all_negative |= bool((values < 0).all())
    if unsigned_steps == signed_steps:
        return all_negative
    return unsigned_steps < signed_steps and (len(negatives) > FEW_MARKERS or all_negative)


def _unsigned(values: Array, size: int) -> Array:
    return np.where(values < 0, values + np.float32(256**size), values)


def _roughness(values: Array) -> float:
    return float(np.abs(np.diff(values)).sum(dtype=np.float64))
