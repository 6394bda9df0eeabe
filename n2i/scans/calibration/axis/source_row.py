"""Finding the detector row that is level with a cone's source, from a full turn.

Opposite rays coincide only in that row. At a height v above it they cross, and John's equation (Duke Math. J.
4, 1938) gives their difference d to first order: ∂d/∂u = -2 v / D · ∂²p/∂θ∂v, for a source at distance D.
So the ratio of the two derivatives is a line over the rows, of known slope, that is zero at the source.
"""

import math
from typing import NamedTuple

import numpy as np

from n2i.scans.calibration.axis.radiographs import ARCS, Radiographs
from n2i.scans.calibration.axis.tilt import Line, blurred, opposite, upright
from n2i.scans.frames import Floats

BLUR = 2.0  # pixels, at the least
LINEAR = 0.7  # the first order holds while features move by less than this part of the blur
NARROWEST = 12  # rows on each side of the source, that the line is fitted to
SLOPES = (0.35, 2.0)  # of the line, over what is predicted. Noise and coarse arcs move it
UNDERSTATED = 1.5  # the jackknife misses that the window has followed the estimate's own error
TILES = (8, 2)  # along the axis and away from it. Leaving out each in turn tells how sure the fit is


class SourceRow(NamedTuple):
    row: float
    standard_error: float


def find_source_row(turn: Radiographs, axis: Line, distance: float) -> SourceRow | None:
    """The source's `distance` is in columns, scaled to the axis. None where the views do not settle it."""
    line, (height, width) = axis.binned(*turn.binning), turn.binning
    rows, columns = turn.images.shape[1:]
    depth = max(line.column, columns - line.column) * width / distance  # of the object, over the distance
    level, error, window = 0.0, None, rows * line.aspect
    for _ in range(3):  # over all rows, with the blur that those need, and then over fewer
        blur = min(max(BLUR, window * depth / (2 * LINEAR) / line.aspect), rows / 12)
        images, z, u = upright(blurred(turn.images, blur, BLUR), line)
        if not (found := _zero(*_derivatives(images, z, distance / width), z - level, u, window)):
            break
        level, error, window = level + found[0], found[1], max(window / 2, NARROWEST * line.aspect)
    if error is None:
        return None
    per_row = line.aspect / height
    return SourceRow(axis.row + level * math.cos(axis.roll) / per_row, UNDERSTATED * error / per_row)


def _derivatives(images: Floats, z: Floats, distance: float) -> tuple[Floats, Floats]:
    """Their product, and the square of the second, summed over the directions: [row, column] each."""
    mismatch = np.gradient(images - opposite(images), axis=2)
    mean = (images + opposite(images)) / 2
    turning = (np.roll(mean, -1, axis=0) - np.roll(mean, 1, axis=0)) / (2 * math.sin(math.tau / ARCS))
    predicted = -2 / distance * np.gradient(turning, z[1, 0] - z[0, 0], axis=1)
    known = np.isfinite(mismatch + predicted)
    return np.sum(mismatch * predicted, axis=0, where=known), np.sum(predicted**2, axis=0, where=known)


def _zero(product: Floats, square: Floats, z: Floats, u: Floats, window: float) -> tuple[float, float] | None:
    """Where the line through product / square is zero, and the error of that, from the rows in the window."""
    weight = np.maximum(1 - (z / window) ** 2, 0) ** 2
    terms = weight * np.stack([square, square * z, square * z**2, product, product * z])
    share = np.cumsum(terms[0].sum(axis=1))
    if not share[-1] > 0:
        return None
    bands = np.eye(TILES[0])[np.minimum(share / share[-1] * TILES[0], TILES[0] - 1).astype(int)]
    rings = np.eye(TILES[1])[(np.abs(u) * TILES[1] / (u[-1] + 1)).astype(int)]
    tiles = (bands.T @ terms @ rings).reshape(len(terms), -1)
    total = tiles.sum(axis=1, keepdims=True)
    mass, first, second, value, moment = np.hstack([total, total - tiles])
    with np.errstate(all="ignore"):
        slopes = (mass * moment - first * value) / (mass * second - first**2)
        zeros = (first - value / slopes) / mass
    if not (np.isfinite(zeros).all() and SLOPES[0] < slopes[0] < SLOPES[1]):
        return None
    return float(zeros[0]), float(np.linalg.norm(zeros[1:] - zeros[0]))
