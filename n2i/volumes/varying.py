"""`n2i.contact_sheet`: one slice for each value of a setting, to choose it by eye."""

import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from n2i.errors import InputError, did_you_mean
from n2i.files import user_path
from n2i.indices import indices_text, parse_indices
from n2i.passes.engine import Array, Engine
from n2i.passes.progress import Progress, SilentProgress
from n2i.passes.transform import LazyScan
from n2i.process_state import preserved
from n2i.report.contact_sheet import VariedSlice, draw_contact_sheet
from n2i.report.preview import check_replaceable
from n2i.scans import Scan
from n2i.scans.calibration import trajectory
from n2i.scans.raw import RawScan
from n2i.scans.reading import read_band
from n2i.scans.settings import ScanSettings
from n2i.scans.working import working_scan
from n2i.settings import PathLike, takes
from n2i.volumes import recipe
from n2i.volumes.fitting import Task, choose
from n2i.volumes.options import OF_ONE_SLICE, Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.voxels import parse_box
from n2i.volumes.processes import Processes
from n2i.volumes.unused import unused_flags
from n2i.volumes.writing import Cutout

MOST_VALUES = 24
# Of a scan with more values, so many rows on each side of the slice are read, unless one of these is set.
LARGE, BAND_REACH = 2**28, 2
ACROSS_ROWS = ("roll", "yaw", "source_row", "align", "shifts", "paganin", "smooth")
AXIS = (*recipe.AXIS, "direction", "horizontal_axis")
# The axis is found once, so that only the setting differs, unless that is one of these.
MOVES_THE_AXIS = ("geometry", "layout", "entry", "angle_unit", "direction", "horizontal_axis")


@takes(Options, ScanSettings)
@preserved()
def contact_sheet(
    path: PathLike,
    vary: Mapping[str, Iterable[Any]],
    out: PathLike | None = None,
    *,
    progress: Progress | None = None,
    **keywords: Any,
) -> list[Array]:
    """What `n2i inspect --vary` does. It returns the middle one of `slices`, for each of the values.

    It trains nothing. The method is FBP, unless `weights`, `stages`, `alpha` or `method` name another.

    Args:
        path: The scan's file or folder.
        vary: One setting and its values, like `{"center": [29, 30, 31]}`. It is a keyword of `read_scan`, or
            else method, weights, stages, alpha, filter or smooth.
        out: The PNG to draw, if any.
        progress: Is told how it goes. None raises the warnings as Python's, and is otherwise silent.
    """
    progress, path = progress or Progress(), user_path(path)
    given = recipe.replayed(recipe.checked(keywords), path)
    key, values = _checked(vary)
    if out is not None:
        check_replaceable(user_path(out))
    panels, warnings, band = [], dict[str, None](), _Band(path, [given | {key: value} for value in values])
    for value, scan in zip(values, _scans(path, key, values, given, band), strict=True):
        progress.say(label := f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}")
        options = _options(given | {key: value})
        warnings |= dict.fromkeys([*scan.warnings, *unused_flags({key: value}, options, scan)])
        index = band.index if band.rows else _middle(scan.select(indices_text(options.slices)))
        image = _slice(scan, index - band.rows.start, options)
        panels.append(VariedSlice(label, index, image, scan.geometry.pixel_size))
    if rows := band.rows:
        progress.say(
            f"Of this large scan, only rows {rows.start}:{rows.stop} were read. So neither the axis's "
            "tilt nor the views' shifts were measured, and stripes were judged within those rows."
        )
    for text in warnings:
        progress.warn(text)
    if out is not None:
        draw_contact_sheet(panels, path.resolve().name, scan.unit, user_path(out))
    return [panel.image for panel in panels]


