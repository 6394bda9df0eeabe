"""What a glance at the frames settles, if names cannot: lost files, repeated views, flats among views."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from n2i.scans.formats.series import FEW_VIEWS
from n2i.scans.frames import Array, Frames, Mask, Views, binned

ROWS, COLUMNS = 8, 64  # of a glance, at least
PAIRS = 8  # of frames, that stand for all such pairs
MOST_SIZES = 32  # of gaps. A series with more is no scan with a few pauses
FAINT = 0.02  # of the usual view's level, or of its contrast: less is no beam
SHADOW = 0.05  # the least that an object darkens a flat by, as a line integral


def glances(frames: Frames, views: Iterable[int]) -> Array:
    """[view, pixel]: a few rows of each, with the columns averaged."""
    step = max(1, frames.shape[1] // ROWS)
    some = [frames.read(slice(view, view + 1), slice(step // 2, None, step)) for view in views]
    return coarse(np.concatenate(some))


def coarse(values: Array) -> Array:
    """[view, pixel] from [view, row, column]."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return binned(values, max(1, values.shape[2] // COLUMNS)).reshape(len(values), -1)


def without_beam(counts: Array, usual: Array) -> Mask:
    """Which frames [view, pixel] are far darker than the `usual` ones, or dark and without their shadows."""
    level, contrast = (
        measure(counts, axis=1) / max(np.percentile(measure(usual, axis=1), 75), 1e-30)
        for measure in (np.mean, np.std)
    )
    return np.asarray((level < FAINT / 2) | ((level < 0.5) & (contrast < FAINT)))


def true_positions(frames: Frames, positions: Views) -> Views:
    """The `positions` that the files' numbers give, without the gaps across which the object did not jump."""
    steps = np.diff(positions)
    plain, sizes = np.flatnonzero(steps == 1), np.unique(steps[steps > 1])
    if len(plain) < FEW_VIEWS or len(sizes) > MOST_SIZES:
        return positions
    for size in sizes:
        gaps = _some(np.flatnonzero(steps == size))
        near = np.unique([plain[np.abs(plain - gap).argsort()[: PAIRS // len(gaps) + 1]] for gap in gaps])
        across, one = _change(frames, gaps, 1), _change(frames, near, 1)
        for stride in sorted({2, min(size, PAIRS)}):  # a short one tells more, unless noise hides it
            more = _change(frames, near, stride).mean() - one.mean()
            if more > 4 * one.std():
                if across.mean() < one.mean() + more / 3:
                    steps[steps == size] = 1
                break
    return np.append(0, np.cumsum(steps))


def are_repeats(frames: Frames, starts: Views, tolerance: float = 1.1) -> bool:
    """Whether the frames from each start to the next differ no more than neighbours in two such groups do."""
    sizes = np.diff(starts)
    groups = _some(np.flatnonzero(sizes > 1))
    if not len(groups):
        return False
    within = _change(frames, starts[groups], sizes[groups] - 1)
    across = _change(frames, starts[groups + 1] - 1, 1), _change(frames, starts[groups], sizes[groups])
    return bool(within.sum() <= tolerance * min(change.sum() for change in across))


def fields_among(frames: Frames) -> tuple[Mask, Mask] | None:
    """The flats and the darks in a series that starts or ends with some."""
    count = frames.shape[0]
    if count < 2 * FEW_VIEWS:
        return None
    usual = glances(frames, np.linspace(count // 4, 3 * count // 4, 7).astype(int))
    ends = glances(frames, [0, count - 1])
    if np.median(usual) <= 0 or not (_lack_a_shadow(ends, usual) | without_beam(ends, usual)).any():
        return None
    every = glances(frames, range(count))
    dark = without_beam(every, usual)
    flat = _lack_a_shadow(every, usual) & ~dark
    view = ~flat & ~dark
    if flat.sum() < 2 or view.sum() < count / 3:
        return None
    # An object comes into the beam at once. One that turns its thin side to it brightens by degrees.
    views = np.flatnonzero(view)
    for end in np.flatnonzero(flat & ~(np.roll(flat, 1) & np.roll(flat, -1))):
        nearest = every[views[np.abs(views - end).argmin()]]
        if _depth(every[end], nearest) < np.median(_depth(every[end], usual)) / 2:
            return None
    # Frames without beam in the midst of the views have angles, and stay.
    runs = np.cumsum(view)
    return flat, dark & np.isin(runs, [0, runs[-1], *runs[flat]])


def _lack_a_shadow(some: Array, usual: Array) -> Mask:
    """Whether each is brighter than the usual frames in places, and nowhere much darker."""
    low, high = np.median([_extremes(some, one) for one in usual], axis=0)
    return np.asarray((high - low > SHADOW) & (high > -3 * low))


def _depth(bright: Array, dim: Array) -> Array:
    return np.asarray(np.ptp(_extremes(bright, dim), axis=0))


def _extremes(bright: Array, dim: Array) -> Array:
    """Of the line integrals that `dim` would have, were `bright` its flat."""
    ratio = np.log(bright.clip(1e-20)) - np.log(dim.clip(1e-20))
    return np.asarray(np.percentile(ratio, [2, 98], axis=-1))


def _change(frames: Frames, views: Views, strides: int | Views) -> NDArray[np.float64]:
    """The variance of each view's difference from a later one."""
    first = np.minimum(views, frames.shape[0] - 1 - strides)
    return np.asarray((glances(frames, first + strides) - glances(frames, first)).var(1, dtype=np.float64))


def _some(indices: Views) -> Views:
    return indices[:: -(-len(indices) // PAIRS) or 1]
