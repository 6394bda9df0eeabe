"""Finding the column that the rotation axis projects on.

It pairs rays that were measured from both ends or, failing those, the two sides of the seam where a half
circle meets its own mirror image. Both work at the detector's full resolution.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.opposites import (
    Views,
    has_opposite_rays,
    in_order,
    lowest,
    matches,
    ordered,
    rebinned,
    search,
)
from n2i.scans.calibration.margins import air_columns
from n2i.scans.frames import Floats

OPPOSITE_ERROR, SEAM_ERROR = 0.1, 0.15  # columns, without noise
BRIDGED = 0.1  # the error, of the detector's width, for each radian that a seam lacks
SEAM_GAP = math.radians(6)  # the most that a half circle may lack, beyond one step
CLOSE_MATCH = 0.05  # a mismatch that no other centre is worth trying against
EDGE_STRIP = 0.25  # of the detector's width


class Axis(NamedTuple):
    center: float
    evidence: str
    error: float  # in columns


def find_axis(sinogram: Floats, geometry: Geometry) -> Axis | None:
    """The axis of line integrals [view, column], or None where they do not settle it."""
    views = ordered(sinogram, geometry.angles, geometry)
    if len(views.angles) < 4:
        return None
    if has_opposite_rays(views):
        return _from_opposite_rays(views)
    lack = math.pi - np.ptp(views.angles) - views.step
    center = _from_seam(views, whole=_is_whole(views)) if lack <= SEAM_GAP else None
    error = SEAM_ERROR + BRIDGED * max(lack + views.step / 8, 0) * views.columns
    evidence = "where the half circle joins its mirror image best"
    return None if center is None else Axis(center, evidence, error)


def is_limited(angles: Floats) -> bool:
    """Whether the arc is too short for any view to meet its mirror image."""
    distinct = in_order(angles)[0]
    return bool(np.ptp(distinct) * (1 + 1 / len(distinct)) < math.pi - SEAM_GAP)


def _from_opposite_rays(views: Views) -> Axis | None:
    center, _, matched = _best_match(views)
    return Axis(center, "where opposite rays agree best", OPPOSITE_ERROR) if matched else None


def _best_match(views: Views) -> tuple[float, float, bool]:
    """The centre, its mismatch, and whether that is a match. In a full turn, the edges are searched too.

    An offset detector measures only a strip twice, which a coarse search of the whole width can miss.
    """

    def within(first: int, count: int) -> tuple[float, float, bool]:
        part = views._replace(values=views.values[:, first : first + count])
        center, mismatch = search(part)
        return first + center, mismatch, matches(part, center)

    whole, strip = within(0, views.columns), round(EDGE_STRIP * views.columns)
    settled = whole[1] < CLOSE_MATCH and strip / 2 < whole[0] < views.columns - strip / 2
    if settled or strip < 12 or math.tau - np.ptp(views.angles) > SEAM_GAP + views.step:
        return whole
    edge = min(within(0, strip), within(views.columns - strip, strip), key=lambda found: found[1])
    same = abs(edge[0] - whole[0]) < 1
    return edge if edge[2] and (not whole[2] or (edge[1] < whole[1] / 2 and not same)) else whole


def _from_seam(views: Views, whole: bool) -> float | None:
    count, center = max(4, round(math.pi / views.step)), (views.columns - 1) / 2
    near, measured = max(2, count // 60), min(count, round(np.ptp(views.angles) * count / math.pi) + 1)
    for _ in range(3 if views.fan_step else 1):
        half = rebinned(views, center, views.angles[0] + np.arange(count) * math.pi / count)
        # Both ends, each continued to the middle of the gap between them.
        ends = [half[:near], half[: max(near, measured)][::-1][:near]]
        fits = [np.polynomial.polynomial.polyfit(np.arange(near), end, 1) for end in ends]
        seam = np.stack([level - (count - measured + 1) / 2 * slope for level, slope in fits])
        center = _emptiest_spectrum(half) if whole else search(_opposite(seam))[0]
    return center if matches(_opposite(np.stack([end.mean(axis=0) for end in ends])), center) else None


def _opposite(pair: Floats) -> Views:
    return Views(pair, np.array([0, math.pi]), 0.0)


def _emptiest_spectrum(half: Floats) -> float:
    """After Vo et al., Opt. Express 22, 19078 (2014), with squares, so that one FFT tries every centre.

    The spectrum of a full circle is empty where the angular frequency is above radius × the spatial one.
    A half circle joined to its mirror image about the wrong column puts energy there.
    """
    count, columns = half.shape
    size, first = 4 * columns, columns // 5
    slopes = ndimage.gaussian_filter1d(half, 1.0, axis=1, order=1, mode="nearest")  # blind to air's level
    spectrum = np.fft.fft(np.fft.rfft(slopes, size), 2 * count, axis=0)
    harmonic, frequency = np.fft.fftfreq(2 * count, 0.5 / count)[:, None], math.tau * np.fft.rfftfreq(size)
    empty = np.abs(harmonic) > frequency * columns / 2 + 1
    overlap = empty * np.cos(math.pi * harmonic) * spectrum * np.roll(spectrum[::-1], 1, axis=0)
    energy = -np.fft.irfft(overlap.sum(axis=0), size)
    return (first + lowest(energy[first : 2 * columns - first])) / 2


def _is_whole(views: Views) -> bool:
    air = air_columns(views.values)
    return 0 in air and views.columns - 1 in air
