"""A tube or a wire on the axis is the same in every view, as a stripe is. But it is so on both sides."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

MIRRORS = 0.6  # a correlation
OFF_AXIS = np.arange(-2, 2.1, 0.125)  # columns, by which the middle of concentric layers may miss the axis


def mirrored(profile: NDArray[Any], axis: float, order: int = 1) -> NDArray[Any]:
    """What lies opposite each column, by a spline of this order. Zero where that is off the detector."""
    return np.asarray(ndimage.map_coordinates(profile, [2 * axis - np.arange(len(profile))], order=order))


def middle_of_layers(image: NDArray[Any], axes: NDArray[np.float64]) -> float | None:
    """If the fine detail that an image's rows share mirrors itself, how far from the axis its middle is."""
    columns, axis = np.arange(image.shape[1]), float(axes.mean())
    upright = [np.interp(columns + at - axis, columns, row) for row, at in zip(image, axes, strict=True)]
    profile = np.mean(upright, axis=0)
    detail = profile - ndimage.gaussian_filter1d(profile, 1.0, mode="nearest")
    limit = np.quantile(np.abs(detail), 0.75)  # so that a cylinder's two edges count like any other columns
    detail, found = detail.clip(-limit, limit), {}
    for shift in OFF_AXIS:
        opposite = mirrored(detail, axis + shift, order=3)
        both = opposite != 0
        likeness = detail @ opposite / (np.linalg.norm(detail[both]) * np.linalg.norm(opposite) + 1e-30)
        if likeness > max(MIRRORS, 4 / math.sqrt(both.sum() / 2 + 16)):
            found[likeness] = float(shift)
    return found[max(found)] if found else None
