"""Shifts along the axis. The sum of a detector row is the mass of its slice, which no turn changes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.realigned import at_columns
from n2i.scans.frames import Floats

FEWEST_ROWS = 16
BLUR = 1.3  # rows
SEARCHES, STEPS = 3, 4
CONE_HARMONICS = 2  # in a cone, what is off the axis rises and falls once or twice in a turn


class Matched(NamedTuple):
    shifts: Floats
    explained: float  # the share of the profiles' differences that these remove
    left: float  # the mean square of the rest


def match_profiles(profiles: Floats, geometry: Geometry) -> Matched:
    """The displacement of each profile [view, row] from their mean."""
    views, rows = profiles.shape
    if rows < 2:
        return Matched(np.zeros(views), 0.0, 0.0)
    slopes = ndimage.gaussian_filter1d(profiles.astype(np.float64), BLUR, order=1, mode="nearest")
    harmonics = np.outer(geometry.angles, np.arange(1 + CONE_HARMONICS * bool(geometry.divergence)))
    smooth = np.hstack([np.cos(harmonics), np.sin(harmonics)])
    solver = np.linalg.pinv(smooth, 1e-6)

    def unnatural(values: Floats) -> Floats:
        return np.asarray(values - smooth @ (solver @ values))

    def compared(shifts: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, each profile's difference from it, and the change by a shift. Brightness may vary."""
        places = np.arange(rows) + shifts[:, None]
        inside = (places >= 1) & (places <= rows - 2)
        moved = at_columns(slopes[None], places)[0] * inside
        mean = moved.sum(axis=0) / np.maximum(inside.sum(axis=0), 1)
        own = mean * inside
        rest = (each - own * _share(each, own)[:, None] for each in (moved, -np.gradient(mean) * inside))
        return mean, *rest  # type: ignore[return-value]

    shifts = np.zeros(views)
    mean, before, _ = compared(shifts)
    if rows < FEWEST_ROWS or views < 2 * smooth.shape[1] or not mean.any():
        return Matched(shifts, 0.0, float(np.mean(before**2)))
    for _ in range(SEARCHES):
        shifts = _best_lags(slopes, compared(shifts)[0])
    for _ in range(STEPS):
        shifts -= np.median(shifts)
        _, difference, change = compared(shifts)
        shifts = (shifts + _share(difference, change).clip(-1, 1)).clip(-rows / 3, rows / 3)
    # A steady drift has those harmonics too, and shows by the rest of it.
    ramp = np.linspace(-1, 1, views)
    rest, shifts = unnatural(ramp), unnatural(shifts)
    if rest @ rest > 0.05 * ramp @ ramp:
        shifts += (ramp - rest) * (rest @ shifts) / (rest @ rest)
    mean, after, _ = compared(shifts)
    left, explained = float(np.mean(after**2)), 0.0
    if np.mean(mean**2) > left:  # or else only the noise was matched
        pairs = (unnatural(after), unnatural(before)), (np.diff(after, axis=0), np.diff(before, axis=0))
        least = 1e-8 * views * np.sum(mean**2)
        explained = max(1 - (np.sum(new**2) + least) / (np.sum(old**2) + least) for new, old in pairs)
    return Matched(shifts, explained, min(left, float(np.mean(before**2))))


def _share(values: Floats, pattern: Floats) -> Floats:
    """How much of its pattern each view's values hold."""
    squares = np.sum(pattern**2, axis=1)
    return np.asarray(np.sum(values * pattern, axis=1) / (squares + 1e-6 * squares.max() + 1e-30))


def _best_lags(slopes: Floats, mean: Floats) -> Floats:
    rows = len(mean)
    lags = np.arange(-math.ceil(rows / 4), math.ceil(rows / 4) + 1)
    overlaps = fft.irfft(fft.rfft(slopes, 2 * rows) * fft.rfft(mean, 2 * rows).conj(), 2 * rows)[:, lags]
    return np.asarray(lags[overlaps.argmax(axis=1)], np.float64)
