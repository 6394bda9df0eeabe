"""What two results from independent halves of the views say about each other."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from n2i.evaluation.stored import Array

THRESHOLD = (
    1 / 7
)  # of the halves' correlation; the whole's with the truth is then ½ (Rosenthal and Henderson)
TAPER = 0.1  # of the images' side fades out, so that their border is no detail
RINGS = 32  # up to the Nyquist frequency, at most


class Halves(NamedTuple):
    """Of the results from the even and from the odd views, in a square of one slice.

    Attributes:
        number: Of that slice.
        mean: Of the two.
        disagreement: Half their difference, which is about the error that chance leaves in the whole.
        resolutions: Of "fbp" and "result", in pixels.
    """

    number: int
    mean: Array
    disagreement: Array
    resolutions: dict[str, float | None]


def resolution(first: Array, second: Array) -> float | None:
    """The finest period, in pixels, down to which images [slice, row, column] agree. None if at none.

    It is where their Fourier ring correlation falls below THRESHOLD, and 2 if it never does.
    """
    size = first.shape[-1]
    depth = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * np.minimum(depth / (TAPER * size), 1)) ** 2
    rings = max(1, min(RINGS, size // 4))
    a, b = (
        fft.fft2((x - x.mean((-2, -1), keepdims=True)).astype(np.float64) * taper * taper[:, None])
        for x in (first, second)
    )
    frequency = np.hypot(*np.ix_(fft.fftfreq(size), fft.fftfreq(size)))
    ring = np.minimum(2 * rings * frequency, rings).astype(int).ravel()
    cross, *powers = (
        np.bincount(ring, (x * y.conj()).real.sum(0).ravel(), rings)[:rings]
        for x, y in ((a, b), (a, a), (b, b))
    )
    correlation = np.nan_to_num(cross / np.maximum(np.sqrt(powers[0] * powers[1]), np.finfo(float).tiny))
    # Rings of little power between the lobes of a plain shape's spectrum must not end it early.
    agreeing = np.flatnonzero(np.minimum(correlation, np.r_[1, correlation[:-1]]) >= THRESHOLD)
    if not len(agreeing):
        return None
    if (last := agreeing[-1]) == rings - 1:
        return 2.0
    beyond = (correlation[last] - THRESHOLD) / (correlation[last] - correlation[last + 1])
    return float(2 * rings / (last + 0.5 + beyond))
