"""The ends of a cone, whose voxels pass the detector's top or bottom in the views from their own side.

Each line through such a voxel is also measured from the far side, where the cone is taller. So each ray's
weight is multiplied by 1 + λ cos(ψ - φ), where ψ is the ray's direction and φ the voxel's from the axis.
Opposite rays still add up to what they did, so this is as exact as FDK is. The cosine is a sum of two
products, so it takes only two more FDKs, of the end slices alone. λ grows with the share of views that miss.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.physics.backends.plain_torch import tensor_like
from n2i.physics.coverage import ray_weights, view_shares
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.physics.resident import resident

STEEPNESS = 3.0  # λ is 1 where a third of the views miss
SPARE_ROWS = 0.5  # past the detector's edge, for which its last row stands in well
LEAST_PAIRED = 0.5  # of the lines must be measured from both sides, or the two FDKs would gain little


def reweighted(
    x: Tensor, y: Tensor, geometry: Geometry, views: range, share: Callable[..., Tensor]
) -> Tensor:
    """x, which is `share(y, geometry)`, with its ends weighted by the views that see them."""
    for edge, place, rows, slab in ends(geometry):
        offsets = (torch.arange(slab.image_size).to(y) - (slab.image_size - 1) / 2) * slab.pixel_size
        radii = torch.hypot(offsets[:, None], offsets).clamp_(min=slab.pixel_size / 4)
        heights = tensor_like(1 - (np.array(slab.slices) - slab.plane_row) / edge, y)[:, None, None]
        reaches = radii.clamp(max=slab.scanned_radius) * slab.divergence
        factors = resident(_factors, geometry.plane, like=y)[:, views.start : views.stop : views.step]
        for factor, outwards in zip(factors, (offsets, -offsets[:, None]), strict=True):
            change = share(y[..., rows.start : rows.stop, :, :] * factor, slab)
            missed = (heights / reaches).clamp_(-1, 1).acos_()
            x[..., place, :, :] += change.mul_(
                missed.mul_(STEEPNESS / math.pi).clamp_(max=1).mul_(outwards / radii)
            )
            del change, missed
    return x


def ends(geometry: Geometry) -> Iterator[tuple[float, slice, range, ConeBeam]]:
    """For each: its edge in rows from the source's, its place among the slices, its rows and geometry."""
    if not isinstance(geometry, ConeBeam):
        return
    reach = min(geometry.scanned_radius, math.sqrt(2) * geometry.half_width) * geometry.divergence
    heights = np.array(geometry.slices) - geometry.plane_row
    for side, row in (-1, -0.5), (1, geometry.rows - 0.5):
        edge = row + side * SPARE_ROWS - geometry.plane_row
        missed = np.flatnonzero(side * heights > side * edge * (1 - reach))
        if side * edge > 0 and missed.size and _paired(geometry.plane) >= LEAST_PAIRED:
            slices = geometry.slices[missed[0] : missed[-1] + 1]
            rows = geometry.rays(slices).rows
            yield edge, slice(missed[0], missed[-1] + 1), rows, geometry.part(slices, rows)


def _own(plane: Geometry) -> NDArray[np.float64]:
    """Each ray's share of its line."""
    return ray_weights(plane) / view_shares(plane, math.tau)[:, None]


def _paired(plane: Geometry) -> float:
    own = _own(plane)
    return float(np.mean(4 * own * (1 - own)))


def _factors(plane: Geometry) -> NDArray[np.float64]:
    """[2, view, column]: each ray's direction along x and y, as far as its opposite ray can give way."""
    turns = plane.angles[:, None] - plane.fan_angles
    return np.stack([-np.sin(turns), np.cos(turns)]) * 2 * (1 - _own(plane))
