"""Stripes: errors that a column makes in every view. They reconstruct as rings, in every split alike."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from n2i.scans.calibration.margins import MAD_TO_SIGMA, noise_level, value_range
from n2i.scans.frames import Array
from n2i.scans.raw import Step

WINDOW = 9  # columns of the median filter, which sees stripes of up to half this width
ARCS = 24  # views are averaged over these first: in noise, a median filter is biased at every bend
SIGNIFICANT = 5  # standard errors of a mean, which are four of a median
# Parts of the signal's range. The clean HTC 2022 discs measure about a fifth of these, or less.
WORTH_REMOVING_RMS = 0.003
WORTH_REMOVING_PEAK = 0.018


@dataclass(frozen=True)
class Stripes:
    """The stage that removes them, about the axis at column `center`."""

    center: float
    margin = 0

    def __call__(self, block: Array, rows: range) -> Array:
        return np.stack([remove_stripes(sinogram, self.center) for sinogram in block])


def find_stripes(sample: Array, center: float, given: bool | None, steps: list[Step]) -> bool:
    """Whether stripes stand out from the noise and from the filter's own error, in [row, view, column]."""
    removal = "Each column's offset is measured by algotom's sorting filter, and subtracted from all views."
    if given is not None:
        steps.append(Step("Stripes", removal if given else "Left as they are.", "given"))
        return bool(given)
    if sample.shape[-1] < 4 * WINDOW:
        steps.append(Step("Stripes", "The detector is too narrow to tell them from the object.", "guessed"))
        return False
    low, high = value_range(sample)
    strength = np.max([_strength(sinogram, center) for sinogram in sample], axis=0)
    rms, peak = strength / max(high - low, 1e-12)
    remove = bool(rms > WORTH_REMOVING_RMS or peak > WORTH_REMOVING_PEAK)
    finding = f"{rms:.1%} of the signal on average, {peak:.1%} at most. " if peak else ""
    finding += removal if remove else "Too faint for a filter to help." if peak else "None above the noise."
    steps.append(Step("Stripes", finding, "guessed"))
    return remove


def remove_stripes(sinogram: Array, center: float) -> Array:
    """Subtract one offset per column, found by the sorting filter of Vo et al., Opt. Express 26 (2018).

    The filter's own output moves values, and so noise, between views, which would let training cheat.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from algotom.prep.removal import remove_stripe_based_sorting

    views = _arc_means(sinogram)
    padded = np.pad(views, ((0, 0), (WINDOW, WINDOW)), "edge")  # mirrored, a slope would end in a peak
    filtered = remove_stripe_based_sorting(padded, WINDOW)[:, WINDOW:-WINDOW]
    return np.asarray(sinogram - _offsets(sinogram, views - filtered, center), np.float32)


def _strength(sinogram: Array, center: float) -> tuple[float, float]:
    """The root mean square and the largest of the offsets."""
    views = _arc_means(sinogram)
    offsets = _offsets(sinogram, views - ndimage.median_filter(views, (1, WINDOW), mode="nearest"), center)
    return float(np.sqrt(np.mean(offsets**2))), float(np.abs(offsets).max())


def _offsets(sinogram: Array, residual: Array, center: float) -> Array:
    """The part of each column's residual that is neither noise nor object."""
    offsets = np.median(residual, axis=0)
    scatter = MAD_TO_SIGMA * np.median(np.abs(residual - offsets), axis=0) / math.sqrt(len(residual))
    error = np.maximum(scatter, noise_level(sinogram.T) / math.sqrt(len(sinogram)))
    noise = np.abs(offsets) < SIGNIFICANT * error
    # A tube or a wire on the axis is also the same in every view, but it is so on both sides of the axis.
    columns = np.arange(len(offsets))
    above, below = (
        np.interp(2 * center - columns, columns, extreme(offsets, 3), left=0, right=0)
        for extreme in (ndimage.maximum_filter1d, ndimage.minimum_filter1d)
    )
    paired = np.where(offsets > 0, above, -below) > np.abs(offsets) / 3
    outstanding = np.abs(offsets) > 5 * np.median(np.abs(offsets))  # among many, some pair up by chance
    return np.asarray(np.where(noise | (paired & outstanding), 0, offsets), np.float32)


def _arc_means(sinogram: Array) -> Array:
    return np.stack([arc.mean(axis=0) for arc in np.array_split(sinogram, min(ARCS, len(sinogram)))])
