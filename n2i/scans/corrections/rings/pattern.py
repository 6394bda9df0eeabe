"""The faint error of every detector pixel's gain, told from the object by a Wiener filter.

The mean over the views is an image of the detector: the pattern, plus the object averaged over its turn. The
higher moments over the views hold no pattern, and about as much of the object as the mean does. So they tell,
for each small patch and each frequency in it, how much of the mean is the object's. What is round and centred
is in the mean alone, but shows on both sides of the axis: it is in the even part, and leaves the odd one.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage

from n2i.scans.frames import Array

HEIGHT, WIDTH, STRIDE = 12, 16, 4  # of a patch, and from one to the next in a row
MARGIN = HEIGHT - 1
# Times the expected variance, from which a coefficient is the object's: by itself, with its mirror image, and
# if a patch's rows share it too, as they do a cylinder's rim.
ALONE, MIRRORED, SHARED = 16.0, 3.0, 1.7


class Spectrum(NamedTuple):
    """Of a patch's cosine transform, [down, across]."""

    pattern: Array  # its variance
    excess: Array  # the object's variance in the mean, over that in the higher moments

    @property
    def variance(self) -> float:
        """Of a pixel."""
        return float(self.pattern.mean())


def pattern_in(image: Array, mirror: Array, references: Array, spectrum: Spectrum) -> Array:
    """The pattern in an image [row, column], given object-only `references` [moment, row, column].

    Needs MARGIN rows.
    """
    variance, excess = (each[:, None] for each in spectrum)
    down, strips = _cosines(len(variance)), _strips(np.concatenate([[image, mirror], references]))
    total, weights = np.zeros_like(strips[:, 0]), np.zeros_like(strips[:, 0, :, :1])
    least = np.full((len(down), 1, 1), MIRRORED, np.float32)
    least[0] = SHARED if len(down) > 1 else MIRRORED
    for top in range(len(image) - len(down) + 1):
        rows = slice(top, top + len(down))
        patches = np.tensordot(down, strips[rows], 1)  # [down, image, patch, across]
        own, power = patches[:, 0], excess * np.square(patches[:, 2:]).mean(axis=1) @ _smoothing(3)
        even, odd = (own + patches[:, 1]) / 2, (own - patches[:, 1]) / 2
        expected = power + variance + np.float32(1e-20)
        round_ = 2 * even**2 / expected * (variance > 0) @ _smoothing(9)
        of_even = np.where(round_ > least, round_ * expected, power)
        share, odd_share = _share(own**2, of_even, variance), _share(2 * odd**2, power, variance)
        left = ((1 - share) * variance).sum(axis=(0, 2)) / variance.sum()
        weight = (left[:, None] + 1e-3) ** -2  # a patch with less of the object is trusted more
        total[rows] += np.tensordot(down.T, (share * even + odd_share * odd) * weight, 1)
        weights[rows] += weight
    pixels, taper = total @ _cosines(WIDTH), np.hanning(WIDTH + 2)[1:-1]
    pattern, cover, starts = np.zeros_like(image), np.zeros_like(image), _starts(image.shape[1])
    for k in range(WIDTH):
        pattern[:, starts + k] += taper[k] * pixels[..., k]
        cover[:, starts + k] += taper[k] * weights[..., 0]
    return pattern / cover


def _share(squares: Array, power: Array, variance: Array) -> Array:
    """The pattern's, of coefficients in which the object is expected to have this `power`."""
    power = np.where(squares > ALONE * (power + variance), squares, power)
    return np.asarray(variance / (variance + power + np.float32(1e-20)))


def some_patches(images: Array) -> Array:
    """The transforms [image, patch, down, across] of patches, half a height apart."""
    height = min(HEIGHT, images.shape[1])
    strips, tops = _strips(images), range(0, images.shape[1] - height + 1, max(1, height // 2))
    patches = [np.tensordot(_cosines(height), strips[top : top + height], 1) for top in tops]
    return np.concatenate(patches, axis=2).transpose(1, 2, 0, 3)


def _strips(images: Array) -> Array:
    """The cosine transform along each patch's rows: [row, image, patch, frequency]."""
    windows = sliding_window_view(images.transpose(1, 0, 2), WIDTH, axis=-1)
    return np.asarray(windows[:, :, _starts(images.shape[2])] @ _cosines(WIDTH).T)


def _starts(columns: int) -> NDArray[np.intp]:
    return np.append(np.arange(0, columns - WIDTH, STRIDE), columns - WIDTH)


@cache
def _cosines(size: int) -> Array:
    return np.asarray(fft.dct(np.eye(size), axis=0, norm="ortho"), np.float32)


@cache
def _smoothing(size: int) -> Array:
    """The matrix that averages so many neighbouring frequencies."""
    return np.asarray(ndimage.uniform_filter1d(np.eye(WIDTH, dtype=np.float32), size, mode="nearest"))
