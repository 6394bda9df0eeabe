"""A grid that is placed apart from the detector: as a geometry file states it, or what the rays cover."""

import math
from dataclasses import replace

import numpy as np

from n2i import limits
from n2i.errors import InputError
from n2i.physics.coverage import is_offset
from n2i.physics.geometry import Geometry, Grid, VectorBeam
from n2i.physics.geometry.orbit import length, split
from n2i.scans.calibration import grid as circular
from n2i.scans.calibration import trajectory
from n2i.scans.calibration.grid import Layout, long_side
from n2i.scans.calibration.placement import Placement
from n2i.scans.raw import RawScan, Step
from n2i.scans.settings import ScanSettings
from n2i.scans.stages import Stage

FEWEST_VIEWS = 0.3  # of those that see a typical height, must see one for it to get a slice


def lay_out(placed: Placement, raw: RawScan, given: ScanSettings) -> Layout:
    """Of a trajectory, or of a circular scan whose file states a grid."""
    stated, (geometry, stages) = raw.setup.grid, _binned(placed, raw, given)
    try:
        geometry = geometry.as_vectors()
        geometry = geometry.replace(grid=stated or _covered(geometry, is_offset(placed.geometry)))
    except InputError as error:
        raise InputError(f"{raw.setup.source}: {error}") from None
    if given.image_size not in (None, geometry.image_size):
        geometry = geometry.replace(image_size=given.image_size)
    (count, rows, columns), middle = geometry.image_shape, ", ".join(f"{at:g}" for at in geometry.grid.middle)
    finding = (
        f"{count} slices, {geometry.slice_spacing:g} thick, of {rows} × {columns} pixels of "
        f"{geometry.pixel_size:g}, about (z, y, x) = ({middle})."
    )
    if geometry.missing_cone and not stated:
        finding += " A `grid` no thicker than the sample is faster, and gives a better result."
    raw.steps.append(Step("Grid", finding, "given" if stated else "read"))
    return Layout(geometry.plane, geometry, geometry.slice_spacing, None, stages)


def _binned(placed: Placement, raw: RawScan, given: ScanSettings) -> tuple[Geometry, list[Stage]]:
    if trajectory.applies(raw.setup):
        circular.binned_placement(placed, given.row_binning, given.binning, raw.steps)  # for its checks
        return placed.geometry.as_vectors().binned(given.binning, given.row_binning), []
    layout = circular.lay_out(placed, raw, replace(given, image_size=None))
    raw.steps[:] = [step for step in raw.steps if step.name != "Image"]
    return layout.volume_geometry.stacked(placed.rows // given.row_binning, layout.row_spacing), layout.stages


def _covered(geometry: VectorBeam, is_wide: bool) -> Grid:
    """With voxels as large as the detector's pixels at the object."""
    pixel, orbit = geometry.axis_spacing, geometry.orbit
    size = math.ceil(2 * long_side(geometry) - 1e-6) if is_wide else geometry.detectors
    size = min(size, limits.MAX_IMAGE_SIZE)
    if not geometry.turns_about_z:
        return Grid([max(size, geometry.rows)] * 3, pixel, np.round(geometry.grid.middle, 9) + 0)
    thickness = float(np.median(length(split(geometry.vectors)[3]))) / geometry.magnification
    ends = [orbit.heights(geometry.vectors, side * geometry.rows / 2) for side in (-1, 1)]
    low, high = np.sort(np.minimum(*ends)), np.sort(np.maximum(*ends))
    views = max(1, round(FEWEST_VIEWS * np.median(np.arange(1, len(low) + 1) - high.searchsorted(low))))
    bottom, top = low[views - 1], high[-views]
    middle = np.round([(bottom + top) / 2, orbit.point[1], orbit.point[0]], 9) + 0
    return Grid((max(1, round((top - bottom) / thickness)), size, size), (thickness, pixel, pixel), middle)
