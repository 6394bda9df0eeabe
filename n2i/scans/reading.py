"""`read_scan`: a format's reader, then each step of the calibration."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from n2i.errors import InputError
from n2i.scans.blocks import RowBlocks
from n2i.scans.calibration.alignment import align
from n2i.scans.calibration.angles import resolve_angles
from n2i.scans.calibration.attenuation import find_attenuation
from n2i.scans.calibration.beam import detector_geometry, find_cone, with_grid
from n2i.scans.calibration.margins import find_truncation
from n2i.scans.calibration.stripes import find_stripes
from n2i.scans.formats import read_raw
from n2i.scans.frames import ALL, BLOCK_VALUES, Array, Frames
from n2i.scans.overrides import Overrides
from n2i.scans.scan import Scan
from n2i.scans.sinograms import Sinograms

SAMPLE_ROWS = 7  # the calibration looks at no more


def read_scan(
    path: str | os.PathLike[str],
    *,
    geometry: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    center: float | None = None,
    image_size: int | None = None,
    binning: int = 1,
    values: str | None = None,
    flats: str | os.PathLike[str] | None = None,
    darks: str | os.PathLike[str] | None = None,
    air: float | str | None = None,
    angle_unit: str | None = None,
    direction: str | None = None,
    layout: str | None = None,
    stripes: bool | None = None,
    truncated: bool | None = None,
    skip_missing: bool = False,
    fill_nan: bool = False,
    entry: str | None = None,
    time: int | None = None,
) -> Scan:
    """Read and calibrate a measured scan. What is left at None is read from the files, or guessed.

    Args:
        path: A file or folder in one of the formats of docs/formats.md.
        geometry: A geometry file, or its keys as a dict. It wins over what the scan itself says.
        center: The column that the axis projects on, from 0, before binning.
        image_size: Crops or pads the image about the axis.
        binning: Averages this many neighbouring columns.
        values: What the scan holds: "counts", "transmission" or "line_integrals".
        flats: A file, folder or pattern of frames taken without the object.
        darks: The same, without the beam.
        air: The value that air reads, or "margins" to take it from each view's margins.
        angle_unit: "degrees" or "radians".
        direction: "as_listed", or "reversed" to negate the angles.
        layout: Of a TIFF or .npy: "projections" [view, row, column], "sinograms" [row, view, column] or
            "transposed" [row, column, view].
        stripes: Whether to remove stripes, which reconstruct as rings.
        truncated: Whether the object is wider than the detector.
        skip_missing: Go on without the files that a numbered series lacks, and without their angles.
        fill_nan: Treat NaN as a dead pixel, not as an error.
        entry: The name of the scan, in a file that holds several.
        time: Which time of a dynamic scan, from 0.
    """
    given = Overrides(
        center=center,
        image_size=image_size,
        binning=binning,
        values=values,
        flats=_absolute(flats),
        darks=_absolute(darks),
        air=air,
        angle_unit=angle_unit,
        direction=direction,
        layout=layout,
        stripes=stripes,
        truncated=truncated,
        skip_missing=skip_missing,
        fill_nan=fill_nan,
        entry=entry,
        time=time,
    )
    described = dict(geometry) if isinstance(geometry, Mapping) else _absolute(geometry)
    return _calibrate(Path(path).expanduser(), described, given)


def _calibrate(path: Path, described: str | dict[str, Any] | None, given: Overrides) -> Scan:
    raw = read_raw(path, described, given)
    steps = raw.steps
    angles, unit = resolve_angles(path, raw, given, steps)
    geometry = detector_geometry(path, raw, angles, steps)
    cone = find_cone(raw, geometry, steps)

    count = raw.frames.shape[1]
    rows, stored = _sample(raw.frames, cone.near_rows(count) if cone else list(range(count)))
    attenuation = find_attenuation(path, raw, rows, stored, given, steps)
    sample = np.stack([attenuation(sinogram, row) for sinogram, row in zip(stored, rows, strict=True)])
    truncated = find_truncation(sample, given.truncated, steps)
    geometry, direction = align(sample.mean(axis=0), geometry[attenuation.views], raw.setup, given, steps)
    center = geometry.axis_column
    stripes = find_stripes(sample, center, given.stripes, steps)
    geometry = with_grid(geometry, given, steps)

    used = dataclasses.replace(
        given,
        center=center,
        image_size=geometry.image_size,
        binning=int(given.binning),
        values=attenuation.values,
        air=attenuation.air,
        angle_unit=unit,
        direction=direction,
        layout=raw.layout,
        stripes=stripes,
        truncated=truncated,
    )
    return Scan(
        path=path,
        format=raw.format,
        sinograms=Sinograms(RowBlocks(raw.frames), attenuation, center, stripes, used.binning),
        geometry=geometry,
        steps=steps,
        settings={"geometry": described, **dataclasses.asdict(used)},
        truncated=truncated,
        reference=raw.reference,
        cone=cone,
        warnings=raw.warnings,
        times=raw.times,
        unit=raw.setup.unit,
    )


def _sample(frames: Frames, rows: list[int]) -> tuple[range, Array]:
    """Some evenly spaced rows, and their stored values [row, view, column], read in one pass."""
    views, _, columns = frames.shape
    count = min(SAMPLE_ROWS, max(1, BLOCK_VALUES // (views * columns)), len(rows))
    step = len(rows) // count
    start = rows[0] + (len(rows) - 1 - step * (count - 1)) // 2
    chosen = range(start, start + step * (count - 1) + 1, step)
    return chosen, frames.read(ALL, slice(chosen.start, chosen.stop, step)).transpose(1, 0, 2)


def _absolute(path: str | os.PathLike[str] | None) -> str | None:
    if path is not None and not isinstance(path, str | os.PathLike):
        raise InputError(
            f"A {type(path).__name__} cannot stand for a geometry file, flats or darks. Give a path."
        )
    return None if path is None else str(Path(path).expanduser().absolute())
