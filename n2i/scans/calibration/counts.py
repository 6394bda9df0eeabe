"""What a scan's stored values are, which of them carry nothing, and which flats they are divided by."""

import dataclasses
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from n2i.errors import InputError
from n2i.scans.blocks import READ_VALUES, StoredRows
from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.calibration.margins import MAX_LINE_INTEGRAL, guess_values
from n2i.scans.calibration.unmeasured import Unmeasured, between_slits, find_unmeasured, noise_floor
from n2i.scans.corrections.flats import FlatsInTime, beam_changes
from n2i.scans.formats.glances import coarse, without_beam
from n2i.scans.frames import Array
from n2i.scans.raw import Origin, RawScan, Step, named_runs, origin_of
from n2i.scans.settings import ScanSettings

WHOLE_VIEWS = 8  # at most so many show where the detector is blind
WORTH_A_WARNING = 0.005  # of the rays


def find_attenuation(
    path: Path, raw: RawScan, source: StoredRows, rows: range, stored: Array, given: ScanSettings
) -> Attenuation:
    """Calibrate on some rows' stored values [row, view, column]. `with_air` completes it."""
    steps, filled_views = raw.steps, np.flatnonzero(stored.any(axis=(0, 2)))
    if len(filled_views) < 2 or not np.isfinite(stored).any():
        raise InputError(
            f"{path}: the rows examined hold only zeros or NaN. Check that the copy is complete."
        )
    if not given.flats and _already_corrected(raw, stored, given.values):
        raw = dataclasses.replace(raw, flat=None, dark=None)
        steps.append(Step("Flats", "Not used: the projections are corrected already.", "measured"))
    values = _find_values(path, raw, stored[:, filled_views], given.values, steps)
    attenuation = Attenuation(
        source=path,
        values=values,
        flat=raw.flat,
        dark=raw.dark,
        fill_nan=given.fill_nan,
        views=filled_views,
        unmeasured=Unmeasured(np.zeros(source.shape[::2], np.bool_)),
    )
    if values != "line_integrals":
        attenuation = _with_unmeasured(attenuation, source, rows, stored, raw.frames.dtype)
        steps.append(_describe_fields(raw))
    _describe_unmeasured(attenuation, rows, stored, raw)
    return _with_flats_in_time(attenuation, raw, rows, stored, given.interpolate_flats, steps)


def _with_unmeasured(
    attenuation: Attenuation, source: StoredRows, rows: range, stored: Array, dtype: np.dtype[Any]
) -> Attenuation:
    """With the mask, and without the views that had no beam."""
    views, (height, _, width) = attenuation.views, source.shape
    count = int(np.clip(READ_VALUES // (height * width), 3, WHOLE_VIEWS))
    frames = source.read(range(height), views[:: max(1, len(views) // count)][:count])
    unmeasured = find_unmeasured(frames, stored, attenuation.flat, attenuation.dark, dtype)
    live = ~unmeasured.blind[rows, None] & (stored < unmeasured.marker) & (stored != 0)
    signal = np.where(live, stored - attenuation.dark_in(rows), 0)
    levels = coarse(signal.swapaxes(0, 1))
    lit = views[~without_beam(levels[views], levels[views])]
    views = lit if len(lit) > 1 else views
    if attenuation.dark is None or not attenuation.dark.any():  # then zero is a count like any other
        live |= ~unmeasured.blind[rows, None] & (stored == 0)
    floor = noise_floor(signal[:, views][live[:, views]])
    return dataclasses.replace(
        attenuation, views=views, unmeasured=dataclasses.replace(unmeasured, floor=floor)
    )


def _describe_unmeasured(attenuation: Attenuation, rows: range, stored: Array, raw: RawScan) -> None:
    unmeasured, blank = attenuation.unmeasured, np.setdiff1d(np.arange(stored.shape[1]), attenuation.views)
    stored = attenuation.measured(stored)
    gaps = ~np.isfinite(attenuation.with_gaps(stored, rows))
    if gaps.all():
        raise InputError(
            f"{attenuation.source}: no value, or no flat, is above the dark level. Check --flats and "
            "--darks, or give --values line_integrals."
        )
    if len(blank):
        finding = f"{len(blank)} views had no beam, and are left out with their angles: {named_runs(blank)}."
        raw.steps.append(Step("Blank views", finding, "measured"))
    finding = "None in the rows examined."
    if gaps.any():
        finding = (
            f"{gaps.sum():,} of the {gaps.size:,} values examined are dead, zero or negative. Each is "
            "interpolated from its neighbours in the same view."
        )
    for name, axis in ("Rows", 1), ("Columns", 0):
        if len(whole := np.flatnonzero(unmeasured.blind.all(axis=axis))):
            finding += f" {name} behind slits, or in gaps of the detector: {named_runs(whole)}."
    raw.steps.append(Step("Dead pixels", finding, "measured"))
    lost = np.setdiff1d(np.flatnonzero(unmeasured.blind.all(axis=1)), [*chain(*unmeasured.dead_rows)])
    if len(lost):
        raw.warnings.append(f"Detector rows {named_runs(lost)} see no beam, and their slices show nothing.")
    saturated = (stored >= unmeasured.ceiling) & ~gaps
    starved = attenuation.clipped(stored, rows) & ~saturated & ~gaps
    if saturated.mean() > WORTH_A_WARNING:
        raw.warnings.append(
            f"{saturated.mean():.1%} of the rays examined saturate the detector, at {unmeasured.ceiling:g}. "
            "They get no weight, but thin parts fade, and a clipped level of air lowers all grey values. "
            "Scan with a shorter exposure, or give air's true level as --air (as a multiple of any flats)."
        )
    if starved.mean() > WORTH_A_WARNING:
        raw.warnings.append(
            f"{starved.mean():.1%} of the rays examined bring no signal, as behind metal. They get no "
            "weight, but what stops them is too faint, and streaks may remain. Raise the energy or the dose."
        )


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


def _find_values(path: Path, raw: RawScan, stored: Array, given: str | None, steps: list[Step]) -> str:
    origin: Origin = "read"
    if given:
        values, reason, origin = given, "", "given"
    elif raw.values:
        values, reason = raw.values, ", as this format stores them"
    elif raw.flat is not None:
        values, reason = "counts", ", since the scan has flats"
    else:
        values, reason = guess_values(
            path, between_slits(stored, raw.frames.dtype), raw.frames.dtype.kind in "ui"
        )
        reason, origin = f", since {reason}", "measured"
    if values == "line_integrals" and np.nanmax(stored) < 0:
        raw.warnings.append(
            "All values are negative, which neither counts nor line integrals are. If they are the "
            "logarithms of transmissions, negate them; if they are counts, restore their zero."
        )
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
