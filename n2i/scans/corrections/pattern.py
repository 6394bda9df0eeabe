"""The faint error of every detector pixel's gain, told from the object by a Wiener filter.

The mean over the views is an image of the detector: the pattern, plus the object averaged over its turn. The
higher moments over the views hold no pattern, and as much of the object as the mean does. So they tell, for
each small patch and each frequency in it, how much of the mean is the object's.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage

from n2i.scans.corrections.mirror import mirrored
from n2i.scans.frames import Array

HEIGHT, WIDTH = 12, 8  # of a patch
MARGIN = HEIGHT - 1
CENTRED = 4.0  # standard deviations. A larger coefficient is a thing on the axis, which only the mean holds.
MEDIAN_SQUARE = 0.455  # of a standard normal variable
ROW_BANDS = (slice(0, 1), slice(1, 4), slice(4, None))  # the vertical frequencies that share one variance
LEVEL = 8.0  # columns
MIRRORS = 0.5  # a correlation


def pattern_in(image: Array, references: Array, spectrum: Array) -> Array:
    """The pattern in an image [row, column], given object-only `references` [moment, row, column].

    `spectrum` is the pattern's variance in a patch's cosine transform. Needs MARGIN rows.
    """
    height = len(spectrum)
    down, across = _cosines(height), _cosines(WIDTH)
    strips = _strips(np.concatenate([image[None], references]))
    total, weights = np.zeros_like(strips[:, 0]), np.zeros_like(strips[:, 0, :1])
    for top in range(len(image) - height + 1):
        patches = np.tensordot(down, strips[top : top + height], 1)  # [down, moment, across, column]
        own, power = patches[:, 0], np.square(patches[:, 1:]).mean(axis=1)
        variance = spectrum[..., None]
        power = np.where(own**2 > CENTRED**2 * (power + variance), own**2, power)
        share = variance / (variance + power + np.float32(1e-20))
        weight = 1 / (1 - share).sum(axis=(0, 1))  # a patch with less of the object is trusted more
        total[top : top + height] += np.tensordot(down.T, share * own * weight, 1)
        weights[top : top + height] += weight
    pixels, pattern, cover = across.T @ total, np.zeros_like(image), np.zeros_like(image)
    for k in range(WIDTH):
        pattern[:, k : k + pixels.shape[-1]] += pixels[:, k]
        cover[:, k : k + pixels.shape[-1]] += weights[:, 0]
    pattern /= cover
    # Layers across the axis are in the mean alone, too. What is level over many columns makes no ring.
    return np.asarray(pattern - ndimage.gaussian_filter1d(pattern, LEVEL, mode="nearest"))


def pattern_spectrum(image: Array, references: Array, symmetric: bool) -> Array:
    """The variance by which the image's patches exceed the references', in the typical patch.

    If the image is `symmetric` about the axis, what all its rows share belongs to the object.
    """
    height = min(HEIGHT, len(image))
    strips, down = _strips(np.concatenate([image[None], references])), _cosines(height)
    tops = range(0, len(image) - height + 1, max(1, height // 2))
    squares = np.square([np.tensordot(down, strips[top : top + height, :, ::2], 1) for top in tops])
    spectrum = np.zeros((height, WIDTH), np.float32)
    for band in ROW_BANDS[:: -1 if symmetric else 1]:
        if symmetric and band.start == 0:
            spectrum[0] = spectrum[-1]
        elif band.start < height:
            spectrum[band] = _across(squares[:, band])
    spectrum[0, 0] = 0
    return spectrum


def is_symmetric(image: Array, axes: NDArray[np.float64]) -> bool:
    """Whether the fine detail of an image mirrors itself about the axis, as that of concentric layers does."""
    detail = image - ndimage.gaussian_filter1d(image, 1.0, mode="nearest")
    opposite = np.stack([mirrored(row, axis, order=3) for row, axis in zip(detail, axes, strict=True)])
    # By signs, so that a cylinder's two edges count no more than any other columns.
    agreement = np.sign(detail.mean(axis=0) * opposite.mean(axis=0))
    return bool(agreement.sum() > MIRRORS * np.count_nonzero(agreement))


def _across(squares: Array) -> Array:
    """A variance for each horizontal frequency, from squares [patch, down, moment, even frequency, column].

    The object's slope leaks into the odd frequencies, and its curvature into the lowest even one. So
    each takes the next finer one's variance, unless its own is plainly larger.
    """
    own = np.median(squares[:, :, 0], axis=(0, 1, 3)) / MEDIAN_SQUARE
    usual = np.median(squares[:, :, 1:], axis=(0, 1, 2, 4)) / MEDIAN_SQUARE
    _, coarse, middle, fine = np.maximum(own - usual, 0)
    middle = middle if middle > 2 * max(usual[2], fine) else fine
    coarse = min(coarse, 4 * middle) if coarse > 2 * max(4 * usual[1], middle) else middle
    return np.array([coarse, coarse, coarse, coarse, middle, middle, fine, fine], np.float32)


def _strips(images: Array) -> Array:
    """The cosine transform of every WIDTH columns: [row, image, frequency, first column]."""
    windows = sliding_window_view(images.transpose(1, 0, 2), WIDTH, axis=-1)
    return np.asarray(_cosines(WIDTH) @ np.ascontiguousarray(windows.swapaxes(-1, -2)))


def _cosines(size: int) -> Array:
    return np.asarray(fft.dct(np.eye(size), axis=0, norm="ortho"), np.float32)
