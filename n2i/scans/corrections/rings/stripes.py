"""Stripes: errors that a detector pixel makes in every view. They reconstruct as rings, in every split alike.

Each pixel loses one offset, or one slow curve in time. Filters that smooth a sorted sinogram would move
values, and so noise, between views, which would let training cheat.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from n2i.scans.corrections.rings import bands, pattern
from n2i.scans.corrections.rings.spectrum import is_layered, pattern_spectrum
from n2i.scans.frames import Array

MARGIN = bands.MARGIN + pattern.MARGIN
ARCS = 24  # the views are averaged over these first
DEGREES = 3  # of the polynomial in time that an offset may be: constant, linear, quadratic
REFERENCES = 4  # the next degrees, which hold only the object and noise
FEWEST_VIEWS, FEWEST_COLUMNS = 12, 36
# Parts of the signal's range. The clean HTC 2022 discs and TomoPy's tooth stay below them.
WORTH_REMOVING_RMS = 0.004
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
        spectra: Of the pattern that all pixels have, [degree in time, down, across].
    """

    order: NDArray[np.intp]
    scale: float
    spectra: Array
    peak: float = 0.0  # of the bands in the rows that were measured

    @classmethod
    def measure(cls, y: Array, axes: NDArray[np.float64], order: NDArray[np.intp], scale: float) -> Stripes:
        """From neighbouring rows y [row, view, column], whose axis is in the columns `axes`."""
        arcs = arc_means(y, order)
        errors = bands.band_errors(arcs, axes, FAINTEST_BAND * scale)
        moments = _moments(arcs - errors)
        layered = is_layered(moments[0], axes)
        spectra = np.stack(
            [pattern_spectrum(image, moments[DEGREES:], layered) for image in moments[:DEGREES]]
        )
        for drift, image in zip(spectra[1:], moments[1:], strict=False):
            plain = pattern_spectrum(image, math.sqrt(DRIFTS) * moments[DEGREES:], layered)
            drift *= _fine(plain) > (FAINTEST_DRIFT * scale) ** 2
        return cls(order, scale, spectra, float(np.abs(errors).max()))

    @property
    def rms(self) -> float:
        return math.sqrt(sum(map(_fine, self.spectra)))

    @property
    def drift(self) -> bool:
        return bool(self.spectra[1:].any())

    def highest_band(self, y: Array, axes: NDArray[np.float64]) -> float:
        """In other rows, which need not be neighbours."""
        arcs, faintest = arc_means(y, self.order), FAINTEST_BAND * self.scale
        each = (bands.band_errors(arcs[row, None], axes[row, None], faintest) for row in range(len(y)))
        return max(float(np.abs(errors).max()) for errors in each)

    def offsets(self, arcs: Array, axes: NDArray[np.float64]) -> Array:
        """Each pixel's polynomial [row, degree, column], from its `arc_means`. Needs MARGIN rows."""
        errors = bands.band_errors(arcs, axes, FAINTEST_BAND * self.scale)
        moments, offsets = _moments(arcs - errors), _moments(errors)[:DEGREES]
        references = moments[DEGREES:] if self.drift else moments[1 : 1 + REFERENCES]
        for degree, spectrum in enumerate(self.spectra):
            if spectrum.any():
                offsets[degree] += pattern.pattern_in(moments[degree], references, spectrum)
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


def _fine(spectrum: Array) -> float:
    """The variance of a pattern of independent pixels that has as much fine detail."""
    return float(spectrum[:, pattern.WIDTH // 2 :].mean())


def _moments(arcs: Array) -> Array:
    """[degree, row, column]: the polynomials in time that fit [row, arc, column]."""
    fit = np.linalg.pinv(_polynomials(arcs.shape[1], DEGREES + REFERENCES))
    return np.asarray(fit @ arcs).transpose(1, 0, 2)


def _polynomials(times: int, degrees: int) -> Array:
    """Legendre's [time, degree], each with a mean square of one."""
    values = legendre.legvander((2 * np.arange(times) + 1) / times - 1, degrees - 1)
    return np.asarray(values * np.sqrt(2 * np.arange(degrees) + 1), np.float32)
