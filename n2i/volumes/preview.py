"""A quick look at a scan: one slice in full, and two cuts along the axis through a coarse volume."""

import math

import numpy as np

from n2i.physics.geometry import ConeBeam, Geometry
from n2i.physics.support import scanned_circle
from n2i.report.preview import Preview
from n2i.scans import Scan
from n2i.scans.working import working_scan
from n2i.volumes.methods import Filtered
from n2i.volumes.options import Options
from n2i.volumes.scan_report import LEAST_HEIGHT
from n2i.volumes.slab_loop import Array, SlabLoop
from n2i.volumes.slab_plan import Budget

MAX_PIXELS = 1024  # along a side of the slice; a wider one is made with larger pixels
COARSE_PIXELS = 256  # along a side of the coarse volume, at most
COARSE_VALUES = 2**27  # are read for it, at most, unless that leaves fewer than LEAST_ROWS
LEAST_ROWS = 32
BUDGET = Budget(Options().memory_bytes)


def preview(scan: Scan, index: int) -> Preview:
    """Outside the scanned circle the slice is NaN."""
    working = working_scan(scan)
    geometry = _on_grid(working.volume_geometry, scan.geometry, MAX_PIXELS)
    fbp = Filtered(geometry, cutoff=geometry.image_size / scan.geometry.image_size)
    image = SlabLoop(working.sinograms, geometry, BUDGET).volume(fbp, [index])[0]
    inside = scanned_circle(_on_grid(scan.geometry, scan.geometry, MAX_PIXELS)).numpy()
    rows, cuts = _cuts(working, scan.geometry) if len(scan.sinograms) >= LEAST_HEIGHT else (range(0), None)
    return Preview(
        title=scan.path.resolve().name,
        row=index,
        sinogram=scan.sinograms[index],
        binning=scan.settings["binning"],
        center=scan.settings["center"],
        image=np.where(inside, image, np.nan),
        half_width=scan.geometry.half_width,
        unit=scan.unit,
        cuts=cuts,
        slices=rows,
        slice_spacing=scan.row_spacing,
    )


def _on_grid(geometry: Geometry, asked: Geometry, most: int) -> Geometry:
    """With the image of `asked`, in at most so many pixels along a side."""
    size = min(asked.image_size, most)
    return geometry.replace(image_size=size, pixel_size=2 * asked.half_width / size)


def _cuts(scan: Scan, asked: Geometry) -> tuple[range, tuple[Array, Array]]:
    """From evenly spaced detector rows, with binned columns."""
    geometry, height = _on_grid(scan.volume_geometry, asked, COARSE_PIXELS), len(scan.sinograms)
    count = min(COARSE_PIXELS, max(LEAST_ROWS, COARSE_VALUES // (geometry.views * geometry.detectors)))
    skip, binning = math.ceil(height / count), max(1, int(geometry.pixel_size / geometry.axis_spacing))
    binning = min(binning, geometry.detectors)
    rows, columns = range(skip // 2, height, skip), geometry.detectors // binning
    y = np.empty((len(rows), geometry.views, columns), np.float32)
    for place, row in enumerate(rows):
        y[place] = scan.sinograms[row][:, : columns * binning].reshape(-1, columns, binning).mean(2)
    if isinstance(geometry, ConeBeam):
        spacing = skip * geometry.row_height
        source_row = (geometry.plane_row - rows.start) / skip
        geometry = geometry.replace(rows=len(rows), row_spacing=spacing, source_row=source_row, slices=None)
    geometry = geometry.replace(
        detectors=columns,
        detector_spacing=geometry.detector_spacing * binning,
        center=(geometry.axis_column - (binning - 1) / 2) / binning,
    )
    volume = SlabLoop(y, geometry, BUDGET).volume(Filtered(geometry), range(len(rows)))
    middle = geometry.image_size // 2
    return rows, (volume[:, middle], volume[:, :, middle])
