"""Filtered backprojection of a circular scan (Kak and Slaney, 1988, chapter 3)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.physics import roll
from n2i.physics.backends import Kernels, backprojector
from n2i.physics.coverage import ray_weights, unpaired_columns
from n2i.physics.fbp.filtering import (
    CHUNK,
    CPU_FFT_COPIES,
    GPU_FFT_COPIES,
    FBPSettings,
    Weighting,
    in_chunks,
    widened,
)
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.physics.resident import resident
from n2i.ticks import ticking

DEPTH_POWERS = {"exact": 2, "odl": 1}  # of the distance weight in the backprojection
WEIGHT_COPIES = 11  # temporaries for each ray's weight
FILTERED_AT_ONCE = 2**26  # values of a cone's data, whose slabs may need far more rows than they have slices


class RampFBP(NamedTuple):
    """Weighting, the ramp filter, and the kernels' backprojection.

    For a cone this is the method of Feldkamp, Davis and Kress (J. Opt. Soc. Am. A 1, 612, 1984).
    """

    kernels: Kernels

    def share(self, y: Tensor, geometry: Geometry, views: range, settings: FBPSettings) -> Tensor:
        step = _views_at_once(geometry, len(views), y.numel())

        def part(first: int) -> Tensor:
            some, lines = views[first : first + step], y[..., first : first + step, :]
            data, seen = _filtered(lines, geometry, slice(some.start, some.stop, some.step), settings)
            return backprojector(self.kernels, seen, DEPTH_POWERS[settings.weighting], settings.box)(data)

        firsts = ticking(range(0, len(views), step))
        x = part(next(firsts))
        for first in firsts:
            x += part(first)
        return x

    def peak(
        self, geometry: Geometry, views: int, batch: int, device: torch.device, settings: FBPSettings
    ) -> float:
        step = _views_at_once(geometry, views, views * geometry.view_size)
        seen, _ = _enlarged(geometry, settings)
        image, data = batch * math.prod(geometry.image_shape), batch * step * seen.view_size
        weights = ray_weights(geometry.plane).size
        kept: float = image * (step < views) + 3 * weights  # the sum so far; the weights in both precisions
        chunk = min(data, CHUNK / geometry.detectors * seen.detectors)
        filtering = data + (CPU_FFT_COPIES * chunk if device.type == "cpu" else GPU_FFT_COPIES * data)
        if roll.rolled(geometry):
            (matrix, resampling), upright = roll.workspace(geometry, step), step * geometry.view_size
            kept, filtering = kept + matrix, upright + max(filtering, resampling + upright * (step < views))
        backprojecting = data + image + self.kernels.workspace("backproject", seen, step, batch)
        return max(WEIGHT_COPIES * weights, kept + max(filtering, backprojecting))


def _views_at_once(geometry: Geometry, views: int, values: int) -> int:
    return views if geometry.separable else math.ceil(views / max(1, math.ceil(values / FILTERED_AT_ONCE)))


def _enlarged(geometry: Geometry, settings: FBPSettings) -> tuple[Geometry, tuple[int, int]]:
    """That of the filtered views, whose detector is upright and may be larger; and their margins."""
    if isinstance(geometry, ConeBeam):
        geometry = roll.without_roll(geometry)
        shadow = geometry.shadow(geometry.slices) if settings.tall else range(0)
        geometry = geometry.cropped(range(min(0, shadow.start), max(geometry.rows, shadow.stop)))
    return widened(geometry, unpaired_columns(geometry.plane) if settings.weighting == "exact" else 0)


def _filtered(y: Tensor, geometry: Geometry, views: slice, settings: FBPSettings) -> tuple[Tensor, Geometry]:
    """The data whose backprojection is these views' share, and their geometry."""
    if cone := roll.rolled(geometry):
        y, geometry = roll.upright(y, cone.roll, *roll.pivot_and_aspect(cone)), roll.without_roll(cone)
    seen, margins = _enlarged(geometry, settings)
    columns = resident(_column_weights, geometry, settings.weighting, like=y)
    rays = resident(_ray_weights, geometry.plane, like=y)[views] if settings.weighting == "exact" else None

    def apply(lines: Tensor, rows: slice, some: slice) -> Tensor:
        own = columns if geometry.separable else columns[rows]
        if rays is None:
            return settings.filtered(lines) * own
        return settings.filtered(lines * own * rays[some], margins)

    if isinstance(geometry, ConeBeam) and isinstance(seen, ConeBeam):
        first = geometry.slices.start - seen.slices.start
        return in_chunks(apply, y, range(first, first + seen.rows)), seen[views]
    stack = in_chunks(apply, y.reshape(-1, *y.shape[-2:]))
    return stack.reshape(*y.shape[:-1], seen.detectors), seen[views]


def _ray_weights(geometry: Geometry) -> NDArray[np.float64]:
    """Each ray's share of the angles, over a column's width."""
    return ray_weights(geometry) / geometry.axis_spacing


def _column_weights(geometry: Geometry, weighting: Weighting) -> NDArray[np.float64]:
    """[row, 1, detector]: the cosines of the rays to the central one, or else all of ODL's weights."""
    cosines = geometry.cosines
    if weighting == "odl":  # the adjoint's: a fan's rays lie closer towards its edges
        return math.pi / geometry.views / geometry.axis_spacing / cosines[:, None]
    return cosines[:, None]
