"""Stripes: errors that a detector pixel makes in every view. They reconstruct as rings, in every split alike.

Each pixel loses one offset, or one slow curve in time. Filters that smooth a sorted sinogram would move
values, and so noise, between views, which would let training cheat.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import ndimage

from n2i.scans.corrections.rings import bands, pattern
from n2i.scans.corrections.rings.mirror import middle_of_layers, mirrored
from n2i.scans.corrections.rings.spectrum import pattern_spectrum
from n2i.scans.frames import Array, binned

BUSY = (5, 1, 13)  # rows, arcs and columns, over which the object's detail is averaged
MARGIN = bands.MARGIN + BUSY[0] // 2 + pattern.MARGIN
LEVEL, DETAIL = 8.0, 2.0  # Gaussians' σ in columns: the pattern is finer than one, and edges than the other
BROAD = 5  # columns are binned by this, to find broad rings
ARCS = 24  # the views are averaged over these first
DEGREES = 3  # of the polynomial in time that an offset may be: constant, linear, quadratic
REFERENCES = 6  # the next degrees, which hold only the object and noise
FEWEST_VIEWS, FEWEST_COLUMNS = 12, 36
# Parts of the signal's range. The clean HTC 2022 discs stay below them.
WORTH_REMOVING_RMS = 0.0012
WORTH_REMOVING_PEAK = 0.018
FAINTEST_BAND = 0.004
FAINTEST_DRIFT = 0.001
DRIFTS = 3.0  # times the variance that the object and the noise leave in a moment


@dataclass(frozen=True, eq=False)
class Stripes:
    """What a scan's stripes are like, and their removal.

    Attributes:
        order: The views, by angle.
        scale: The range of the line integrals.
        spectra: Of the pattern that all pixels have, for each degree in time.
        broad: Of its steady part that is too smooth for those, in binned columns.
        off_axis: How far the middle of the object's concentric layers is from the axis, in columns.
    """

    order: NDArray[np.intp]
    scale: float
    spectra: list[pattern.Spectrum]
    broad: pattern.Spectrum | None = None
    off_axis: float = 0.0
    peak: float = 0.0  # of the bands in the rows that were measured

    @classmethod
    def measure(cls, y: Array, axes: NDArray[np.float64], order: NDArray[np.intp], scale: float) -> Stripes:
        """From neighbouring rows y [row, view, column], whose axis is in the columns `axes`."""
        arcs = arc_means(y, order)
        errors = bands.band_errors(arcs, axes, FAINTEST_BAND * scale)
        detail = _finer_than(LEVEL, arcs - errors)
        moments = _moments(detail)
        layers = middle_of_layers(moments[0], axes)

        mirrors = _mirrors(moments, axes + (layers or 0))

        def spectrum(degree: int, first: int, weight: float = 1.0) -> pattern.Spectrum:
            """Against the moments from the `first` on, whose variance counts `weight` times."""
            chosen = [degree, *range(first, first + REFERENCES)]
            gains = np.sqrt([1] + [weight] * REFERENCES, dtype=np.float32)[:, None, None]
            return pattern_spectrum(gains * moments[chosen], gains * mirrors[chosen], layers is not None)

        def drift(degree: int) -> pattern.Spectrum:
            plain = spectrum(degree, DEGREES, DRIFTS)
            if plain.pattern[:, pattern.WIDTH // 2 :].mean() > (FAINTEST_DRIFT * scale) ** 2:
                return spectrum(degree, DEGREES)
            return plain._replace(pattern=0 * plain.pattern)

        drifts, broad = [drift(degree) for degree in range(1, DEGREES)], None
        spectra = [spectrum(0, DEGREES if any(one.variance for one in drifts) else 1), *drifts]
        if arcs.shape[2] >= BROAD * bands.FEWEST_BINS and spectra[0].variance:
            coarse, middles = _broad(arcs - errors - detail, axes)
            broad = pattern_spectrum(coarse, _mirrors(coarse, middles), layers is not None)
        return cls(order, scale, spectra, broad, layers or 0.0, float(np.abs(errors).max()))

    @property
    def rms(self) -> float:
        return math.sqrt(sum(spectrum.variance for spectrum in self.spectra))

    @property
    def drift(self) -> bool:
        return any(spectrum.variance for spectrum in self.spectra[1:])

    def highest_band(self, y: Array, axes: NDArray[np.float64]) -> float:
        """In other rows, which need not be neighbours."""
        arcs, faintest = arc_means(y, self.order), FAINTEST_BAND * self.scale
        each = (bands.band_errors(arcs[row, None], axes[row, None], faintest) for row in range(len(y)))
        return max(float(np.abs(errors).max()) for errors in each)

    def offsets(self, arcs: Array, axes: NDArray[np.float64]) -> Array:
        """Each pixel's polynomial [row, degree, column], from its `arc_means`. Needs MARGIN rows."""
        errors = bands.band_errors(arcs, axes, FAINTEST_BAND * self.scale)
        detail, offsets = _finer_than(LEVEL, arcs - errors), _moments(errors)[:DEGREES]
        mean, references = _mean_and_references(detail, self.drift)
        images = [mean, *_moments(detail)[1:DEGREES]]
        for offset, image, spectrum in zip(offsets, images, self.spectra, strict=True):
            if spectrum.variance:
                mirror = _mirrors(image, axes + self.off_axis)
                offset += pattern.pattern_in(image, mirror, references, spectrum)
        if self.broad and self.broad.variance:
            moments, middles = _broad(arcs - errors - detail, axes)
            broad = pattern.pattern_in(moments[0], _mirrors(moments[0], middles), moments[1:], self.broad)
            places = (np.arange(arcs.shape[2]) + 0.5) / BROAD - 0.5
            offsets[0] += [ndimage.map_coordinates(row, [places], mode="nearest") for row in broad]
        return offsets.transpose(1, 0, 2)

    def remove(self, y: Array, axes: NDArray[np.float64]) -> Array:
        """Overwrites y [row, view, column] with what it is without its stripes. Needs MARGIN rows."""
        curves = _polynomials(len(self.order), DEGREES)[np.argsort(self.order)]
        for sinogram, offsets in zip(y, self.offsets(arc_means(y, self.order), axes), strict=True):
            sinogram -= curves @ offsets
        return y


