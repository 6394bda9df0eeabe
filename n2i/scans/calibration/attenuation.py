"""From stored values to line integrals. A view is repaired only from itself, so noise stays independent."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.errors import InputError
from n2i.scans.blocks import StoredRows
from n2i.scans.calibration.margins import MAX_LINE_INTEGRAL, guess_values
from n2i.scans.corrections.flats import FlatsInTime, beam_changes
from n2i.scans.corrections.gaps import filled
from n2i.scans.corrections.zingers import remove_zingers
from n2i.scans.frames import ALL, Array, Mask, Views
from n2i.scans.raw import Origin, RawScan, Step, origin_of
from n2i.scans.settings import ScanSettings

DEAD = 0.05  # a pixel that responds with less than this part of its neighbours' response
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
    air: float | str | None = None
    offset: float | Array = 0.0  # what `air` comes to, as a line integral: one for all views, or [view, 1]
    in_time: FlatsInTime | None = None  # each view's own flat, in place of the mean
    zingers: bool = False  # removes them too, which suits whole frames; for blocks of rows it is a stage
    stuck: Callable[[range], Mask] | None = None  # the stuck pixels of rows, if the views at hand cannot tell

    margin = 0

    def __call__(self, stored: Array, rows: range) -> Array:
        """The first stage: line integrals [row, view, column] of the views that hold a measurement."""
        return self.of_views(self.measured(stored), rows, ALL)

    def measured(self, stored: Array) -> Array:
        return stored if len(self.views) == stored.shape[1] else stored[:, self.views]

    def of_views(self, stored: Array, rows: range, which: slice | Views) -> Array:
        """Line integrals, all finite, from the stored values of `self.views[which]` alone."""
        values = filled(self.with_gaps(stored, rows, which))
        return remove_zingers(values) if self.zingers else values

    def with_gaps(self, stored: Array, rows: range, which: slice | Views = ALL) -> Array:
        """The same in a new array that is not finite wherever nothing was measured."""
        values = self._signal(stored, rows, which)
        if self.values != "line_integrals":
            row, column = np.nonzero(
                self.stuck(rows) if self.stuck else _stuck(values[:, _sampled_views(values.shape[1])])
            )
            values[row, :, column] = np.nan
            with np.errstate(all="ignore"):
                np.negative(np.log(values, out=values), out=values)
        if np.any(self.offset):
            values -= self._offsets[which]
        return values

    def stuck_in(self, stored: StoredRows, rows: range) -> Mask:
        """The pixels [row, column] that `with_gaps` finds stuck when it is given all views."""
        which = _sampled_views(len(self.views))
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
        dark = np.float32(0) if self.dark is None else self.dark[rows, None]
        with np.errstate(all="ignore"):
            signal = np.subtract(stored, dark, dtype=np.float32, order="C")
            if self.flat is not None:
                gain = np.nan_to_num(self.flat[rows, None] - dark, posinf=0, neginf=0)
                live = gain > np.maximum(DEAD * _usual(gain), 0)
                if self.in_time:
                    gain = self.in_time.at(self.views[which], rows) - dark
                signal /= np.where(live, gain, np.nan)
        return signal


def find_attenuation(
    path: Path, raw: RawScan, rows: range, stored: Array, given: ScanSettings, steps: list[Step]
) -> Attenuation:
    """Calibrate on some rows' stored values [row, view, column]. `with_air` completes it."""
    views = _measured_views(path, stored, steps)
    if not given.flats and _already_corrected(raw, stored, given.values):
        raw = dataclasses.replace(raw, flat=None, dark=None)
        steps.append(Step("Flats", "Not used: the projections are corrected already.", "guessed"))
    values = _find_values(path, raw, stored[:, views], given.values, steps)
    attenuation = Attenuation(
        source=path, values=values, flat=raw.flat, dark=raw.dark, fill_nan=given.fill_nan, views=views
    )
    gaps = ~np.isfinite(attenuation.with_gaps(stored[:, views], rows))
    if gaps.all():
        raise InputError(
            f"{path}: no value, or no flat, is above the dark level. Check --flats and --darks, or give "
            "--values line_integrals."
        )
    if values != "line_integrals":
        steps.append(_describe_fields(raw))
    finding = "None in the rows examined."
    if gaps.any():
        finding = (
            f"{gaps.sum():,} of the {gaps.size:,} values examined are dead, zero or negative. Each is "
            "interpolated from its neighbours in the same view."
        )
    steps.append(Step("Dead pixels", finding, "guessed"))
    return _with_flats_in_time(attenuation, raw, rows, stored, given.interpolate_flats, steps)


