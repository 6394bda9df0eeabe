"""Beam hardening: a spectrum's soft rays stop first, so thick parts attenuate less than their length says."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from n2i.errors import InputError
from n2i.physics.geometry import Geometry
from n2i.scans.frames import Array, binned

DEGREE = 3  # of a fitted polynomial, unless only a lower one keeps rising
BEYOND = 1.5  # times the largest line integral seen: how far it must rise, for rows that were not
FIT_COLUMNS = 320  # at most, after binning
BLUR = 1.5  # pixels, against noise
RIM = 5  # pixels on each side of an edge, which the blur reaches
FEWEST_PIXELS = 200  # of material


@dataclass(frozen=True)
class Hardening:
    """The stage that replaces each line integral y by ay + by² + …"""

    coefficients: tuple[float, ...]

    margin = 0

    @classmethod
    def parse(cls, given: str | Sequence[float]) -> Hardening:
        words: Any = given.replace(",", " ").split() if isinstance(given, str) else given
        try:
            coefficients = tuple(map(float, words))
        except (TypeError, ValueError):
            coefficients = ()
        if not coefficients or not all(map(math.isfinite, coefficients)) or coefficients[0] <= 0:
            raise InputError(
                f"--beam_hardening is {given!r}. Give 'auto', or the coefficients of y, y², … with no "
                "constant term, such as 1,0.05."
            )
        return cls(coefficients)

    def __call__(self, block: Array, rows: range | None = None) -> Array:
        result = np.zeros_like(block)
        for coefficient in reversed(self.coefficients):
            result += coefficient
            result *= block
        return result

    def __str__(self) -> str:
        powers = ["y", "y²", "y³", *(f"y^{power}" for power in range(4, len(self.coefficients) + 1))]
        terms = [f"{value:.4g} {power}" for value, power in zip(self.coefficients, powers, strict=False)]
        return " + ".join(terms).replace("+ -", "− ").removeprefix("1 ")

    def rises(self, highest: float) -> bool:
        return bool((np.diff(self(np.linspace(0, highest, 100, dtype=np.float32))) > 0).all())


def fit_hardening(sinogram: Array, geometry: Geometry) -> tuple[Hardening, float]:
    """The polynomial that makes an object of one material most even, and how uneven it stays, as a share.

    FBP is linear, so the images of y, y² and y³ are mixed to match the object's outline (Kachelrieß et al.,
    Med. Phys. 33, 1269, 2006). The slope at zero is one: values are those that a thin piece would have.
    """
    images, seen = _images_of_powers(sinogram, geometry)
    material = images[0] > _threshold(images[0][seen])
    inside, outside = (ndimage.binary_erosion(seen & part, iterations=RIM) for part in (material, ~material))
    if inside.sum() >= FEWEST_PIXELS:
        used = inside | outside
        for degree in range(DEGREE, 1, -1):
            mix = np.linalg.lstsq(images[:degree, used].T.astype(np.float64), inside[used], rcond=None)[0]
            fitted = Hardening(tuple(float(f"{value / mix[0]:.6g}") for value in mix))
            if mix[0] > 0 and fitted.rises(BEYOND * float(sinogram.max())):
                return fitted, float(np.std(mix @ images[:degree, inside]))
    raise InputError(
        "--beam_hardening auto finds no solid piece of one material to fit. Give the coefficients of "
        "y, y², …, as measured on such a piece."
    )


def _images_of_powers(sinogram: Array, geometry: Geometry) -> tuple[Array, Any]:
    """The blurred FBPs [power, row, column] on a coarse grid, and the pixels that every view sees."""
    from n2i.physics.transform import RayTransform  # only here, so that reading need not wait for torch

    factor = math.ceil(geometry.detectors / FIT_COLUMNS)
    y, pixel = binned(sinogram, factor), geometry.axis_spacing * factor
    size = int(2 * geometry.scanned_radius / pixel)
    coarse = geometry.replace(image_size=size, pixel_size=pixel).binned(factor)
    images = RayTransform(coarse).fbp(np.stack([y**power for power in range(1, DEGREE + 1)]))
    offsets = np.arange(size) - (size - 1) / 2
    return ndimage.gaussian_filter(images, (0, BLUR, BLUR)), np.hypot(offsets, offsets[:, None]) < size / 2


def _threshold(values: Array) -> float:
    """Halfway between air, which is zero, and the material."""
    level = float(np.percentile(values, 99.5))
    for _ in range(5):
        level = float(np.median(values[values >= min(level / 2, level)]))
    return level / 2
