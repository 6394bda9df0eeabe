"""`read_scan`: a format's reader, then each step of the calibration."""

import dataclasses
from pathlib import Path
from typing import Any

from n2i.files import user_path
from n2i.scans.blocks import StoredRows
from n2i.scans.calibration import free_grid, placement, trajectory
from n2i.scans.calibration.air import with_air
from n2i.scans.calibration.check.orientation import HORIZONTAL, is_horizontal
from n2i.scans.calibration.counts import find_attenuation
from n2i.scans.calibration.grid import lay_out
from n2i.scans.calibration.margins import BOTH_SIDES, find_truncation, outer_sides
from n2i.scans.calibration.sampling import sample_rows
from n2i.scans.calibration.subset import subset
from n2i.scans.corrections.choosing import find_corrections
from n2i.scans.corrections.flats import without_zingers
from n2i.scans.corrections.survey import Survey
from n2i.scans.formats import read_raw
from n2i.scans.formats.common.finishing import Band
from n2i.scans.formats.datasets.cwi import middle_orbit
from n2i.scans.raw import Origin, Step
from n2i.scans.scan import Scan
from n2i.scans.settings import ScanSettings
from n2i.scans.sinograms import Calibrated
from n2i.settings import PathLike, takes


@takes(ScanSettings)
def read_scan(path: PathLike, **keywords: Any) -> Scan:
    """Read and calibrate a measured scan. What is left at None is read from the files, or measured.

    Args:
        path: A file or folder in one of the formats of docs/formats.md.
    """
    return _read(user_path(path), ScanSettings.of(keywords))


def read_circle(path: PathLike, **keywords: Any) -> Scan:
    """For methods that take each detector row for a slice: of a walnut's three orbits, the middle one."""
    path = user_path(path)
    return dataclasses.replace(read_scan(middle_orbit(path) or path, **keywords), path=path)


def read_band(path: Path, band: Band | None, **keywords: Any) -> Scan:
    """For a quick look: the scan as if its detector had only those rows."""
    return _read(path, ScanSettings.of(keywords), band=band)


def _read(path: Path, asked: ScanSettings, turned_as: Origin = "given", band: Band | None = None) -> Scan:
    raw = read_raw(path, asked, band)
    raw.steps += [Step("Horizontal axis", HORIZONTAL, turned_as)] * bool(asked.horizontal_axis)
    orbit = trajectory if trajectory.applies(raw.setup) else placement
    raw, placed, given, _ = part = subset(path, raw, orbit.stated_placement(path, raw, asked), asked)
    steps, stored = raw.steps, StoredRows(raw.frames)
    raw, in_flats = (raw, 0) if given.zingers is False else without_zingers(raw)
    rows = sample_rows(stored, placed.plane_rows)
    values = stored.read(rows)
    attenuation = find_attenuation(path, raw, stored, rows, values, given)
    survey = Survey.of(stored, attenuation, rows, values, in_flats, given.zingers, steps)

    # The axis is found with a first level of air, and tells which margins can give the final one.
    rough = with_air(attenuation, survey.plane.y, BOTH_SIDES, raw.setup.air, given, [])
    sample = survey.for_the_axis(stored, rough)
    if orbit is placement and not given.horizontal_axis and is_horizontal(sample, placed.geometry, raw):
        if given.horizontal_axis is None:
            return _read(path, dataclasses.replace(asked, horizontal_axis=True), "measured")
        raw.warnings.append("The axis seems to run along the frames' rows. Leave --no-horizontal_axis out.")
    placed = orbit.measure_placement(path, placed, sample, raw, given)
    sides, center = outer_sides(placed.geometry), placed.geometry.axis_column
    attenuation = with_air(attenuation, survey.plane.y, sides, raw.setup.air, given, steps)
    survey = survey.less(attenuation.offset)
    truncated = find_truncation(survey.spread.y, sides, given.truncated, steps)
    corrections, chosen = find_corrections(attenuation, survey, placed, truncated, raw, given)
    grid = (free_grid.lay_out if orbit is trajectory or raw.setup.grid else lay_out)(placed, raw, given)
    stages = [*corrections, *grid.stages]

    chosen |= {"angle_unit": placed.angle_unit, "direction": placed.direction, "layout": raw.layout}
    used = dataclasses.replace(
        given,
        center=part.uncropped(center),
        roll=placed.roll,
        yaw=placed.yaw or given.yaw,
        shifts=None if placed.shifts is None else placed.shifts.tolist(),
        source_row=placed.pivot if placed.geometry.divergence else None,
        image_size=grid.geometry.image_size,
        truncated=truncated,
        **chosen,
    )
    return Scan(
        path=path,
        format=raw.format,
        sinograms=Calibrated(path, stored, attenuation, stages, (used.row_binning, used.binning)),
        geometry=grid.geometry,
        volume_geometry=grid.volume_geometry,
        row_spacing=grid.row_spacing,
        steps=steps,
        settings=used.stored(),
        truncated=truncated,
        reference=raw.reference and raw.reference._replace(row=raw.reference.row // used.row_binning),
        cone=grid.cone,
        warnings=raw.warnings,
        times=raw.times,
        unit=raw.setup.unit,
        files=(*raw.files, Path(given.shifts)) if isinstance(given.shifts, str) else raw.files,
        residuals=placed.residuals,
    )