def arc_means(y: Array, order: NDArray[np.intp]) -> Array:
    """[row, arc, column]: all that the search for stripes needs of y [row, view, column]."""
    arcs = np.array_split(order, min(ARCS, len(order)))
    shares = np.zeros((len(arcs), len(order)), np.float32)
    for share, views in zip(shares, arcs, strict=True):
        share[views] = 1 / len(views)
    return np.asarray(shares @ y, np.float32)


def _mean_and_references(arcs: Array, drifts: bool) -> tuple[Array, Array]:
    """The mean over the arcs, and higher moments without the pattern.

    A steady pattern shows best where the object has little detail, as in air, so such arcs count more.
    """
    if drifts:
        moments = _moments(arcs)
        return moments[0], moments[DEGREES:]
    detail = _finer_than(DETAIL, arcs)
    busy = ndimage.uniform_filter(np.square(detail - np.median(detail, axis=1, keepdims=True)), BUSY).clip(0)
    weights = 1 / (busy + np.median(busy, axis=1, keepdims=True) / 2 + np.float32(1e-14))
    weights /= weights.mean(axis=1, keepdims=True)
    mean = (weights * arcs).mean(axis=1)
    return mean, _moments(weights * (arcs - mean[:, None]))[1 : 1 + REFERENCES]


def _broad(smooth: Array, axes: NDArray[np.float64]) -> tuple[Array, NDArray[np.float64]]:
    """The moments of the next coarser detail, and its axes."""
    return _moments(_finer_than(LEVEL, binned(smooth, BROAD)))[: 1 + REFERENCES], (axes + 0.5) / BROAD - 0.5


def _finer_than(width: float, arcs: Array) -> Array:
    """Without a Gaussian mean along the rows. A slope goes on past the detector's ends."""
    reach = round(4 * width)
    padded = np.pad(arcs, [(0, 0), (0, 0), (reach, reach)], "reflect", reflect_type="odd")
    return np.asarray(arcs - ndimage.gaussian_filter1d(padded, width)[..., reach:-reach])


def _mirrors(images: Array, axes: NDArray[np.float64]) -> Array:
    """Of images [..., row, column], each row about its own axis."""
    lines = zip(images.reshape(-1, images.shape[-1]), itertools.cycle(axes))
    return np.reshape([mirrored(line, axis, order=3) for line, axis in lines], images.shape)


def _moments(arcs: Array) -> Array:
    """[degree, row, column]: the polynomials in time that fit [row, arc, column]."""
    fit = np.linalg.pinv(_polynomials(arcs.shape[1], DEGREES + REFERENCES))
    return np.asarray(fit @ arcs).transpose(1, 0, 2)


def _polynomials(times: int, degrees: int) -> Array:
    """Legendre's [time, degree], each with a mean square of one."""
    values = legendre.legvander((2 * np.arange(times) + 1) / times - 1, degrees - 1)
    return np.asarray(values * np.sqrt(2 * np.arange(degrees) + 1), np.float32)
