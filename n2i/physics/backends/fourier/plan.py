"""The sizes and tables of one geometry in Fourier space."""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import i0

from n2i.physics.backends.fourier.gridding import FRACTION_BITS, LINE, TAPS, LineTables
from n2i.physics.backends.numba.joseph import ONE, Array
from n2i.physics.geometry import Geometry

OVERSAMPLING = 1.25  # of the image's spectrum
# Kaiser and Bessel's window, by Beatty, Nishimura and Pauly (IEEE Trans. Med. Imaging 24, 799, 2005).
SHAPE = math.pi * math.sqrt((TAPS * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)
FADE = (0.65, 0.85)  # cycles per sample, between which linear interpolation's response is faded out
RESPONSE_ENTRIES = 4096
TAIL = 8  # samples that the faded interpolation reaches


class FourierPlan(NamedTuple):
    tables: LineTables
    side: int  # of the image's spectrum
    correction: Array  # for each row or column of the image: it undoes the window


def sizes(geometry: Geometry) -> tuple[int, int]:
    """The side of the image's spectrum, and a period of the views whose repeats all miss the image."""
    ratio = geometry.pixel_size / geometry.axis_spacing
    farthest = max(geometry.axis_column, geometry.detectors - 1 - geometry.axis_column)
    period = farthest + ratio * geometry.image_size / math.sqrt(2) + TAIL * max(1, ratio)
    return _fast(max(OVERSAMPLING * geometry.image_size, 4 * TAPS)), _fast(max(period, geometry.detectors))


@lru_cache(maxsize=64)
def plan(geometry: Geometry, joseph: bool, dtype: Any) -> FourierPlan:
    """For linear interpolation between the columns or, with `joseph`, between the pixels along a ray."""
    (side, period), size = sizes(geometry), geometry.image_size
    ratio, order = geometry.pixel_size / geometry.axis_spacing, np.argsort(geometry.angles % math.pi)
    cos, sin = np.cos(geometry.angles[order]), np.sin(geometry.angles[order])
    tent = ratio * np.maximum(abs(cos), abs(sin)) if joseph else 1.0  # its radius, in columns
    lines, cells = np.empty(geometry.views, LINE), ratio * side / period * ONE
    lines["number"], lines["sign"] = order, np.where(cos < 0, -1, 1)
    lines["samples"] = np.ceil(FADE[1] * period / tent)
    lines["down"] = np.maximum(1, np.rint(abs(cos) * cells))
    lines["right"] = np.rint(-sin * lines["sign"] * cells)
    middle = size // 2 - (size - 1) / 2  # of the pixel that the FFT takes as the origin
    lines["turn"] = math.tau / period * (geometry.axis_column + ratio * middle * (cos - sin))
    lines["pace"] = RESPONSE_ENTRIES * tent / (FADE[1] * period)

    root = np.sqrt(SHAPE**2 - (math.pi * TAPS * (np.arange(size) - size // 2) / side) ** 2)
    scale = (geometry.pixel_size * ratio if joseph else 1) / period
    correction = math.sqrt(scale) * i0(SHAPE) * root / (TAPS * np.sinh(root))
    return FourierPlan(
        LineTables(lines, period, _response(), _weights(dtype)), side, correction.astype(dtype)
    )


def _fast(length: float) -> int:
    """A multiple of 16, for which the FFTs are fastest."""
    return 16 * next_fast_len(math.ceil(length / 16), real=True)


@cache
def _response() -> Array:
    frequency = np.linspace(0, FADE[1], RESPONSE_ENTRIES + 1)
    faded = np.clip((frequency - FADE[0]) / (FADE[1] - FADE[0]), 0, 1)
    return (np.sinc(frequency) * np.cos(math.pi / 2 * faded)) ** 2


@cache
def _weights(dtype: Any) -> Array:
    distance = np.arange(TAPS) + 1 - TAPS / 2 - np.arange(2**FRACTION_BITS)[:, None] / 2**FRACTION_BITS
    return (i0(SHAPE * np.sqrt(1 - (2 * distance / TAPS) ** 2)) / i0(SHAPE)).astype(dtype)
