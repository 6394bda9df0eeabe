"""A quick look at a scan: one slice in full, and two cuts along the axis through a coarse volume."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from n2i.passes.arrays import LazyArray
from n2i.passes.engine import Array, Engine
from n2i.passes.planning import Budget
from n2i.passes.transform import LazyScan
from n2i.physics.geometry import Geometry, VolumeGeometry
from n2i.physics.geometry.orbit import unit
from n2i.report.geometry_charts import panels
from n2i.report.orbit import OrbitSketch
from n2i.report.preview import Preview
from n2i.scans import Scan
from n2i.scans.frames import binned
from n2i.scans.working import working_scan
from n2i.volumes.options import Options
from n2i.volumes.scan_report import LEAST_HEIGHT

MAX_PIXELS = 1024  # along a side of the slice; a wider one is made with larger pixels
COARSE_PIXELS = 256  # along a side of the coarse volume, at most
COARSE_VALUES = 2**27  # are read for it, at most, unless that leaves fewer than LEAST_ROWS
LEAST_ROWS = 32
BUDGET = Budget(Options().memory_bytes)


def preview(scan: Scan, index: int) -> Preview:
    """Outside the scanned circle the slice is NaN."""
    working = working_scan(scan)
    geometry = _on_grid(working.volume_geometry, scan.geometry, MAX_PIXELS)
    cutoff = geometry.image_size / scan.geometry.image_size
    image = _fbp(working.sinograms, geometry.stacked(len(scan.sinograms)), [index], cutoff)[0]
    volume = scan.stacked_geometry
    inside, [row] = _on_grid(volume, scan.geometry, MAX_PIXELS).scanned, volume.rays_at(index).rows
    rows, cuts = _cuts(working, scan.geometry) if len(volume.all_slices) >= LEAST_HEIGHT else (range(0), None)
    return Preview(
        title=scan.path.resolve().name,
        row=index,
        sinogram=scan.sinograms[row],
        binning=scan.settings["binning"],
        center=scan.settings["center"],
        image=np.where(inside, image, np.nan),
        half_width=scan.geometry.half_width,
        unit=scan.unit,
        cuts=cuts,
        slices=rows,
        slice_spacing=scan.row_spacing,
        first_column=_first_column(scan),
        orbit=None if volume.planar_rows else _orbit(volume),
        detector_row=row,
        charts=panels(scan.residuals, scan.settings["shifts"]),
    )


def _orbit(geometry: VolumeGeometry) -> OrbitSketch:
    grid, sources = geometry.grid, geometry.vectors[:, :3]
    middle, half = np.array(grid.middle[::-1]), np.multiply(grid.shape, grid.voxel_size)[::-1] / 2
    if not geometry.divergence:
        sources = geometry.vectors[:, 3:6] - 2 * half.max() * unit(sources)
    return OrbitSketch(sources, not geometry.divergence, middle - half, middle + half)


def _first_column(scan: Scan) -> float:
    center, binning = scan.settings["center"], scan.settings["binning"]
    return (
        round(center - (scan.geometry.axis_column + 0.5) * binning + 0.5) if scan.settings["columns"] else 0
    )


def _fbp(y: Any, geometry: VolumeGeometry, slices: Sequence[int], cutoff: float = 1.0) -> Array:
    def method(scan: LazyScan, engine: Engine) -> LazyArray:
        return scan.A.fbp(scan.y, cutoff=cutoff, tall=True)

    return Engine(BUDGET).volume(method, LazyScan.of(y, geometry), slices)


def _on_grid(geometry: Geometry, asked: Geometry, most: int) -> Geometry:
    """With the image of `asked`, in at most so many pixels along a side."""
    size = min(asked.image_size, most)
    return geometry.replace(image_size=size, pixel_size=2 * asked.half_width / size)


def _cuts(scan: Scan, asked: Geometry) -> tuple[range, tuple[Array, Array]]:
    rows, volume = coarse_volume(scan, asked)
    return rows, (volume[:, volume.shape[1] // 2], volume[:, :, volume.shape[2] // 2])


def coarse_volume(scan: Scan, asked: Geometry) -> tuple[range, Array]:
    """Some slices' numbers, and their FBP from evenly spaced detector rows with binned columns."""
    geometry, height = _on_grid(scan.volume_geometry, asked, COARSE_PIXELS), len(scan.sinograms)
    count = min(COARSE_PIXELS, max(LEAST_ROWS, COARSE_VALUES // (geometry.views * geometry.detectors)))
    skip, binning = math.ceil(height / count), max(1, int(geometry.pixel_size / geometry.axis_spacing))
    binning = min(binning, geometry.detectors)
    rows, columns = range(skip // 2, height, skip), geometry.detectors // binning
    y = np.empty((len(rows), geometry.views, columns), np.float32)
    for place, row in enumerate(rows):
        y[place] = binned(scan.sinograms[row], binning)
    coarse = geometry.stacked(height).subsampled(rows).binned(binning)
    slices = range(rows.start, len(geometry.stacked(height).all_slices), skip) or range(1)
    return slices, _fbp(y, coarse, coarse.slices)
