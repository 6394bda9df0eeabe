"""From the frames of a series of images to one frame for each view."""

import dataclasses
from pathlib import Path

import numpy as np

from n2i.errors import InputError
from n2i.scans.formats.common.arranged import Averaged, Picked
from n2i.scans.formats.glances import are_repeats, fields_among, true_positions
from n2i.scans.formats.series import FEW_VIEWS, Series
from n2i.scans.frames import Views
from n2i.scans.raw import Fields, RawScan, Step

MOST_REPEATS = 64  # frames at one angle


def arrange_views(raw: RawScan, series: Series, skip_missing: bool, seek_flats: bool) -> None:
    """Average repeated frames, settle gaps in the numbers, and take flats and darks out of the series."""
    if raw.layout == "projections" and len(series.starts()) < len(series.files):
        _average_numbers(raw, series)
    elif raw.layout == "projections":
        average_repeats(raw, len(series.files))
    if (series := series.distinct()).missing():
        _settle_gaps(raw, series, skip_missing)
    if raw.layout == "projections" and seek_flats:
        _take_fields(raw)


def _listed(raw: RawScan) -> int:
    """How many angles are listed, or zero."""
    angles = raw.setup.angles
    return 0 if angles is None or angles.listed is None else len(angles.listed)


def average_repeats(raw: RawScan, files: int = 0) -> None:
    """Frames share a view if there are several for each listed angle, or in each file, and they look it."""
    frames, listed = raw.frames.shape[0], _listed(raw)
    views = listed or files
    if views >= FEW_VIEWS and not frames % views and 1 < frames // views <= MOST_REPEATS:
        starts = np.arange(0, frames, frames // views)
        # Without a list, noise alone must not pass for evidence: the files may be pieces of one stack.
        if are_repeats(raw.frames, starts, 1.1 if listed else 0.8):
            _average(raw, starts)


def _average_numbers(raw: RawScan, series: Series) -> None:
    """Frames that share a number."""
    if raw.frames.shape[0] != len(series.files) or not are_repeats(raw.frames, series.starts()):
        raise two_series(series.files[0].parent, *series.files[:2])
    if _listed(raw) == len(series.files):
        _keep_angles(raw, series.starts())
    _average(raw, series.starts())


def _average(raw: RawScan, starts: Views) -> None:
    finding = f"The {raw.frames.shape[0]} frames show {len(starts)} views. Those of each view are averaged."
    raw.frames = Averaged(raw.frames, starts)
    raw.steps.append(Step("Repeated frames", finding, "measured"))


def two_series(folder: Path, first: Path, second: Path) -> InputError:
    return InputError(
        f"{folder}: both the series of {first.name} and that of {second.name} could be the scan. Name one "
        "of its files, or a quoted pattern, in place of the folder."
    )


def _settle_gaps(raw: RawScan, series: Series, skip_missing: bool) -> None:
    folder, positions = series.files[0].parent, series.positions()
    single = raw.layout == "projections" and raw.frames.shape[0] == len(series.files)
    positions = true_positions(raw.frames, positions) if single else positions
    if not (missing := series.missing(positions)):
        finding = "They rise unevenly, but the views follow each other in even steps, so no file is missing."
        raw.steps.append(Step("File numbers", finding, "measured"))
    elif not single:
        raise InputError(
            f"{folder}: {missing}. Only single projections can be skipped: restore what is lost."
        )
    elif not skip_missing:
        raise InputError(
            f"{folder}: {missing}. Restore what is lost, or give --skip_missing to go on without."
        )
    else:
        raw.positions = positions
        raw.steps.append(Step("Missing files", f"{missing}. Their angles are left out too.", "given"))


def _take_fields(raw: RawScan) -> None:
    if not (found := fields_among(raw.frames)):
        return
    (flat, dark), stored = found, raw.frames
    is_view = ~flat & ~dark
    if _listed(raw) == len(is_view):
        _keep_angles(raw, np.flatnonzero(is_view))
    if raw.positions is not None:
        positions = (raw.positions - np.cumsum(~is_view))[is_view]
        raw.positions = positions - positions[0]
    raw.frames = Picked(stored, np.flatnonzero(is_view))
    raw.flats = Fields(Picked(stored, np.flatnonzero(flat)), times=np.cumsum(is_view)[flat] - 0.5)
    raw.darks = raw.darks or (Fields(Picked(stored, np.flatnonzero(dark))) if dark.any() else None)
    finding = (
        f"By their brightness, the series holds {is_view.sum()} projections, {flat.sum()} flats and "
        f"{dark.sum()} darks."
    )
    raw.steps.append(Step("Frames", finding, "measured"))


def _keep_angles(raw: RawScan, frames: Views) -> None:
    if (angles := raw.setup.angles) and angles.listed is not None:
        kept = dataclasses.replace(angles, listed=angles.listed[frames])
        raw.setup = dataclasses.replace(raw.setup, angles=kept)
