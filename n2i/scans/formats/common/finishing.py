"""What every format's scan goes through between its reader and the calibration."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from n2i.errors import InputError
from n2i.scans.formats import folders
from n2i.scans.formats.common.arranged import Picked, Shifted, oriented
from n2i.scans.formats.common.fields import average_fields
from n2i.scans.formats.common.wrapped import Unwrapped, can_wrap, is_wrapped
from n2i.scans.frames import Frames, Transposed, check_frames, sampled
from n2i.scans.raw import Orientation, RawScan, Step
from n2i.scans.settings import ScanSettings

Band: TypeAlias = Callable[[RawScan], range | None]
"""Picks some detector rows, which then stand for the scan. None leaves all."""


def finish(path: Path, raw: RawScan, given: ScanSettings, band: Band | None = None) -> RawScan:
    if given.layout and raw.layout is None:
        raise InputError(f"{path}: {raw.format} fixes the order of its axes. Leave --layout out.")
    if raw.times == 1 and given.time and not given.views_per_frame:
        raise InputError(f"{path}: it holds one time, and no time {given.time}. Leave --time out.")
    for kind, named in ("flats", given.flats), ("darks", given.darks):
        if named:
            files = folders.named_files(named)
            setattr(raw, kind, folders.open_fields(kind.title(), files, raw.frames, "given", raw.steps))
    if given.unwrap and (given.values or raw.values) != "line_integrals":
        _unwrap(raw)
    _orient(raw)
    check_frames(path, raw.frames)
    _check_size(path, raw)
    if given.horizontal_axis:
        _transpose(raw)
        check_frames(path, raw.frames)
    if rows := band and band(raw):
        _crop(raw, rows)
    average_fields(raw, given.robust_flats)
    _shift(raw)
    raw.warnings[:0] = raw.setup.warnings
    size = "{} views of {} × {} pixels".format(*raw.frames.shape)
    raw.steps.insert(0, Step("Format", f"{raw.format}: {size}, stored as {raw.frames.stored_as}.", "read"))
    return raw


def _change_all(raw: RawScan, change: Callable[[Frames], Frames]) -> None:
    raw.frames = change(raw.frames)
    raw.flats, raw.darks = (one and one._replace(frames=change(one.frames)) for one in (raw.flats, raw.darks))


def _unwrap(raw: RawScan) -> None:
    if not is_wrapped([raw.frames, raw.flats.frames] if raw.flats else [raw.frames]):
        return
    _change_all(raw, lambda frames: Unwrapped(frames) if can_wrap(frames) else frames)
    finding = "The brightest counts were saved as negative numbers, and are read as unsigned."
    raw.steps.append(Step("Wrapped counts", finding, "measured"))
    if sampled(raw.frames, 16, 16).min() >= 256**raw.frames.dtype.itemsize // 2:
        raw.warnings.append(
            "All counts are negative. They are read as unsigned ones that wrapped. If the detector shifted "
            "or negated them instead, the grey values are wrong: save the true counts."
        )


def _orient(raw: RawScan) -> None:
    orientation = raw.setup.orientation
    if orientation is None or not any(orientation):
        return
    _change_all(raw, lambda frames: oriented(frames, orientation))
    words = ("flipped top to bottom", "flipped left to right", "transposed")
    done = " and ".join(word for word, applies in zip(words, orientation, strict=True) if applies)
    raw.steps.append(Step("Orientation", f"Each frame is {done}. Rows and columns count after that.", "read"))


def _transpose(raw: RawScan) -> None:
    _change_all(raw, lambda frames: oriented(frames, Orientation(transpose=True)))
    raw.shifts, setup = None if raw.shifts is None else raw.shifts[:, ::-1], raw.setup
    if setup.row_spacing:
        raw.setup = dataclasses.replace(
            setup, detector_spacing=setup.row_spacing, row_spacing=setup.detector_spacing
        )


def _crop(raw: RawScan, rows: range) -> None:
    by_rows = 1, 0, 2
    _change_all(raw, lambda frames: Transposed(Picked(Transposed(frames, by_rows), np.array(rows)), by_rows))
    if raw.setup.source_row is not None:
        raw.setup = dataclasses.replace(raw.setup, source_row=raw.setup.source_row - rows.start)


def _check_size(path: Path, raw: RawScan) -> None:
    """Rows may have been cropped; other columns would mean another pixel size."""
    setup, (_, rows, columns) = raw.setup, raw.frames.shape
    if setup.frame_shape and columns != setup.frame_shape[1]:
        raise InputError(
            f"{path}: the projections have {columns} columns, but {setup.source} describes "
            f"{setup.frame_shape[1]}. If they were binned or cropped, describe them in --geometry FILE."
        )
    if (
        setup.frame_shape
        and rows != setup.frame_shape[0]
        and setup.source_row is not None
        and setup.origin == "read"
    ):
        row = setup.source_row - (setup.frame_shape[0] - rows) / 2
        raw.setup = dataclasses.replace(setup, source_row=row)
        raw.warnings.append(
            f"The projections have {rows} of the {setup.frame_shape[0]} rows that {setup.source} describes, "
            "and are taken to be the middle ones. If they are not, give --source_row."
        )


def _shift(raw: RawScan) -> None:
    if raw.shifts is None or not raw.shifts.any():
        return
    raw.frames = Shifted(raw.frames, raw.shifts, raw.flat, raw.dark)
    finding = f"Each view is moved as the file prescribes, by up to {np.abs(raw.shifts).max():.3g} pixels"
    if raw.flat is not None:
        raw.values, finding = "transmission", f"{finding}, after its division by the flat"
    raw.flat, raw.dark, raw.flats_in_time = None, None, []
    raw.steps.append(Step("Shifts", f"{finding}.", "read"))