def _with_flats_in_time(
    attenuation: Attenuation, raw: RawScan, rows: range, stored: Array, given: bool | None, steps: list[Step]
) -> Attenuation:
    if len(raw.flats_in_time) < 2 or attenuation.flat is None or attenuation.values == "line_integrals":
        return attenuation
    flats = FlatsInTime.of(raw.flats_in_time)
    timed = dataclasses.replace(attenuation, in_time=flats)
    use = beam_changes(attenuation(stored, rows), timed(stored, rows)) if given is None else given
    mean = "They agree, so their mean serves all views." if given is None else "Their mean serves all views."
    finding = f"Flats were taken at {len(flats.places)} times. "
    finding += "Each view gets its own, interpolated between them." if use else mean
    steps.append(Step("Flats in time", finding, origin_of(given)))
    return timed if use else attenuation


def _usual(values: NDArray[Any]) -> NDArray[Any]:
    """The median of the neighbouring columns."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(NEIGHBOURS // 2,) * 2], "reflect")
    # As one line, which scipy filters several times faster than rows.
    medians = ndimage.median_filter(padded.ravel(), NEIGHBOURS).reshape(padded.shape)
    return np.asarray(medians[..., NEIGHBOURS // 2 : -(NEIGHBOURS // 2)])


def _sampled_views(views: int) -> slice:
    return slice(None, None, max(1, views // STUCK_VIEWS))


def _stuck(signal: Array) -> Mask:
    """The pixels [row, column] that hardly change between views, and stand apart from neighbours that do."""
    signal = np.where(np.isfinite(signal), signal, 0)
    spread, level = signal.std(axis=1, dtype=np.float64), signal.mean(axis=1, dtype=np.float64)
    usual_spread, usual_level = _usual(spread), _usual(level)
    apart = np.abs(level - usual_level) > 0.2 * np.abs(usual_level)
    return np.asarray((spread <= DEAD * usual_spread) & (spread < 0.02 * np.abs(usual_level)) & apart)


def _measured_views(path: Path, stored: Array, steps: list[Step]) -> Views:
    blank = ~stored.any(axis=(0, 2))
    if (~blank).sum() < 2 or not np.isfinite(stored).any():
        raise InputError(
            f"{path}: the rows examined hold only zeros or NaN. Check that the copy is complete."
        )
    if blank.any():
        first = ", ".join(map(str, np.flatnonzero(blank)[:5]))
        finding = f"{blank.sum()} views hold only zeros, and are left out with their angles (first: {first})."
        steps.append(Step("Blank views", finding, "guessed"))
    return np.flatnonzero(~blank)


def _find_values(path: Path, raw: RawScan, stored: Array, given: str | None, steps: list[Step]) -> str:
    origin: Origin = "read"
    if given:
        values, reason, origin = given, "", "given"
    elif raw.values:
        values, reason = raw.values, ", as this format stores them"
    elif raw.flat is not None:
        values, reason = "counts", ", since the scan has flats"
    else:
        values, reason = guess_values(path, stored, raw.frames.dtype.kind in "ui")
        reason, origin = f", since {reason}", "guessed"
    steps.append(Step("Values", f"{values.replace('_', ' ').capitalize()}{reason}.", origin))
    return values


def _already_corrected(raw: RawScan, stored: Array, values: str | None) -> bool:
    """Corrected data come with their old flat or, where a format demands one, with a flat of ones."""
    if raw.flat is None or raw.values:
        return False
    highest, bright = float(np.percentile(np.nan_to_num(stored), 99)), float(np.median(raw.flat))
    small = raw.frames.dtype.kind == "f" and highest < min(MAX_LINE_INTEGRAL, bright / 100)
    return bool((small and values != "counts") or (raw.flat == 1).all())


def _describe_fields(raw: RawScan) -> Step:
    finding = {
        (True, True): "The mean dark is subtracted, and each view divided by the mean flat.",
        (True, False): "Each view is divided by the mean flat. There are no darks.",
        (False, True): "The mean dark is subtracted. There are no flats.",
        (False, False): "There are no flats and no darks.",
    }[raw.flat is not None, raw.dark is not None]
    return Step("Flat and dark", finding, "read")
