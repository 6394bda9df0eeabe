"""Where the sample lies and which values it takes: `--box auto`, and the default window."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.passes.engine import Array
from n2i.passes.progress import Progress
from n2i.passes.regions import Region, hull, overlap

T = TypeVar("T")
MOST_WIDER = {"uint16": 128, "uint8": 8}  # than a volume's own window, which leaves it 512 or 32 levels
OUTLIERS = 0.02  # per cent of a slice, at each end, that the window need not hold
HEADROOM = 0.1  # of the window, at each end, for the slices that were not looked at
SIGNIFICANT = 5.0  # times the noise
FAINTEST = 0.04  # of the densest material: below it, air cannot be told from streaks
MARGIN = 0.02  # of the image, around the sample


def value_window(images: Iterable[Array]) -> list[float]:
    """It holds zero, and has three digits, so that it is easy to quote and the same on any machine."""
    ends = np.array([(0, 0), *(np.percentile(image, [OUTLIERS, 100 - OUTLIERS]) for image in images)])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    room = HEADROOM * (high - low) or 1.0
    digits = 2 - math.floor(math.log10(high - low + 2 * room))
    return [round(float(low - room), digits), round(float(high + room), digits)]


def sample_box(images: Array, inside: NDArray[np.bool_], box: Region) -> Region:
    """The part of a box that holds all matter. The images [slice, row, column] show it, maybe coarsely.

    Only the pixels `inside` count. Air is taken to be zero on average, so its negative half gives the noise.
    """
    if images.shape[1] == images.shape[2]:  # a coarse volume is square, about the same middle
        top, left = (round(images.shape[1] * (1 - side / max(inside.shape)) / 2) for side in inside.shape)
        images = images[:, top : -top or None, left : -left or None]
    inside = ndimage.zoom(inside, np.divide(images.shape[1:], inside.shape), order=0)
    clear_of_rim = ndimage.binary_erosion(inside, iterations=math.ceil(MARGIN * len(inside)))  # it is bright
    values = ndimage.gaussian_filter(images, (0, 1.5, 1.5)) * clear_of_rim
    noise = math.sqrt(np.square(values[values < 0]).mean()) if (values < 0).any() else 0.0
    matter = values > max(SIGNIFICANT * noise, FAINTEST * np.percentile(values.max(axis=0), 99.5))
    shadow = ndimage.binary_opening(matter, np.ones((1, 2, 2))).any(axis=0)
    if not shadow.any():
        return box
    spans = []
    for whole, seen in zip(box, (shadow.any(axis=1), shadow.any(axis=0)), strict=True):
        first, last = np.flatnonzero(seen)[[0, -1]] + [-1, 2]
        scale, margin = len(whole) / len(seen), MARGIN * len(whole)
        ends = math.floor(first * scale - margin), math.ceil(last * scale + margin)
        spans.append(overlap(range(whole.start + ends[0], whole.start + ends[1]), whole))
    return tuple(spans)


def widest_window(windows: Sequence[Sequence[float]]) -> list[float]:
    return [min(low for low, _ in windows), max(high for _, high in windows)]


def shared_windows(
    own: Mapping[T, list[float]], dtype: str, progress: Progress, earlier: Sequence[list[float]] = ()
) -> dict[T, list[float]]:
    """One window for all the volumes, unless it would leave some of them only a few levels.

    Volumes that have one of the `earlier` windows keep it, so the others take that if it suits them.
    """

    def suits(window: Sequence[float], volume: Sequence[float]) -> bool:
        spare = HEADROOM * np.ptp(volume)
        holds = window[0] <= volume[0] + spare and volume[1] - spare <= window[1]
        return bool(holds and np.ptp(window) <= MOST_WIDER[dtype] * np.ptp(volume))

    found, left = {}, []
    for key in sorted(own, key=lambda key: -np.ptp(own[key])):
        if kept := next((window for window in earlier if suits(window, own[key])), None):
            found[key] = kept
        else:
            left.append(key)
    while left:
        alike = [key for key in left if np.ptp(own[left[0]]) <= MOST_WIDER[dtype] * np.ptp(own[key])]
        found |= dict.fromkeys(alike, widest_window([own[key] for key in alike]))
        left = left[len(alike) :]
    windows = [*earlier, *found.values()]
    if apart := [str(key) for key in found if found[key] != max(windows, key=windows.count)]:
        progress.warn(
            f"The values of {', '.join(apart)} differ too much from the others' to share their window. "
            "Integers can be compared only within a window. To force one for all, give --window."
        )
    return {key: list(window) for key, window in found.items()}


def widest_box(boxes: Sequence[Region]) -> Region:
    return tuple(hull(*spans) for spans in zip(*boxes, strict=True))
