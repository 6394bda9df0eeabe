"""From the values that files store to n2i's scale: air at 0, and the densest material at about 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

QUANTILES = (0.01, 0.99, 0.999)
READY_PEAKS = (0.5, 1.5)  # data that peak in this range are on our scale already
OFFSET = 0.25  # of the peak; a floor farther from zero is an offset, and not noise
SURE_OFFSET = 0.8  # of the peak; a floor above it is one even where no air is in sight
NEAR_FLOOR = 0.2  # of the contrast; a border no brighter than that is air
AIR, AIR_SPREAD = -1000, 200  # Hounsfield units
PADDING = -1500  # Hounsfield units; scanners fill the corners with -2000, -2048, -3024 or less
UNSIGNED = 32768  # what some data sets add to Hounsfield units, to store them as 16-bit images
# How much the sums of a sinogram's views vary, over their mean: in a wide fan, and in other beams. The rows
# of a cut along a bone vary about as much as the former.
FAN_SPREAD, VIEW_SPREAD = 0.12, 0.05
SKETCH = 32  # pixels along each side of the smoothed image that is tested for being a sinogram

Plane = NDArray[np.float64]


class Levels(NamedTuple):
    """What the rules need to know of a slice. Unlike the extremes, quantiles ignore a few hot pixels."""

    dark: float  # these three are the QUANTILES
    bright: float
    peak: float
    border: float  # the median of its outermost pixels
    distinct: float  # how many values it has
    is_padded: float
    has_views: float  # whether it is like a sinogram in that all its rows, or columns, hold the same mass
    closes: float  # and in that the last of them repeats or mirrors the first


class Window(NamedTuple):
    """The stored values that become 0 and 1."""

    low: float
    high: float
    clips: bool = False


def measure(stored: Plane) -> Levels:
    plane = unpadded(stored)
    ordered = np.sort(plane, axis=None)
    dark, bright, peak = (float(ordered[int(q * ordered.size)]) for q in QUANTILES)
    border = float(np.median(np.concatenate([plane[0], plane[-1], plane[:, 0], plane[:, -1]])))
    distinct, sketch = 1 + int(np.count_nonzero(np.diff(ordered))), _sketch(plane)
    signs = max(_signs_of_sinogram(sketch), _signs_of_sinogram(sketch.T))
    return Levels(dark, bright, peak, border, distinct, plane is not stored, *signs)


def unpadded(plane: Plane) -> Plane:
    """With air where a medical scanner has filled the outside of its field with an impossible value."""
    fill = plane.min()
    if fill not in plane[[0, 0, -1, -1], [0, -1, 0, -1]] or fill == plane.max():
        return plane
    rest = plane[plane > fill]
    floor = float(np.quantile(rest, QUANTILES[0], method="lower"))
    zero = UNSIGNED if abs(floor - UNSIGNED - AIR) <= AIR_SPREAD else 0
    if fill - zero > PADDING or floor - zero < AIR - AIR_SPREAD:
        return plane
    has_air_below_zero = rest.min() - zero < -AIR_SPREAD  # or it may be stored with air at about zero
    return np.where(plane == fill, min(floor, zero + AIR) if has_air_below_zero else floor, plane)


def choose_window(levels: Sequence[Levels]) -> Window:
    """One for all these slices."""
    peak = max(each.peak for each in levels)
    floor, border = (
        float(np.median(values)) for values in zip(*((e.dark, e.border) for e in levels), strict=True)
    )
    has_air_around = border - floor < NEAR_FLOOR * (peak - floor)
    is_lowered = floor < -OFFSET * peak or peak <= 0 or abs(floor - AIR) <= AIR_SPREAD
    if is_lowered or floor > (OFFSET if has_air_around else SURE_OFFSET) * peak:
        return Window(floor, peak)
    return Window(0.0, 1.0 if READY_PEAKS[0] <= peak <= READY_PEAKS[1] else peak)


def _sketch(plane: Plane) -> Plane:
    """Averaged down to SKETCH², which takes out the noise."""
    for _ in range(2):
        means = ndimage.uniform_filter1d(plane, max(1, len(plane) // SKETCH), axis=0, mode="nearest")
        plane = means[np.linspace(0, len(plane) - 1, SKETCH).round().astype(int)].T
    return plane


def _signs_of_sinogram(views: Plane) -> tuple[bool, bool]:
    """Every view holds the object's whole mass, between two stretches of air. No slice's rows do that."""
    views = views - np.median(views[:, [0, -1]])
    views *= np.sign(views.sum())  # raw counts are bright in air
    masses, ends = views.sum(1), np.abs(views[:, [0, -1]]).mean()
    if not (masses.std() < FAN_SPREAD * masses.mean() and ends < NEAR_FLOOR * views.mean(0).max()):
        return False, False
    changes = views - views.mean(0)
    gap = min(np.square(views[-1] - first).mean() for first in (views[0], views[0, ::-1]))
    closes = bool(gap < 0.5 * np.square(changes).mean())  # for two rows taken by chance, the factor is 2
    return closes or bool(masses.std() < VIEW_SPREAD * masses.mean()), closes
