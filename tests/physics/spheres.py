"""Small cone-beam scans, and balls whose projections are known in closed form."""

import math

import numpy as np
import torch

from n2i.physics.geometry import ConeBeam
from tests.physics.cases import evenly, fan, parallel, unevenly

# x, y, z above the source's plane, radius, attenuation; in pixels. No mirror or turn leaves them as they are.
SMOOTH = [(1.0, -0.5, 0.5, 6.0, 1.0), (5.0, 2.0, 3.5, 4.0, 1.0), (-4.5, 1.0, -2.0, 4.5, -0.6)]


def cone(angles=None, size=32, **changes):
    angles = evenly(60) if angles is None else angles
    lengths = {"source_distance": 3.0 * size, "detector_distance": 1.5 * size, "detector_spacing": 1.5}
    return ConeBeam(
        angles=angles, detectors=size, rows=size, image_size=size, pixel_size=1, **lengths | changes
    )


CONES = {
    "centred": cone(),
    "uneven, clockwise, off-centre": cone(-unevenly(90), center=14.2, source_row=17.7),
    "rolled": cone(roll=0.08, center=16.3, source_row=13.4),
    "rolled back, low rows": cone(roll=-0.05, row_spacing=1.3).replace(rows=40),
    "short scan": cone(evenly(70, 215, first=40)),
    "offset detector": cone(evenly(120), center=25.6),
    "wide cone": cone(source_distance=60.0, detector_distance=30.0),
}
VOLUMES = {  # tiny
    "stack": parallel(evenly(12, 180), 12).stacked(14),
    "fans, other slices": fan(unevenly(13), 12).stacked(14, 0.3).replace(slices=range(-2, 11)),
    "cone, short scan": cone(evenly(14, 240), 14, source_row=4.2, slices=range(-2, 15)),
    "cone, rolled, offset": cone(evenly(12), 24, roll=0.1, center=8.3).replace(image_size=12),
}


def smooth(geometry):
    """A volume and its exact projections."""
    return blob_volume(*voxel_centres(geometry), SMOOTH), blob_projections(*ray_ends(geometry), SMOOTH)


def voxel_centres(geometry):
    """x, y and z of each voxel."""
    x = (np.arange(geometry.image_size) - (geometry.image_size - 1) / 2) * geometry.pixel_size
    z = (np.array(geometry.slices) - geometry.plane_row) * geometry.slice_spacing
    return np.broadcast_arrays(x, -x[:, None], z[:, None, None])


def ray_ends(geometry):
    """The source [view, 3] and the pixels [row, view, column, 3], straight from ConeBeam's description."""
    cos, sin, zero = np.cos(geometry.angles), np.sin(geometry.angles), np.zeros(geometry.views)
    across, along = np.stack([cos, sin, zero], 1)[:, None], np.stack([-sin, cos, zero], 1)[:, None]
    a = (np.arange(geometry.detectors) - geometry.axis_column) * geometry.detector_spacing
    b = (np.arange(geometry.rows) - geometry.plane_row)[:, None, None] * geometry.row_height
    turned = ((a + 1j * b) * np.exp(1j * geometry.roll))[..., None]
    pixels = geometry.detector_distance * along + turned.real * across + turned.imag * np.array([0, 0, 1])
    return -geometry.source_distance * along[:, 0], pixels


def blob_volume(x, y, z, balls):
    """Each ball as a Gaussian of σ = 0.6 radii, which voxels hold well."""
    blobs = (
        mu * np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / (0.72 * r * r))
        for a, b, c, r, mu in balls
    )
    return torch.tensor(sum(blobs)).float()


def blob_projections(source, pixels, balls):
    misses = ((_squared_miss(source, pixels, ball), *ball[3:]) for ball in balls)
    return torch.tensor(
        sum(mu * 0.6 * r * math.sqrt(math.tau) * np.exp(-d / (0.72 * r * r)) for d, r, mu in misses)
    ).float()


def ball_projections(geometry, balls):
    misses = ((_squared_miss(*ray_ends(geometry), ball), *ball[3:]) for ball in balls)
    return torch.tensor(sum(2 * mu * np.sqrt((r * r - d).clip(0)) for d, r, mu in misses)).float()


def _squared_miss(source, pixels, ball):
    """The source is one for each view, or for each ray."""
    source = source[:, None] if source.ndim == 2 else source
    direction = pixels - source
    return (np.cross(ball[:3] - source, direction) ** 2).sum(-1) / (direction**2).sum(-1)
