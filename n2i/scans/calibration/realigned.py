"""Undoing each view's own shift, and the detector's yaw. A view is resampled from itself alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.physics.geometry import Geometry
from n2i.scans.formats.tables import read_shifts
from n2i.scans.frames import Array, Views

TAPS = (-1, 0, 1, 2)


@dataclass(frozen=True, eq=False)
class Realigned:
    """The stage that gives the views of a steady object on a detector that faces the source.

    Attributes:
        geometry: Of the row `pivot`, of which there are `rows`.
        shifts: [view, 2]: the columns and the rows that each view is displaced by.
        yaw: Radians.
    """

    geometry: Geometry
    rows: int
    pivot: float
    shifts: NDArray[np.float64] | None = None
    yaw: float = 0.0

    @property
    def margin(self) -> int:
        lift = np.abs(self._yawed[1] - 1).max() * max(self.pivot, self.rows - 1 - self.pivot)
        along = 0.0 if self.shifts is None else np.abs(self.shifts[:, 1]).max()
        return sum(math.ceil(reach) + TAPS[-1] for reach in (lift, along) if reach)

    def only(self, views: Views) -> Realigned:
        return self if self.shifts is None else replace(self, shifts=self.shifts[views])

    def __call__(self, block: Array, rows: range, outside: float | None = None) -> Array:
        """Past the detector's edges a view goes on as it ends, or has the value `outside`."""
        down, across = np.arange(len(block))[:, None], np.arange(block.shape[2])
        if self.shifts is not None:
            block = at_columns(block, across + self.shifts[:, :1], outside)
            block = _at_rows(block, down + self.shifts[:, 1], outside) if self.shifts[:, 1].any() else block
        if self.yaw:
            (columns, stretch), pivot = self._yawed, self.pivot - rows.start
            block = at_columns(block, columns[None], outside).swapaxes(1, 2)
            block = _at_rows(block, pivot + (down - pivot) * stretch, outside).swapaxes(1, 2)
        return np.ascontiguousarray(block)

    def moved(self, weights: Array, rows: range) -> Array:
        """What comes from outside the detector gets no weight."""
        return 1 - self(1 - weights, rows, outside=1).clip(0, 1)

    @property
    def _yawed(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For each column of a square detector, the yawed one's column, and its stretch along the axis."""
        geometry = self.geometry
        square = np.arange(geometry.detectors) - geometry.axis_column
        slope = geometry.axis_spacing * geometry.divergence * math.sin(self.yaw)
        offsets = square / np.maximum(math.cos(self.yaw) - square * slope, 0.1)
        return geometry.axis_column + offsets, 1 + offsets * slope


def at_columns(y: NDArray[Any], places: NDArray[Any], outside: float | None = None) -> NDArray[Any]:
    """y [row, view, column] at other columns [view, column], by cubic interpolation (Keys, 1981)."""
    _, views, columns = y.shape
    flat, starts = y.reshape(len(y), -1), np.arange(views)[:, None] * columns
    result = np.zeros_like(y, order="C")
    for index, weights in _cubic(places, columns, y.dtype):
        result += weights * flat.take(starts + index, axis=1)
    return result if outside is None else np.where(_inside(places, columns), result, y.dtype.type(outside))


def _at_rows(y: Array, places: NDArray[Any], outside: float | None) -> Array:
    """Likewise at other rows [row, view]."""
    result, views = np.zeros_like(y), np.arange(y.shape[1])
    for index, weights in _cubic(places, len(y), y.dtype):
        result += weights[..., None] * y[index, views]
    inside = _inside(places, len(y))[..., None]
    return result if outside is None else np.where(inside, result, np.float32(outside))


def _cubic(places: NDArray[Any], length: int, dtype: Any) -> list[tuple[NDArray[Any], NDArray[Any]]]:
    before = np.floor(places).astype(int)
    taps = []
    for tap in TAPS:
        x = np.abs(before + tap - places).astype(dtype)
        weights = (1.5 * x - 2.5) * x * x + 1 if tap in (0, 1) else ((2.5 - 0.5 * x) * x - 4) * x + 2
        taps.append(((before + tap).clip(0, length - 1), weights))
    return taps


def _inside(places: NDArray[Any], length: int) -> NDArray[np.bool_]:
    return np.asarray(np.abs(places - (length - 1) / 2) <= length / 2)


def given_shifts(given: Any, views: Views, shape: tuple[int, int, int]) -> NDArray[np.float64]:
    """Of those `views` of a scan [row, view, column], from a list or a file of theirs or of all views'."""
    name, (rows, frames, columns) = "--shifts", shape
    advice = (
        "Give two numbers for each view, and nothing else: the columns and the rows that it is displaced by, "
        f"within its {columns} and {rows}."
    )
    if isinstance(given, str):
        name, given = f"--shifts {given}", read_shifts(Path(given), advice)
    try:
        shifts = np.array(given, np.float64)
    except (TypeError, ValueError):
        shifts = np.empty(0)
    if shifts.shape[1:] != (2,) or not (np.abs(shifts) < (columns, rows)).all():
        raise InputError(f"{name}: these cannot be the views' shifts. {advice}")
    if len(shifts) not in (frames, len(views)):
        raise InputError(f"{name}: there are {len(shifts)} pairs for {frames} views. Give one for each.")
    return shifts[views] if len(shifts) == frames else shifts
