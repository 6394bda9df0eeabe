"""From stored values to line integrals. A view is mended only from itself, so noise stays independent."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.errors import InputError
from n2i.scans.calibration.margins import (
    MAX_LINE_INTEGRAL,
    air_columns,
    guess_values,
    noise_level,
    value_range,
)
from n2i.scans.frames import Array
from n2i.scans.overrides import Overrides
from n2i.scans.raw import Origin, RawScan, Step

DEAD = 0.05  # a pixel that responds with less than this part of its neighbours' response
NEIGHBOURS = 9
AIR_AGREEMENT = 0.02  # a stated air level stands if the margins are this close to it


@dataclass(frozen=True, kw_only=True, eq=False)
class Attenuation:
    """y = -log((stored - dark) / (flat - dark)) - offset, or stored - offset for line integrals."""

    source: Path
    values: str
    flat: Array | None
    dark: Array | None
    fill_nan: bool
    views: NDArray[np.intp]  # those that hold a measurement
    air: float | str | None = None
    offset: float | Array = 0.0  # what `air` comes to, as a line integral: one for all views, or [view, 1]

    def __call__(self, stored: Array, row: int) -> Array:
        """One detector row's line integrals [view, column], all finite."""
        sinogram = self.with_gaps(stored, row) - np.asarray(self.offset, np.float32)
        dead = ~np.isfinite(sinogram)
        columns = np.arange(sinogram.shape[1])
        for view in np.flatnonzero(dead.any(axis=1)):
            live = ~dead[view]
            sinogram[view] = np.interp(columns, columns[live], sinogram[view, live]) if live.any() else 0
        return sinogram

    def with_gaps(self, stored: Array, row: int) -> Array:
        """The line integrals before the offset, not finite wherever nothing was measured."""
        stored = stored[self.views]
        if not self.fill_nan and (nans := np.argwhere(np.isnan(stored))).size:
            raise InputError(
                f"{self.source}: row {row} holds {len(nans)} NaN, first in view {self.views[nans[0, 0]]}, "
                f"column {nans[0, 1]}. Mend the file, or give --fill_nan to treat them as dead pixels."
            )
        if self.values == "line_integrals":
            return stored
        dark = np.float32(0) if self.dark is None else self.dark[row]
        with np.errstate(all="ignore"):
            signal = stored - dark
            if self.flat is not None:
                gain = np.nan_to_num(self.flat[row] - dark, posinf=0, neginf=0)
                usual = ndimage.median_filter(gain, NEIGHBOURS, mode="mirror")
                signal /= np.where(gain > np.maximum(DEAD * usual, 0), gain, np.nan)
            signal[:, _stuck(signal)] = np.nan
            return np.asarray(-np.log(signal), np.float32)


def find_attenuation(
    path: Path, raw: RawScan, rows: Sequence[int], stored: Array, given: Overrides, steps: list[Step]
) -> Attenuation:
    """Calibrate on some rows' stored values [row, view, column]."""
    views = _measured_views(path, stored, steps)
    if not given.flats and _already_corrected(raw, stored, given.values):
        raw = dataclasses.replace(raw, flat=None, dark=None)
        steps.append(Step("Flats", "Not used: the projections are corrected already.", "guessed"))
    values = _find_values(path, raw, stored[:, views], given.values, steps)
    attenuation = Attenuation(
        source=path, values=values, flat=raw.flat, dark=raw.dark, fill_nan=given.fill_nan, views=views
    )
    gaps = ~np.isfinite([attenuation.with_gaps(*pair) for pair in zip(stored, rows, strict=True)])
    if gaps.all():
        raise InputError(
            f"{path}: no value, or no flat, is above the dark level. Check --flats and --darks, or give "
            "--values line_integrals."
        )
    if values != "line_integrals":
        steps.append(_describe_fields(raw))
    live = [index for index in range(len(rows)) if not gaps[index].all()]
    sinogram = np.mean([attenuation(stored[index], rows[index]) for index in live], axis=0)
    attenuation = _with_air(attenuation, sinogram, raw.setup.air, given.air, steps)
    finding = "None in the rows examined."
    if gaps.any():
        finding = (
            f"{gaps.sum():,} of the {gaps.size:,} values examined are dead, zero or negative. Each is "
            "interpolated from its neighbours in the same view."
        )
    steps.append(Step("Dead pixels", finding, "guessed"))
    return attenuation


