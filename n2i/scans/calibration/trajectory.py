"""The placement and the grid of a scan that is no single circle: a helix, laminography, or any vectors.

Its geometry is taken as it is stated. Only the axis of a helix or of laminography is looked for in the data.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.physics.geometry import Grid, VectorBeam
from n2i.physics.geometry.orbit import length, split, turning_vectors
from n2i.scans.calibration.angles import resolve_angles
from n2i.scans.calibration.axis.symmetry import mirror_column
from n2i.scans.calibration.beam import detector_geometry
from n2i.scans.calibration.placement import Placement
from n2i.scans.calibration.sampling import Sample
from n2i.scans.formats.common import orbits
from n2i.scans.raw import RawScan, Setup, Step
from n2i.scans.settings import ScanSettings

PROFILE_VIEWS = 360  # at most, whose mean shows the axis
LEAST_SHIFT = 0.5  # columns from the middle, which that mean can tell


def applies(setup: Setup) -> bool:
    return setup.vectors is not None or bool(setup.rise or setup.tilt or setup.helix)


def stated_placement(path: Path, raw: RawScan, given: ScanSettings) -> Placement:
    """Its geometry is a `VectorBeam`, whose grid is settled later."""
    setup, (_, rows, columns) = raw.setup, raw.frames.shape
    if setup.helix and setup.rise is None and setup.vectors is None:
        raise orbits.helical(setup.source, setup.helix, "Add --geometry FILE with the line 'rise: LENGTH'")
    if setup.beam not in ("cone", "parallel"):
        raise InputError(f"{setup.source}: its trajectory needs 'beam: cone' or 'beam: parallel'. Give one.")
    _refuse_settings(path, setup, given, rows)
    vectors, chosen = _turning(path, raw, given) if setup.vectors is None else _listed(path, raw)
    try:
        parallel = setup.beam == "parallel"
        grid = setup.grid or _endless(vectors, parallel)
        geometry = VectorBeam(vectors=vectors, rows=rows, detectors=columns, grid=grid, parallel=parallel)
    except InputError as error:
        raise InputError(f"{setup.source}: {error}") from None
    raw.steps.append(Step("Trajectory", _described(geometry, setup), setup.origin))
    pitch = float(np.median(length(split(vectors)[3])))
    return Placement(geometry=geometry, rows=rows, row_pitch=pitch, **chosen)


def measure_placement(
    path: Path, stated: Placement, sample: Sample, raw: RawScan, given: ScanSettings
) -> Placement:
    geometry, setup = stated.geometry[sample.attenuation.views], raw.setup
    if given.center is not None:
        step = Step("Axis", f"At column {given.center:g} (--center).", "given")
        geometry = geometry.replace(center=given.center)
    elif setup.vectors is not None or setup.center is not None:
        step = Step("Axis", f"At column {geometry.axis_column:g} ({setup.source}).", setup.origin)
    else:
        views = np.arange(0, geometry.views, math.ceil(geometry.views / PROFILE_VIEWS))
        profiles = np.array([view.mean(0) for view in sample.radiographs(views)])
        found = mirror_column(profiles, geometry.angles[views])
        if found is not None and abs(found - geometry.axis_column) >= LEAST_SHIFT:
            geometry = geometry.replace(center=round(found, 2))
        why = "the middle" if found is None else "about which the mean of the views is symmetric"
        step = Step("Axis", f"At column {geometry.axis_column:g}, {why}.", "measured" if found else "assumed")
        if found is None:
            raw.warnings.append(
                "The views do not show where the axis is, so it is taken to be in the middle. If edges are "
                "doubled, compare some with `n2i inspect SCAN --vary center=A,B,C`."
            )
    raw.steps.append(step)
    return replace(stated, geometry=geometry)


def _refuse_settings(path: Path, setup: Setup, given: ScanSettings, rows: int) -> None:
    """A result's settings.yaml states the neutral values, and must give the scan again."""
    used: dict[str, object] = {"align": given.align, "yaw": given.yaw, "shifts": given.shifts is not None}
    used |= {f"{name} auto": str(getattr(given, name)) == "auto" for name in ("beam_hardening", "scatter")}
    if setup.vectors is not None:
        used |= {"roll": given.roll, "direction": given.direction == "reversed"}
        used |= {"horizontal_axis": given.horizontal_axis}
        used |= {"source_row": given.source_row not in (None, (rows - 1) / 2)}
    if name := next(filter(used.get, used), None):
        raise InputError(f"{path}: --{name} does not suit the trajectory in {setup.source}. Leave it out.")


