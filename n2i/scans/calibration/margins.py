"""What the detector's margins tell: the kind of values, the level of air, and whether the object fits."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.errors import InputError
from n2i.physics.coverage import is_offset
from n2i.physics.geometry import Geometry
from n2i.scans.frames import Array, binned
from n2i.scans.raw import Step, origin_of

MARGIN = 0.02  # of the detector's width, on each side
MAD_TO_SIGMA = 1.4826  # for Gaussian noise
MAX_LINE_INTEGRAL = 30.0  # no detector measures a transmission of exp(-30)
MAX_TRANSMISSION = 1.5  # with room for noise and drift
FAINT = 0.05  # of the highest line integral: less may be a background, at an edge or in a whole row
BOTH_SIDES = (0, 1)  # of the detector: its first columns, and its last


def noise_level(values: NDArray[Any]) -> float:
    """The standard deviation of what changes from one column to the next."""
    return float(MAD_TO_SIGMA * np.median(np.abs(np.diff(values, 2, axis=-1))) / math.sqrt(6))


def value_range(values: NDArray[Any]) -> tuple[float, float]:
    """The lowest and the highest level, apart from noise and outliers."""
    low, high = np.percentile(ndimage.uniform_filter1d(values, _width(values), axis=-1), [0.5, 99.5])
    return float(low), float(high)


def guess_values(path: Path, stored: Array, integers: bool) -> tuple[str, str]:
    """Whether `stored` [row, view, column] holds counts, transmission or line integrals, and why."""
    stored = np.where(np.isfinite(stored), stored, 0)
    lit = stored.any(axis=(0, 1))
    if integers and lit.sum() >= 4:  # a blind border would pass for air of zero attenuation
        inside = stored[..., lit]
        if not lit.all() and _edges(inside).min() > 0.8 * value_range(inside)[1]:
            stored = inside
    low, high = value_range(stored)
    edges, columns = _edges(stored), stored.shape[-1]
    middle = float(stored[..., columns // 4 : -(columns // 4)].mean())
    large = integers or high > MAX_LINE_INTEGRAL
    bright = "counts" if large or high > MAX_TRANSMISSION else "transmission"
    if _dark_side_is_the_object(stored, edges, high - low):
        return bright, "one margin is bright and steady, and the object passes the other"
    if _dark_side_is_the_object(-stored, -edges, high - low) and abs(edges.min()) <= 0.02 * high:
        return "line_integrals", "one margin is steady and near zero, and the object passes the other"
    if middle > edges.min() and abs(edges.min()) <= 0.1 * high:
        if not large or edges.max() < middle:
            return "line_integrals", "the margins are near zero"
    elif edges.mean() < middle and not large:
        return "line_integrals", "the values are small, and highest in the middle"
    if edges.max() > middle and (
        large or bright == "transmission" or edges.max() > high - 0.1 * (high - low)
    ):
        return bright, "the margins are brighter than the middle"
    if large and edges.mean() > 0.9 * middle:
        return "counts", "the values are too large for line integrals"
    raise InputError(
        f"{path}: its margins ({edges.mean():.3g}) and its middle ({middle:.3g}) do not tell counts from "
        "line integrals. Give --values counts, transmission or line_integrals."
    )


def outer_sides(geometry: Geometry) -> tuple[int, ...]:
    """The sides that may lie outside the object. The short side of an offset detector never does."""
    if not is_offset(geometry):
        return BOTH_SIDES
    return (1,) if geometry.axis_column < (geometry.detectors - 1) / 2 else (0,)


def air_columns(sinogram: Array, sides: Sequence[int] = BOTH_SIDES) -> NDArray[np.intp]:
    """The margin columns that see only air, from line integrals [view, column] with any offset per view.

    Air is level across the columns in every view, and nothing attenuates less.
    """
    width, noise = _width(sinogram), noise_level(sinogram)
    low, high = value_range(sinogram)
    tolerance = 0.02 * (high - low) + 4 * noise * math.sqrt(2 / width)
    found: list[int] = []
    inwards = np.stack([np.arange(2 * width), sinogram.shape[1] - 1 - np.arange(2 * width)])
    for side in inwards[list(sides)]:
        outer, inner = sinogram[:, side[:width]].mean(axis=1), sinogram[:, side[width:]].mean(axis=1)
        level = np.percentile(np.abs(inner - outer), 98) <= tolerance
        if level and np.percentile(outer, 10) <= low + 2 * tolerance:
            found.extend(side)
    return np.unique(np.array(found, dtype=np.intp))


def find_truncation(sample: Array, sides: Sequence[int], given: bool | None, steps: list[Step]) -> bool:
    """Whether the object is wider than the detector, from line integrals [row, view, column]."""
    tops = [abs(value_range(row)[1]) for row in sample]
    background = min(tops) if min(tops) < FAINT * max(tops) else 0.0  # as a row without the object shows it
    rows = zip(sample, background + FAINT * np.array(tops), strict=True)
    truncated = any(_reaches_edge(*row, sides) for row in rows) if given is None else bool(given)
    where = "the detector" if len(sides) == 2 else "the long side of the detector"
    finding = (
        "The object is wider than the detector. FBP extends the views, so there is no bright rim, but grey "
        "values are approximate."
        if truncated
        else f"The object fits on {where}."
    )
    steps.append(Step("Field of view", finding, origin_of(given)))
    return truncated


def _reaches_edge(sinogram: Array, least: float, sides: Sequence[int]) -> bool:
    width = max(1, _width(sinogram) // 2)
    edges = np.stack([sinogram[:, :width].mean(axis=1), sinogram[:, -width:].mean(axis=1)])
    tolerance = least + 3 * noise_level(sinogram) / math.sqrt(width)
    return bool(np.percentile(edges[list(sides)], 95, axis=1).max() > tolerance)


def _dark_side_is_the_object(values: Array, edges: NDArray[np.float64], spread: float) -> bool:
    """Whether one margin is far darker than the other and far less level, as at an offset detector."""
    width = 2 * _width(values)
    slopes = [np.diff(binned(side, width // 2)) for side in (values[..., :width], values[..., -width:])]
    dark, bright = (
        np.abs(binned(slopes[side], max(1, values.shape[1] // 16), 1)).mean() for side in edges.argsort()
    )
    return bool(np.ptp(edges) > spread / 3 and dark > 3 * bright)


def _edges(values: Array) -> NDArray[np.float64]:
    """The typical value in the left and in the right margin."""
    width = _width(values)
    return np.array([np.median(values[..., :width]), np.median(values[..., -width:])], dtype=np.float64)


def _width(values: NDArray[Any]) -> int:
    return max(2, round(MARGIN * values.shape[-1]))
