"""How strong a detector's pattern is at each frequency of a patch, without taking the object for it.

The hard object is a stack of concentric layers near the axis, such as a battery. It fills the mean over the
views with fine stripes that run down all the rows.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.scans.corrections.rings.mirror import mirrored
from n2i.scans.corrections.rings.pattern import WIDTH, some_patches
from n2i.scans.frames import Array

MEDIAN_SQUARE = 0.455  # of a standard normal variable
CHANCE = 7.0  # three standard errors of the logarithm of a median square, from one sample
ROW_BANDS = (slice(4, None), slice(1, 4), slice(0, 1))  # the vertical frequencies that share one variance
# Of what all rows share, in variance.
PLAIN = 6.0  # its least ratio to the higher moments
ONLY_IN_THE_OBJECT = 30.0  # its ratio to the detector's ends
END = 0.03  # of the detector's width
MIRRORS = 0.6  # a correlation
OFF_AXIS = np.arange(-2, 2.1, 0.25)  # columns, by which the layers' middle may miss the axis


def pattern_spectrum(image: Array, references: Array, layered: bool) -> Array:
    """The variance [down, across] by which an image's typical patch exceeds those of the references.

    If the object is `layered`, what all the image's rows share is its own.
    """
    # The object's slope leaks into the odd frequencies.
    squares = np.square(some_patches(np.concatenate([image[None], references]))[:, :, 2::2])
    spectrum = np.zeros((squares.shape[1], WIDTH), np.float32)
    variances = np.zeros(3)
    for band in ROW_BANDS:
        if band.start >= len(spectrum):
            continue
        if band.start > 0:
            variances = _excess(squares[:, band], least_ratio=1.0)
        elif not layered and not _only_in_the_object(squares[0, 0]):
            variances = np.maximum(variances, _excess(squares[:, band], PLAIN))
        spectrum[band] = np.repeat(variances, [4, 2, 2])
    spectrum[0, 0] = 0
    return spectrum


def is_layered(image: Array, axes: NDArray[np.float64]) -> bool:
    """Whether the fine detail that an image's rows share mirrors itself about the axis, or nearly so."""
    columns, axis = np.arange(image.shape[1]), float(axes.mean())
    upright = [np.interp(columns + at - axis, columns, row) for row, at in zip(image, axes, strict=True)]
    profile = np.mean(upright, axis=0)
    detail = profile - ndimage.gaussian_filter1d(profile, 1.0, mode="nearest")
    limit = np.quantile(np.abs(detail), 0.75)  # so that a cylinder's two edges count like any other columns
    detail = detail.clip(-limit, limit)
    for shift in OFF_AXIS:
        opposite = mirrored(detail, axis + shift, order=3)
        both = opposite != 0
        least = max(MIRRORS, 4 / math.sqrt(both.sum() / 2 + 16))
        if detail @ opposite > least * np.linalg.norm(detail[both]) * np.linalg.norm(opposite):
            return True
    return False


def _excess(squares: Array, least_ratio: float) -> NDArray[np.float64]:
    """The coarse, middle and fine variance, from squares [image, down, those three, top, first column].

    The object is stronger in the coarser ones. Each takes the next finer variance unless it is far larger.
    """
    own = np.median(squares[0], axis=(0, 2, 3)) / MEDIAN_SQUARE
    usual = np.median(squares[1:], axis=(0, 1, 3, 4)) / MEDIAN_SQUARE
    samples = squares[0, :, 0].size / WIDTH
    significant = own > usual * max(least_ratio, math.exp(CHANCE / math.sqrt(samples)))
    coarse, middle, fine = np.where(significant, own - usual, 0)
    middle = middle if middle > 2 * max(usual[1], fine) else fine
    coarse = min(coarse, 4 * middle) if coarse > 2 * max(4 * usual[0], middle) else middle
    return np.array([coarse, middle, fine])


def _only_in_the_object(squares: Array) -> bool:
    """Whether the detector's ends lack what squares [coarse to fine, top, first column] have elsewhere."""
    fine, count = squares[1:], math.ceil(END * squares.shape[-1])
    ends = np.concatenate([fine[..., :count], fine[..., -count:]], axis=-1)
    return bool(np.median(fine, axis=(1, 2)).max() / MEDIAN_SQUARE > ONLY_IN_THE_OBJECT * ends.mean())