def _stuck(signal: Array) -> NDArray[np.bool_]:
    """The columns that hardly change from view to view, and stand apart from neighbours that do."""
    signal = np.nan_to_num(signal, posinf=0, neginf=0)
    spread, level = signal.std(axis=0, dtype=np.float64), signal.mean(axis=0, dtype=np.float64)
    usual_spread, usual_level = (ndimage.median_filter(x, NEIGHBOURS, mode="mirror") for x in (spread, level))
    apart = np.abs(level - usual_level) > 0.2 * np.abs(usual_level)
    return np.asarray((spread <= DEAD * usual_spread) & (spread < 0.02 * np.abs(usual_level)) & apart)


def _measured_views(path: Path, stored: Array, steps: list[Step]) -> NDArray[np.intp]:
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


def _with_air(
    attenuation: Attenuation,
    sinogram: Array,
    stated: float | None,
    given: float | str | None,
    steps: list[Step],
) -> Attenuation:
    """Set the level of air, where neither a flat nor the file has set it already."""
    logged = attenuation.values == "line_integrals"
    if given is None and (logged or attenuation.flat is not None):
        return attenuation
    columns = air_columns(sinogram)
    origin: Origin = "given"
    air, finding = given, ""
    if air is None:
        air, finding, origin = _guess_air(
            sinogram, columns, 1.0 if attenuation.values == "transmission" else stated
        )
    if isinstance(air, str):
        if not len(columns):
            raise InputError(f"{attenuation.source}: neither margin sees only air. Give --air as a number.")
        offset = _air_levels(sinogram, columns, logged)[:, None]
        finding = f"Taken for each view from {len(columns)} columns of air in its margins."
    elif logged or air > 0:
        air, offset = float(air), np.asarray(air if logged else -math.log(air), np.float32)
        finding = f"Air reads {air:.6g}{finding}."
    else:
        raise InputError(f"--air is {air:g}. Give the count of an unattenuated ray, above zero.")
    steps.append(Step("Air level", finding, origin))
    return dataclasses.replace(attenuation, air=air, offset=offset)


def _guess_air(
    sinogram: Array, columns: NDArray[np.intp], stated: float | None
) -> tuple[float | str, str, Origin]:
    if not len(columns):
        if stated:
            return stated, ", as the scan implies", "read"
        doubt = " or more: the margins are not air, so this is the brightest level. Give --air if you know it"
        return math.exp(-value_range(sinogram)[0]), doubt, "guessed"
    levels = _air_levels(sinogram, columns, logged=False)
    if (
        levels.std() > 2 * noise_level(sinogram[:, columns]) / math.sqrt(len(columns)) + 1e-4
    ):  # the source drifts
        return "margins", "", "guessed"
    level = float(np.exp(-levels.astype(np.float64)).mean())
    if stated and abs(level / stated - 1) < AIR_AGREEMENT:
        return stated, ", as the scan implies and its margins confirm", "read"
    return level, f" in {len(columns)} columns of the margins", "guessed"


def _air_levels(sinogram: Array, columns: NDArray[np.intp], logged: bool) -> Array:
    """Each view's line integral in air. Counts are averaged before the logarithm, which would bias them."""
    margins = sinogram[:, columns].astype(np.float64)
    return np.asarray(margins.mean(axis=1) if logged else -np.log(np.exp(-margins).mean(axis=1)), np.float32)
