"""Finding the axis as a line on the detector: the one about which opposite radiographs mirror each other.

Whole images are compared. The centres of single rows would mislead: those of a ball lie on an upright line,
however the axis leans.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from n2i.scans.calibration.axis.radiographs import Radiographs
from n2i.scans.frames import Floats

BLUR = 1.3  # pixels; less would leave the noise to the whims of interpolation
COARSEST = 48  # pixels along the longer side, where the search starts
ITERATIONS = 12  # at most, at each scale
SETTLED = 0.01  # pixels
TILES = (6, 3)  # along the axis and away from it. Leaving out each in turn tells how sure the fit is
BEYOND_CHANCE = 5  # standard errors
MAX_TILT = math.radians(10)


class Line(NamedTuple):
    """It crosses `row` at `column`, and leans by `roll` radians. `aspect` is a pixel's height / width."""

    row: float
    column: float
    roll: float
    aspect: float

    def at(self, row: float) -> float:
        return self.column + (row - self.row) * self.aspect * math.tan(self.roll)

    def binned(self, height: float, width: float) -> "Line":
        row, column = (self.row + 0.5) / height - 0.5, (self.column + 0.5) / width - 0.5
        return Line(row, column, self.roll, self.aspect * height / width)


class Fit(NamedTuple):
    line: Line
    standard_error: float  # of its roll


def upright(images: Floats, line: Line, stride: float = 1) -> tuple[Floats, Floats, Floats]:
    """Images on a grid about the line, and its heights [row, 1] and offsets, in columns. NaN is outside."""
    rows, columns = images.shape[1:]
    reach = max(1, int(min(line.column, columns - 1 - line.column) / stride))
    u = np.arange(-reach, reach + 1) * stride
    z = (np.linspace(0, rows - 1, max(min(rows, 16), int(rows / stride)))[:, None] - line.row) * line.aspect
    cos, sin = math.cos(line.roll), math.sin(line.roll)
    where = np.stack([line.row + (z * cos - u * sin) / line.aspect, line.column + u * cos + z * sin])
    return np.stack([ndimage.map_coordinates(image, where, order=1, cval=np.nan) for image in images]), z, u


def opposite(images: Floats) -> Floats:
    """For each upright image [..., direction, row, column], the mirror image of its opposite."""
    return np.roll(images, images.shape[-3] // 2, axis=-3)[..., ::-1]


def blurred(images: Floats, height: float, width: float) -> Floats:
    """NaN wherever the blur reaches past the edge, since what it made there would not be symmetric."""
    blur = ndimage.gaussian_filter(images, (0, height, width), mode="constant", cval=np.nan, truncate=2.5)
    return np.asarray(blur)


def find_line(pair: Radiographs, start: Line, fixed_roll: bool = False) -> Fit | None:
    """By Gauss-Newton steps, from coarse to fine. None if the images do not settle it."""
    line, (rows, columns) = start.binned(*pair.binning), pair.images.shape[1:]
    free, sums = 1 if fixed_roll else 2, None
    for level in range(max(0, round(math.log2(max(rows, columns) / COARSEST))), -1, -1):
        scale = 2**level
        images = blurred(pair.images, min(BLUR * scale, rows / 16), BLUR * scale)
        for _ in range(ITERATIONS):
            if (sums := _normal_equations(*upright(images, line, scale), free)) is None:
                break
            shift, turn = np.pad(-np.linalg.solve(sums.full, sums.gradients.sum(axis=0)), (0, 2 - free))
            moved = math.hypot(shift, turn * max(rows, columns) / 2) / scale
            damping = min(1, 2 * BLUR / max(moved, SETTLED))
            line = line._replace(column=line.column + damping * shift, roll=line.roll + damping * turn)
            if moved < SETTLED:
                break
    if sums is None or abs(line.roll - start.roll) > MAX_TILT or (errors := _jackknife(sums)) is None:
        return None
    return Fit(line.binned(*(1 / factor for factor in pair.binning)), 0.0 if fixed_roll else float(errors[1]))


class _Sums(NamedTuple):
    gradients: Floats  # of the squared mismatch by the shift and the turn, [tile, 2]
    shared: Floats  # its curvature from what both sides show, and so without the noise, [tile, 2, 2]
    full: Floats  # with the noise, which only shortens the steps, [2, 2]
    pixels: int  # that were compared


def _normal_equations(images: Floats, z: Floats, u: Floats, free: int) -> _Sums | None:
    along, across = np.gradient(images, z[1, 0] - z[0, 0], u[1] - u[0], axis=(1, 2))
    own = np.stack([across, z * across - u * along][:free])
    terms = np.stack([images - opposite(images), *own, *-opposite(own)])
    known = np.isfinite(terms).all(axis=0)
    terms = np.where(known, terms, 0)
    # The beam may have brightened between the two, and row by row.
    terms -= known * terms.sum(axis=-1, keepdims=True) / np.maximum(known.sum(axis=-1, keepdims=True), 1)
    mismatch, own, other = terms[0], terms[1 : 1 + free], terms[1 + free :]
    both = own + other
    full = np.einsum("akzu,bkzu->ab", both, both)
    if not np.linalg.det(full) > 1e-9 * np.prod(np.diag(full)) > 0:
        return None
    bands = np.eye(TILES[0])[np.arange(len(z)) * TILES[0] // len(z)]
    rings = np.eye(TILES[1])[(np.abs(u) * TILES[1] / (u[-1] + 1)).astype(int)]
    gradients = (bands.T @ np.einsum("akzu,kzu->azu", both, mismatch) @ rings).reshape(free, -1)
    shared = (bands.T @ np.einsum("akzu,bkzu->abzu", own, other) @ rings).reshape(free, free, -1)
    return _Sums(gradients.T, 2 * (shared + shared.transpose(1, 0, 2)).T, full, int(known.sum()))


def _jackknife(sums: _Sums) -> Floats | None:
    """The standard errors, or None if the fit hangs on one tile, or on a chance likeness of the noise."""
    shared = sums.shared.sum(axis=0)
    rest, share = shared - sums.shared, linalg.eigvalsh(shared, sums.full).min()
    independent = sums.pixels / (8 * math.pi * BLUR**2)  # pairs of blurred spots
    correlation = share / (2 - share)  # of the two sides, in the motion that they show least
    if correlation < min(0.7, BEYOND_CHANCE / math.sqrt(independent)) or np.linalg.eigvalsh(rest).min() <= 0:
        return None
    changes = np.linalg.solve(rest, (sums.gradients.sum(axis=0) - sums.gradients)[..., None])[..., 0]
    return np.asarray(np.sqrt((changes**2).sum(axis=0)))
