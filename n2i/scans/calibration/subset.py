"""Using a part of a scan: some of its views, one time of a long rotation, or some of its columns."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from n2i.errors import InputError
from n2i.indices import parse_indices, parse_span
from n2i.scans.calibration.placement import Placement
from n2i.scans.formats.common.arranged import Picked
from n2i.scans.frames import Views
from n2i.scans.raw import RawScan, Step, origin_of
from n2i.scans.settings import ScanSettings

FEWEST_VIEWS, FEWEST_COLUMNS = 2, 4
COLUMN_NUMBER = re.compile(r"(?:(?<=column )|(?<=column, )|(?<=--center ))-?\d+(?:\.\d+)?")


class Subset(NamedTuple):
    """A scan as if nothing else had been measured. Its columns count from the stored `first_column`."""

    raw: RawScan
    placed: Placement
    given: ScanSettings
    first_column: int = 0

    def uncropped(self, center: float) -> float:
        """The axis as `--center` counts it. The scan's findings and warnings are renumbered likewise."""

        def renumbered(text: str) -> str:
            return COLUMN_NUMBER.sub(lambda number: f"{float(number[0]) + self.first_column:g}", text)

        if self.first_column:
            self.raw.steps[:] = [step._replace(finding=renumbered(step.finding)) for step in self.raw.steps]
            self.raw.warnings[:] = map(renumbered, self.raw.warnings)
        return center + self.first_column


def subset(path: Path, raw: RawScan, placed: Placement, given: ScanSettings) -> Subset:
    count, _, width = raw.frames.shape
    (views, times), columns = _views(path, raw, given), _columns(path, raw, given)
    if len(views) == count and len(columns) == width:
        return Subset(raw, placed, given)
    first, kept = columns.start, np.s_[..., columns.start : columns.stop]
    geometry = placed.geometry[views]
    if len(columns) < width:
        geometry = geometry.replace(detectors=len(columns), center=geometry.axis_column - first)
    stated = [None if center is None else center - first for center in (raw.setup.center, given.center)]
    raw = replace(
        raw,
        frames=Picked(raw.frames, views, columns),
        setup=replace(raw.setup, center=stated[0]),
        flat=None if raw.flat is None else raw.flat[kept],
        dark=None if raw.dark is None else raw.dark[kept],
        flats_in_time=[(_place(frame, views), flat[kept]) for frame, flat in raw.flats_in_time],
        positions=None if raw.positions is None else raw.positions[views],
        times=times,
    )
    return Subset(raw, replace(placed, geometry=geometry), replace(given, center=stated[1]), first)


def _views(path: Path, raw: RawScan, given: ScanSettings) -> tuple[Views, int]:
    """The views to use, and how many times the scan has."""
    count, times = raw.frames.shape[0], raw.times
    views = np.arange(count)
    if given.views is not None:
        views = np.array(parse_indices("--views", given.views, count, "view", path))
    if length := given.views_per_frame:
        if times > 1:
            raise InputError(f"{path}: it holds {times} times already. Leave --views_per_frame out.")
        if length > len(views):
            raise InputError(f"--views_per_frame is {length}, but {path} has {len(views)} views. Give fewer.")
        step, time = given.frame_step or length, given.time or 0
        times, spare = 1 + (len(views) - length) // step, (len(views) - length) % step
        if not 0 <= time < times:
            raise InputError(f"{path}: it holds times 0 to {times - 1}, and no time {time}. Check --time.")
        views = views[time * step :][:length]
        finding = f"Time {time} of 0 to {times - 1}. Each has {length} views, and starts {step} later."
        finding += f" The last {spare} views fill none." * bool(spare)
        raw.steps.append(Step("Time", finding, origin_of(given.time)))
    if given.skip_views is not None:
        views = np.setdiff1d(views, parse_indices("--skip_views", given.skip_views, count, "view", path))
    if len(views) < FEWEST_VIEWS:
        raise InputError(f"{path}: only {len(views)} of its views are left. Check --views and --skip_views.")
    if len(views) < count:
        finding = f"{len(views)} of the {count} are used, from view {views[0]} to {views[-1]}."
        raw.steps.append(Step("Views", finding, "given"))
    return views, times


def _columns(path: Path, raw: RawScan, given: ScanSettings) -> range:
    width = raw.frames.shape[2]
    if given.columns is None:
        return range(width)
    columns = parse_span("--columns", given.columns, width, "column", path)
    if len(columns) < FEWEST_COLUMNS:
        raise InputError(f"--columns {given.columns} leaves too few of the {width} columns. Give more.")
    axis = raw.setup.center if given.center is None else given.center
    if axis is not None and not columns[0] <= axis <= columns[-1]:
        raise InputError(
            f"--columns {given.columns} leaves out the axis, at column {axis:g}. Give columns on both sides "
            "of it, or crop the image with --box."
        )
    finding = f"Only {columns[0]} to {columns[-1]} are used. The axis still counts from the whole detector."
    raw.steps.append(Step("Columns", finding, "given"))
    return columns


def _place(frame: float, views: Views) -> float:
    """Where a stored frame stands among these views, or how far before or after them."""
    nearest = float(np.clip(frame, views[0], views[-1]))
    return float(np.interp(nearest, views, np.arange(len(views)))) + frame - nearest
