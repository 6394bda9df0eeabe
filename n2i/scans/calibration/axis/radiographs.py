"""Averages of whole views that show the object from opposite sides. They serve only to measure.

A fan's ray at view β and fan angle γ is the parallel ray of direction β - γ. So each column is averaged over
its own views, and the images of opposite directions are mirror images about the axis in every beam.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.center import SEAM_GAP
from n2i.scans.calibration.axis.opposites import in_order
from n2i.scans.calibration.sampling import Sample
from n2i.scans.frames import Floats, binned

MAX_SIDE = 512  # larger views are binned
ARCS = 8  # of a full turn
VIEWS = (96, 360)  # about the fewest and the most that are read of a turn, where it has that many
VALUES = 2**27  # read in all, if that leaves enough views
SEAM_MOTION = 3.0  # pixels that the object's rim may move within what is averaged or bridged at a seam


class Radiographs(NamedTuple):
    """Images [direction, row, column], NaN where no view serves. The second half is opposite the first."""

    images: Floats
    binning: tuple[int, int]


def around(sample: Sample, geometry: Geometry) -> Radiographs | None:
    """The means over overlapping arcs of a full turn, or None for a shorter scan."""
    angles, views = _thinned(sample, geometry, 1)
    gaps = np.diff(angles, append=angles[0] + math.tau)
    if len(angles) < 2 * ARCS or gaps[-1] > max(SEAM_GAP, 2.5 * np.median(gaps)):
        return None
    binning = _binning(sample, MAX_SIDE)
    directions = angles[:, None] - binned(geometry.fan_angles, binning[1])
    apart = (directions - np.arange(ARCS)[:, None, None] * math.tau / ARCS + math.pi) % math.tau - math.pi
    weights = _triangle(apart, math.tau / ARCS) * (gaps + np.roll(gaps, 1))[:, None]
    return Radiographs(_means(sample, views, weights, binning), binning)


def seam(sample: Sample, geometry: Geometry) -> Radiographs | None:
    """The two ends of a half turn, each continued until they are opposite. None if they are far from that."""
    angles, views = _thinned(sample, geometry, 4)  # most are not read
    lack, step = math.pi - (angles[-1] - angles[0]), float(np.median(np.diff(angles)))
    if lack > SEAM_GAP + step:
        return None
    binning = _binning(sample, min(MAX_SIDE, max(64, 2 * SEAM_MOTION / max(lack, 1e-9))))
    fan, weights = binned(geometry.fan_angles, binning[1]), []
    for end, inwards in (angles[0], 1), (angles[-1], -1):
        depth = inwards * fan - lack / 2  # from the end to each column's view
        apart = angles[:, None] - end - inwards * depth
        width = np.maximum(2 * SEAM_MOTION / len(fan), 1.5 * step) + np.maximum(-depth, 0)
        weights.append(_linear_fit(apart, _triangle(apart, width)) * (-depth < (max(lack, 0) + step) / 2))
    return Radiographs(_means(sample, views, np.stack(weights), binning), binning)


def _linear_fit(apart: Floats, weights: Floats) -> Floats:
    """The weights [view, column] that give a weighted straight line's value where `apart` is zero."""
    first, second = (np.sum(weights * apart**power, axis=0) for power in (1, 2))
    return np.asarray(weights * (second - first * apart) / np.maximum(second, 1e-30), np.float32)


def _thinned(sample: Sample, geometry: Geometry, more: int) -> tuple[Floats, NDArray[np.intp]]:
    """Rising angles, and their views: all, or `more` times as many as are worth reading, evenly spaced."""
    angles, views = in_order(geometry.angles)
    rows, _, columns = sample.stored.shape
    stride = max(1, round(len(views) / (more * np.clip(VALUES // (rows * columns), *VIEWS))))
    chosen = np.union1d(np.arange(0, len(views), stride), len(views) - 1)
    return angles[chosen], views[chosen]


def _binning(sample: Sample, side: float) -> tuple[int, int]:
    rows, _, columns = sample.stored.shape
    return math.ceil(rows / max(side, MAX_SIDE / 4)), math.ceil(columns / side)


def _triangle(distance: Floats, width: Floats | float) -> Floats:
    return np.asarray(np.maximum(1 - np.abs(distance) / width - 1e-9, 0), np.float32)


def _means(sample: Sample, views: NDArray[np.intp], weights: Floats, binning: tuple[int, int]) -> Floats:
    """For each set of `weights` [set, view, column], the weighted mean of the views."""
    sums = np.zeros((len(weights), sample.stored.shape[0] // binning[0], weights.shape[2]), np.float32)
    used = np.flatnonzero(weights.any(axis=(0, 2)))
    used = used[np.argsort(views[used])]
    for index, image in zip(used, sample.radiographs(views[used]), strict=True):
        small = binned(binned(image, binning[0], axis=0), binning[1])
        for which in np.flatnonzero(weights[:, index].any(axis=1)):
            sums[which] += small * weights[which, index]
    totals = weights.sum(axis=1, keepdims=True)
    return np.asarray(sums / np.where(totals > 1e-6, totals, np.nan))
