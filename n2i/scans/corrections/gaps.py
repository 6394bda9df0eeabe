"""The one way that a bad value is replaced: from its neighbours in the same row of the same view."""

import numpy as np

from n2i.scans.frames import Array


def filled(values: Array) -> Array:
    """In place: each run of values that are not finite becomes a line between its neighbours in the row."""
    flat, columns = values.reshape(-1), values.shape[-1]
    dead = np.flatnonzero(~np.isfinite(flat))
    if not dead.size:
        return values
    starts = np.flatnonzero((np.diff(dead, prepend=-2) != 1) | (dead % columns == 0))
    lengths = np.diff(starts, append=len(dead))
    before, after = dead[starts] - 1, dead[starts] + lengths
    has_left, has_right = (before + 1) % columns != 0, after % columns != 0
    left = np.where(has_left, flat[before], np.where(has_right, flat[after % flat.size], 0))
    right = np.where(has_right, flat[after % flat.size], left)
    slope = np.repeat((right - left) / (lengths + 1), lengths)
    flat[dead] = np.repeat(left, lengths) + slope * (dead - np.repeat(before, lengths))
    return values
