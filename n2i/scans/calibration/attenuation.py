"""From stored values to line integrals. A view is repaired only from itself, so noise stays independent."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.errors import InputError
from n2i.scans.blocks import StoredRows
from n2i.scans.calibration.unmeasured import DEAD, Unmeasured
from n2i.scans.corrections.flats import FlatsInTime
from n2i.scans.corrections.gaps import filled
from n2i.scans.corrections.zingers import remove_zingers
from n2i.scans.frames import ALL, Array, Mask, Views

NEIGHBOURS = 9
STUCK_VIEWS = 48  # at least so many, evenly spaced, tell whether a pixel changes


@dataclass(frozen=True, kw_only=True, eq=False)
class Attenuation:
    """y = -log((stored - dark) / (flat - dark)) - offset, or stored - offset for line integrals."""

    source: Path
    values: str
    flat: Array | None
    dark: Array | None
    fill_nan: bool
    views: Views  # those that hold a measurement
    unmeasured: Unmeasured
    air: float | str | None = None
    offset: float | Array = 0.0  # what `air` comes to, as a line integral: one for all views, or [view, 1]
    in_time: FlatsInTime | None = None  # each view's own flat, in place of the mean
    zingers: bool = False  # removes them too, which suits whole frames; for blocks of rows it is a stage
    stuck: Callable[[range], Mask] | None = None  # the stuck pixels of rows, if the views at hand cannot tell

    @property
    def margin(self) -> int:
        return max(map(len, self.unmeasured.dead_rows), default=0)

    @property
    def beam(self) -> Array:
        """[row, column]: what air reads, over the dark."""
        beam = np.ones(self.unmeasured.blind.shape, np.float32)
        if self.values == "line_integrals":
            return beam
        if self.flat is not None:
            beam = self.flat - self.dark_in(range(len(beam)))[:, 0]
            beam = np.where(self.unmeasured.blind, np.median(beam[~self.unmeasured.blind]), beam)
        return beam * np.exp(-self._offsets).mean()

    def __call__(self, stored: Array, rows: range) -> Array:
        """The first stage: line integrals [row, view, column] of the views that hold a measurement."""
        return self.of_views(self.measured(stored), rows, ALL)

    def measured(self, stored: Array) -> Array:
        return stored if len(self.views) == stored.shape[1] else stored[:, self.views]

    def of_views(self, stored: Array, rows: range, which: slice | Views) -> Array:
        """Line integrals, all finite, from the stored values of `self.views[which]` alone."""
        values = self.unmeasured.bridge(filled(self.with_gaps(stored, rows, which)), rows)
        return remove_zingers(values) if self.zingers else values

    def with_gaps(self, stored: Array, rows: range, which: slice | Views = ALL) -> Array:
        """The same in a new array that is not finite wherever a value has to be interpolated."""
        values = self._signal(stored, rows, which)
        if self.values != "line_integrals":
            stuck = self.stuck(rows) if self.stuck else _stuck(values[:, _sampled_views(values.shape[1])])
            row, column = np.nonzero(stuck)
            values[row, :, column] = np.nan
            with np.errstate(all="ignore"):
                np.negative(np.log(values, out=values), out=values)
        if np.any(self.offset):
            values -= self._offsets[which]
        return values

    def clipped(self, stored: Array, rows: range) -> Mask:
        """The rays that are saturated or starved. Their values are only bounds."""
        starved = bool(self.unmeasured.floor) and self.unmeasured.starved(stored - self.dark_in(rows))
        return np.asarray((stored >= self.unmeasured.ceiling) | starved)

    def stuck_in(self, stored: StoredRows, rows: range, views: int = STUCK_VIEWS) -> Mask:
        """The pixels [row, column] that are stuck in so many views. By default, as `with_gaps` finds them."""
        which = _sampled_views(len(self.views), views)
        return _stuck(self._signal(stored.read(rows, self.views[which]), rows, which))

    def only(self, which: Views, stuck: Callable[[range], Mask]) -> Attenuation:
        """The stage for the stored values of `self.views[which]`."""
        return dataclasses.replace(self, views=self.views[which], offset=self._offsets[which], stuck=stuck)

    @property
    def _offsets(self) -> Array:
        return np.broadcast_to(np.float32(self.offset), (len(self.views), 1))

    def _signal(self, stored: Array, rows: range, which: slice | Views) -> Array:
        """In a new array: after the dark and the flat, and NaN where the flat is dead."""
        if not self.fill_nan and np.isnan(stored.min()):
            row, view, column = np.argwhere(np.isnan(stored))[0]
            raise InputError(
                f"{self.source}: row {rows[row]} holds {np.isnan(stored[row]).sum()} NaN, first in view "
                f"{self.views[which][view]}, column {column}. Repair the file, or give --fill_nan to treat "
                "them as dead pixels."
            )
        if self.values == "line_integrals":
            return np.array(stored, np.float32, order="C")
        dark, unmeasured = self.dark_in(rows), self.unmeasured
        with np.errstate(all="ignore"):
            signal = np.subtract(stored, dark, dtype=np.float32, order="C")
            if unmeasured.floor:  # what is far below the dark was lost, and is no shadow
                signal[unmeasured.starved(signal) & (signal > -3 * unmeasured.floor)] = unmeasured.floor
            if unmeasured.marker < math.inf:
                signal[stored >= unmeasured.marker] = np.nan
            if self.flat is not None:
                flat = self.in_time.at(self.views[which], rows) if self.in_time else self.flat[rows, None]
                signal /= flat - dark
        row, column = np.nonzero(unmeasured.blind[rows])
        signal[row, :, column] = np.nan
        return signal

    def dark_in(self, rows: range) -> Array:
        return np.zeros((1, 1, 1), np.float32) if self.dark is None else self.dark[rows, None]


def _usual(values: NDArray[Any]) -> NDArray[Any]:
    """The median of the neighbouring columns."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(NEIGHBOURS // 2,) * 2], "reflect")
    # As one line, which scipy filters several times faster than rows.
    medians = ndimage.median_filter(padded.ravel(), NEIGHBOURS).reshape(padded.shape)
    return np.asarray(medians[..., NEIGHBOURS // 2 : -(NEIGHBOURS // 2)])


def _sampled_views(views: int, wanted: int = STUCK_VIEWS) -> slice:
    return slice(None, None, max(1, views // wanted))


def _stuck(signal: Array) -> Mask:
    """The pixels [row, column] that hardly change between views, and stand apart from neighbours that do."""
    signal = np.where(np.isfinite(signal), signal, 0)
    spread, level = signal.std(axis=1, dtype=np.float64), signal.mean(axis=1, dtype=np.float64)
    usual_spread, usual_level = _usual(spread), _usual(level)
    apart = np.abs(level - usual_level) > 0.2 * np.abs(usual_level)
    return np.asarray((spread <= DEAD * usual_spread) & (spread < 0.02 * np.abs(usual_level)) & apart)