def _listed(path: Path, raw: RawScan) -> tuple[NDArray[np.float64], dict[str, Any]]:
    """The reader's `angles` number the vectors, so that those of frames which it drops are dropped too."""
    setup, (frames, rows, _) = raw.setup, raw.frames.shape
    assert setup.vectors is not None and setup.angles and setup.angles.listed is not None
    numbers = setup.angles.listed.astype(int)
    if len(numbers) != frames and raw.positions is not None and len(numbers) == raw.positions[-1] + 1:
        numbers = numbers[raw.positions]
    if len(numbers) != frames:
        raise InputError(
            f"{path}: {frames} projections but {len(numbers)} views in {setup.angles.source}. Give one line "
            "of twelve numbers for each projection, in the order of the files."
        )
    return setup.vectors[numbers], {"pivot": (rows - 1) / 2, "angle_unit": "degrees"}


def _turning(path: Path, raw: RawScan, given: ScanSettings) -> tuple[NDArray[np.float64], dict[str, Any]]:
    """The vectors of a circle's keys with a rise or a tilt. The middle of the climb is at height zero."""
    setup, (_, rows, columns) = raw.setup, raw.frames.shape
    if setup.angles is None:
        raise InputError(f"{setup.source}: it states no angles. Add 'angles: {{first: 0, step: 0.5}}'.")
    angles, unit = resolve_angles(path, raw, given, raw.steps)
    direction = given.direction or ("reversed" if setup.angles.reversed else "as_listed")
    angles = np.unwrap(-angles if direction == "reversed" else angles)
    plane = detector_geometry(path, raw, angles % math.tau, raw.steps)
    center = (columns - 1) / 2 if setup.center is None else setup.center
    pivot = next(row for row in (given.source_row, setup.source_row, (rows - 1) / 2) if row is not None)
    roll = math.degrees(setup.roll or 0) if given.roll is None else given.roll
    turns = (angles - (angles.min() + angles.max()) / 2) / math.copysign(math.tau, angles[-1] - angles[0])
    vectors = turning_vectors(
        angles,
        (setup.source_distance or 0, setup.detector_distance or 0) if plane.divergence else None,
        (setup.row_spacing or plane.detector_spacing, plane.detector_spacing),
        ((rows - 1) / 2 - pivot, (columns - 1) / 2 - center),
        math.radians(roll),
        setup.tilt or 0.0,
        (setup.rise or 0.0) * turns,
    )
    return vectors, {"pivot": float(pivot), "roll": roll, "angle_unit": unit, "direction": direction}


def _endless(vectors: NDArray[np.float64], parallel: bool) -> Grid:
    """One huge voxel, about the point that the central rays pass most closely."""
    source, middle, _, _ = split(vectors)
    rays = source if parallel else middle - source
    across = np.eye(3) - rays[:, :, None] * rays[:, None] / (length(rays)[:, None, None] ** 2 + 1e-300)
    point = np.linalg.lstsq(across.sum(0), np.einsum("vij,vj->i", across, middle))[0]
    return Grid((1, 1, 1), 1 + float(np.abs(vectors).max()), np.nan_to_num(point[::-1]))


def _described(geometry: VectorBeam, setup: Setup) -> str:
    orbit, unit = geometry.orbit, f" {setup.unit}" if setup.unit else ""
    finding = f"{geometry.views} views of a {setup.beam} beam ({setup.source})"
    if not orbit.is_round:
        return f"{finding}, which turn about no one axis. FBP has no formula for them, so it iterates."
    axis = "z" if geometry.turns_about_z else "({:.3f}, {:.3f}, {:.3f})".format(*orbit.axis)
    finding += f", which turn about {axis}"
    if (climb := np.ptp(orbit.heights(geometry.vectors))) > geometry.axis_spacing:
        finding += f", and move along it by {climb:.4g}{unit}"
    return finding + (
        f". The rays lean by {math.degrees(orbit.tilt):.3g}°: laminography." if orbit.tilt else "."
    )