class _Band:
    """Picks the few rows about a slice of a large scan, if they are all that its FBP needs."""

    def __init__(self, path: Path, variants: list[dict[str, Any]]) -> None:
        self.path, self.rows, self.index = path, range(0), 0
        self.slices = variants[0].get("slices")
        self.is_enough = not any(
            any(map(given.get, ACROSS_ROWS))
            or given.get("row_binning", 1) > 1
            or _options(given).method != "fbp"
            for given in variants
        )

    def __call__(self, raw: RawScan) -> range | None:
        setup, count = raw.setup, raw.frames.shape[1]
        is_level = not (trajectory.applies(setup) or setup.grid or setup.roll) and raw.shifts is None
        if not (self.is_enough and is_level and math.prod(raw.frames.shape) > LARGE):
            return None
        source_row = (count - 1) / 2 if setup.source_row is None else setup.source_row
        self.index = _middle(parse_indices("--slices", self.slices or ":", count, "row", self.path))
        if setup.beam == "cone" and not self.slices:
            self.index = min(max(0, math.ceil(source_row)), count - 1)
        if setup.beam != "cone" or abs(self.index - source_row) <= 1:
            self.rows = range(count)[max(0, self.index - BAND_REACH) : self.index + BAND_REACH + count % 2]
        return self.rows


def _middle(slices: list[int]) -> int:
    return slices[len(slices) // 2]


def _checked(vary: Mapping[str, Iterable[Any]]) -> tuple[str, list[Any]]:
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise InputError("--vary takes one setting at a time, with its values.")
    [(key, values)] = ((key, list(values)) for key, values in vary.items())
    settings = {name: one for name, one in recipe.declared().items() if name in OF_ONE_SLICE}
    settings |= ScanSettings.declared()
    if not (one := next((one for one in settings.values() if key in (one.name, one.alias)), None)):
        raise InputError(f"--vary: '{key}' is no setting that changes a slice. {did_you_mean(key, settings)}")
    if not 0 < len(values) <= MOST_VALUES:
        raise InputError(f"--vary {key} has {len(values)} values. Give from 1 to {MOST_VALUES}.")
    return one.name, [one.checked(value) for value in values]


def _scans(path: Path, key: str, values: list[Any], given: dict[str, Any], band: _Band) -> Iterator[Scan]:
    """The files are read again only where the setting needs that."""
    reading = ScanSettings.among(given)
    if key == "center" or key in OF_ONE_SLICE:
        scan = read_band(path, band, **reading)
        yield from (_with_axis_at(scan, value) if key == "center" else scan for value in values)
        return
    for value in values:
        yield (scan := read_band(path, band, **reading | {key: value}))
        reading = reading if key in MOVES_THE_AXIS else reading | recipe.used(scan.settings, AXIS)


def _with_axis_at(scan: Scan, center: float | None) -> Scan:
    if center is None:
        return scan
    if scan.settings["center"] is None:
        raise InputError(
            f"{scan.path}: each of its views has a geometry of its own, so --center cannot vary."
        )
    column = scan.geometry.axis_column + (center - scan.settings["center"]) / scan.settings["binning"]
    if not 0 <= column <= scan.geometry.detectors - 1:
        raise InputError(
            f"--vary center: column {center:g} is off the detector. Try near {scan.settings['center']:g}."
        )
    geometries = {
        name: getattr(scan, name).replace(center=column) for name in ("geometry", "volume_geometry")
    }
    return replace(scan, **geometries)


def _options(given: dict[str, Any]) -> Options:
    settings = {name: one for name, one in Options.declared().items() if given.get(name) is not None}
    implied = (one.method for name, one in settings.items() if name in OF_ONE_SLICE and one.method)
    method = given.get("method") or next(implied, "fbp")
    kept = {name: given[name] for name, one in settings.items() if one.method in (None, method)}
    shipped = {"weights": "sparse" if given.get("stages") else "general"} if method == "learned" else {}
    return Options.of(shipped | kept | {"method": method, "devices": 1})


def _slice(scan: Scan, index: int, options: Options) -> Array:
    """Outside the scanned circle it is zero."""
    working, processes, asked = working_scan(scan), Processes(options, alone=True), scan.stacked_geometry
    fitter, engine = choose(options, asked), Engine(processes.budget(), processes.device, SilentProgress())
    geometry = fitter.taken(working.stacked_geometry)
    with tempfile.TemporaryDirectory(prefix="n2i-") as folder:
        task = Task(working.sinograms, geometry, [index], engine, processes, Destination(Path(folder)))
        method, _ = fitter.fit(task)
    box = parse_box(None if options.box in (None, "auto") else str(options.box), asked.image_shape[1:])
    lazy = LazyScan.of(working.sinograms, geometry, working.weights, engine.device)
    return np.asarray(Cutout.of(box, asked, geometry, mask=True).volume(engine, method, lazy, [index])[0])
