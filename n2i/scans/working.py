"""The grid that a scan is reconstructed on, which must hold all that the rays have crossed."""

import dataclasses
import math

import numpy as np
import torch
from torch.nn.functional import pad

from n2i.physics.edges import continued
from n2i.scans.calibration.grid import long_side
from n2i.scans.calibration.margins import BOTH_SIDES, outer_sides
from n2i.scans.frames import Array, Views
from n2i.scans.scan import Scan
from n2i.scans.sinograms import Projections

MARGIN = 0.25  # of the width that a truncated scan sees, added on each side that the object passes
NEAREST_SOURCE = 0.95  # the share of the source's distance that the grid may reach


def working_scan(scan: Scan) -> Scan:
    """The scan on a grid as wide as it sees, whatever size was asked for. `fit_to` gives that size.

    A reconstruction that must explain the views, and cannot put matter where it was, piles it up at the rim.
    For the same reason the views of a truncated scan are continued, each by itself, and taper to zero. The
    short side of an offset detector is not: the opposite views have measured what lies past it.
    """
    geometry, sides = scan.geometry, outer_sides(scan.geometry)
    seen = geometry.detectors if sides == BOTH_SIDES else 2 * long_side(geometry)
    margin = math.ceil(MARGIN * seen) if scan.truncated else 0
    before, after = (margin if side in sides else 0 for side in BOTH_SIDES)
    detector = {"detectors": before + geometry.detectors + after, "center": geometry.axis_column + before}
    geometry = geometry.replace(**detector)
    width = min((seen + 2 * margin) * geometry.axis_spacing, 2 * geometry.scanned_radius * 1.02)
    if geometry.divergence:
        width = min(width, 2 * NEAREST_SOURCE / geometry.divergence)
    return dataclasses.replace(
        scan,
        geometry=geometry.holding(width),
        volume_geometry=scan.volume_geometry.replace(**detector).holding(width),
        sinograms=_Continued(scan.sinograms, before, after) if margin else scan.sinograms,
        truncated=False,
    )


def fit_to(image: Array, size: int) -> Array:
    """Crop or pad square images [..., row, column] about their centre. Only padding copies them."""
    border = (size - image.shape[-1]) // 2
    if border <= 0:
        return image[..., -border : size - border, -border : size - border]
    return np.pad(image, [(0, 0)] * (image.ndim - 2) + [(border, border)] * 2)


class _Continued(Projections):
    def __init__(self, measured: Projections, before: int, after: int, tapers: bool = True) -> None:
        rows, views, columns = measured.shape
        self.measured, self.before, self.after, self.tapers = measured, before, after, tapers
        self.path, self.shape = measured.path, (rows, views, before + columns + after)
        self.reads_all_views = measured.reads_all_views

    @property
    def weights(self) -> Projections:
        return _Continued(self.measured.weights, self.before, self.after, tapers=False)

    def _read(self, rows: range, views: Views) -> Array:
        y = torch.from_numpy(self.measured._read(rows, views))
        if not self.tapers:
            return pad(y, (self.before, self.after)).numpy()
        zeros = min(1, self.before), min(1, self.after)  # the taper ends in the outermost columns
        return pad(continued(y, self.before - zeros[0], self.after - zeros[1]), zeros).numpy()
