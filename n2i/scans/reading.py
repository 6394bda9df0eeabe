"""`read_scan`: a format's reader, then each step of the calibration."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from n2i.errors import InputError
from n2i.scans.blocks import StoredRows
from n2i.scans.calibration.air import with_air
from n2i.scans.calibration.attenuation import find_attenuation
from n2i.scans.calibration.grid import lay_out
from n2i.scans.calibration.margins import BOTH_SIDES, find_truncation, outer_sides
from n2i.scans.calibration.placement import measure_placement, stated_placement
from n2i.scans.calibration.sampling import sample_rows
from n2i.scans.corrections.choosing import find_corrections
from n2i.scans.corrections.flats import without_zingers
from n2i.scans.corrections.survey import Survey
from n2i.scans.formats import read_raw
from n2i.scans.overrides import Overrides
from n2i.scans.scan import Scan
from n2i.scans.sinograms import Calibrated


def read_scan(
    path: str | os.PathLike[str],
    *,
    geometry: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    center: float | None = None,
    roll: float | None = None,
    source_row: float | None = None,
    image_size: int | None = None,
    binning: int = 1,
    row_binning: int = 1,
    values: str | None = None,
    flats: str | os.PathLike[str] | None = None,
    darks: str | os.PathLike[str] | None = None,
    air: float | str | None = None,
    angle_unit: str | None = None,
    direction: str | None = None,
    layout: str | None = None,
    zingers: bool | None = None,
    interpolate_flats: bool | None = None,
    fading: bool | None = None,
    nonlinear: bool | None = None,
    stripes: bool | None = None,
    deblur: float | str | None = None,
    paganin: float | None = None,
    energy: float | None = None,
    propagation: float | None = None,
    pitch: float | None = None,
    beam_hardening: str | Sequence[float] | None = None,
    truncated: bool | None = None,
    skip_missing: bool = False,
    fill_nan: bool = False,
    robust_flats: bool = True,
    unwrap: bool = True,
    match_frames: bool = True,
    entry: str | None = None,
    time: int | None = None,
) -> Scan:
    """Read and calibrate a measured scan. What is left at None is read from the files, or guessed.

    Args:
        path: A file or folder in one of the formats of docs/formats.md.
        geometry: A geometry file, or its keys as a dict. It wins over what the scan itself says.
        center: The column that the axis projects on, from 0, before binning. If the axis is tilted, it
            is the column in the source's row or, with parallel rays, in the middle row.
        roll: The axis's tilt on the detector, in degrees. If positive, later rows have it further right.
        source_row: The detector row that is level with the source, from 0, before binning.
        image_size: Crops or pads the image about the axis.
        binning: Averages this many neighbouring columns.
        row_binning: Averages this many neighbouring rows. Rows and slices are then counted after it.
        values: What the scan holds: "counts", "transmission" or "line_integrals".
        flats: A file, folder or pattern of frames taken without the object.
        darks: The same, without the beam.
        air: The value that air reads, or "margins" to take it from each view's margins.
        angle_unit: "degrees" or "radians".
        direction: "as_listed", or "reversed" to negate the angles.
        layout: Of a TIFF or .npy: "projections" [view, row, column], "sinograms" [row, view, column] or
            "transposed" [row, column, view].
        zingers: Whether to remove the bright spots of stray rays.
        interpolate_flats: Whether each view gets its own flat, between those taken before and after it.
        fading: Whether to follow the beam's strength by the air in each view, unless `air` is given.
        nonlinear: Whether to replace detector pixels whose error changes from view to view.
        stripes: Whether to remove stripes, which reconstruct as rings.
        deblur: Undoes a Gaussian blur of the detector: its σ in columns, before binning, or "auto".
        paganin: Retrieves the phase of a material with this δ/β. The next three are for it alone.
        energy: In keV.
        propagation: From the object to the detector, in mm.
        pitch: The width of a detector pixel, in mm, before binning.
        beam_hardening: Coefficients (a, b, …) that replace y by ay + by² + …, or "auto" for one material.
        truncated: Whether the object is wider than the detector.
        skip_missing: Go on without the files that a numbered series lacks, and without their angles.
        fill_nan: Treat NaN as a dead pixel, not as an error.
        robust_flats: Leave outlying frames, and zingers, out of the mean flat and the mean dark.
        unwrap: Read counts that wrapped below zero in a signed integer type as unsigned.
        match_frames: Where frames were dropped, match the others to their angles by the file's frame numbers.
        entry: The name of the scan, in a file that holds several.
        time: Which time of a dynamic scan, from 0.
    """
    given = Overrides(
        center=center,
        roll=roll,
        source_row=source_row,
        image_size=image_size,
        binning=binning,
        row_binning=row_binning,
        values=values,
        flats=_absolute(flats),
        darks=_absolute(darks),
        air=air,
        angle_unit=angle_unit,
        direction=direction,
        layout=layout,
        zingers=zingers,
        interpolate_flats=interpolate_flats,
        fading=fading,
        nonlinear=nonlinear,
        stripes=stripes,
        deblur=deblur,
        paganin=paganin,
        energy=energy,
        propagation=propagation,
        pitch=pitch,
        beam_hardening=beam_hardening,
        truncated=truncated,
        skip_missing=skip_missing,
        fill_nan=fill_nan,
        robust_flats=robust_flats,
        unwrap=unwrap,
        match_frames=match_frames,
        entry=entry,
        time=time,
    )
    described = dict(geometry) if isinstance(geometry, Mapping) else _absolute(geometry)
    return _calibrate(Path(path).expanduser(), described, given)


def _calibrate(path: Path, described: str | dict[str, Any] | None, given: Overrides) -> Scan:
    raw = read_raw(path, described, given)
    steps, stored = raw.steps, StoredRows(raw.frames)
    placed = stated_placement(path, raw, given)
    raw, in_flats = (raw, 0) if given.zingers is False else without_zingers(raw)
    rows = sample_rows(stored, placed.plane_rows)
    values = stored.read(rows)
    attenuation = find_attenuation(path, raw, rows, values, given, steps)
    survey = Survey.of(stored, attenuation, rows, values, in_flats, given.zingers, steps)

    # The axis is found with a first level of air, and tells which margins can give the final one.
    rough = with_air(attenuation, survey.plane.y, BOTH_SIDES, raw.setup.air, given, [])
    placed = measure_placement(path, placed, survey.for_the_axis(stored, rough), raw, given)
    sides, center = outer_sides(placed.geometry), placed.geometry.axis_column
    attenuation = with_air(attenuation, survey.plane.y, sides, raw.setup.air, given, steps)
    survey = survey.less(attenuation.offset)
    truncated = find_truncation(survey.spread.y, sides, given.truncated, steps)
    corrections, chosen = find_corrections(attenuation, survey, placed, truncated, raw, given)
    grid = lay_out(placed, raw, given)
    stages = [*corrections, *grid.stages]

    used = dataclasses.replace(
        given,
        center=center,
        roll=placed.roll,
        source_row=placed.pivot if placed.geometry.divergence else None,
        image_size=grid.geometry.image_size,
        binning=int(given.binning),
        row_binning=int(given.row_binning),
        angle_unit=placed.angle_unit,
        direction=placed.direction,
        layout=raw.layout,
        truncated=truncated,
        **chosen,
    )
    return Scan(
        path=path,
        format=raw.format,
        sinograms=Calibrated(path, stored, stages, grid.geometry.views, (used.row_binning, used.binning)),
        geometry=grid.geometry,
        volume_geometry=grid.volume_geometry,
        row_spacing=grid.row_spacing,
        steps=steps,
        settings={"geometry": described, **dataclasses.asdict(used)},
        truncated=truncated,
        reference=raw.reference and raw.reference._replace(row=raw.reference.row // used.row_binning),
        cone=grid.cone,
        warnings=raw.warnings,
        times=raw.times,
        unit=raw.setup.unit,
        files=raw.files,
    )


def _absolute(path: str | os.PathLike[str] | None) -> str | None:
    if path is not None and not isinstance(path, str | os.PathLike):
        raise InputError(
            f"A {type(path).__name__} cannot stand for a geometry file, flats or darks. Give a path."
        )
    return None if path is None else str(Path(path).expanduser().absolute())
