"""The faint error of every detector pixel's gain, told from the object by a Wiener filter.

The mean over the views is an image of the detector: the pattern, plus the object averaged over its turn. The
higher moments over the views hold no pattern, and as much of the object as the mean does. So they tell, for
each small patch and each frequency in it, how much of the mean is the object's.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from n2i.scans.frames import Array

HEIGHT, WIDTH = 12, 8  # of a patch
MARGIN = HEIGHT - 1
CENTRED = 4.0  # standard deviations. A larger coefficient is a thing on the axis, which only the mean holds.
LEVEL = 8.0  # columns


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


def some_patches(images: Array) -> Array:
    """The transforms [image, down, across, top, first column] of patches, half a height apart."""
    height = min(HEIGHT, images.shape[1])
    strips, tops = _strips(images), range(0, images.shape[1] - height + 1, max(1, height // 2))
    patches = [np.tensordot(_cosines(height), strips[top : top + height], 1) for top in tops]
    return np.stack(patches).transpose(2, 1, 3, 0, 4)


def _strips(images: Array) -> Array:
    """The cosine transform of every WIDTH columns: [row, image, frequency, first column]."""
    windows = sliding_window_view(images.transpose(1, 0, 2), WIDTH, axis=-1)
    return np.asarray(_cosines(WIDTH) @ np.ascontiguousarray(windows.swapaxes(-1, -2)))


def _cosines(size: int) -> Array:
    return np.asarray(fft.dct(np.eye(size), axis=0, norm="ortho"), np.float32)
