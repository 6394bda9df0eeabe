"""FBP for views that turn about an axis: circles, helices and laminography.

It is the formula of Feldkamp, Davis and Kress, which holds for any detector whose rows follow the source's
travel: each view counts by that travel, across its rays. With parallel rays that lean by a tilt, the ramp
filter is thereby scaled by cos(tilt), which is laminography's (Lauritsch and Härer, Proc. SPIE 3338, 1998).

Each sector of directions is backprojected by itself, and then scaled by its `gains`.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample

from n2i.physics.backends import Kernels, backprojector
from n2i.physics.backends.plain_torch import tensor_like
from n2i.physics.coverage import unpaired_columns
from n2i.physics.fbp import gains
from n2i.physics.fbp.filtering import GPU_FFT_COPIES, FBPSettings, in_chunks, widened
from n2i.physics.fbp.redundancy import Redundancy
from n2i.physics.geometry import VectorBeam, reach, tables
from n2i.physics.geometry.orbit import dot, length, split, unit
from n2i.physics.resident import resident
from n2i.ticks import ticking

RESAMPLED_AT_ONCE = 2**24  # values, which may take a dozen copies
NEARLY_UPRIGHT = math.sin(math.radians(15))


class OrbitFBP(NamedTuple):
    """The weighting is always exact, and `tall` has no effect."""

    kernels: Kernels

    def share(self, y: Tensor, geometry: VectorBeam, views: range, settings: FBPSettings) -> Tensor:
        whole, redundancy = _prepared(geometry.whole)
        seen = whole.part(geometry.slices, range(whole.rows))
        nodes, index = resident(_gains, seen, like=y), np.array(views)
        seen = seen.cropped(geometry.window if reach.is_aligned(geometry) else seen.rays(seen.slices).rows)
        wide, margins = widened(seen, unpaired_columns(redundancy.plane))
        step, x = _views_at_once(seen, y.shape[:-3].numel()), y.new_zeros(*y.shape[:-3], *seen.image_shape)
        meeting = tables.meeting(seen[index])
        for sector in ticking(range(len(nodes))):
            places = np.flatnonzero((redundancy.sectors[index] == sector) & meeting)
            for first in range(0, len(places), step):
                some = places[first : first + step]
                data = y.index_select(-2, torch.from_numpy(some).to(y.device))
                data = _resampled(data, geometry[index[some]], seen[index[some]])
                data = _filtered(data, seen, index[some], redundancy, margins, settings)
                data = backprojector(self.kernels, wide[index[some]], power=2)(data)
                x.addcmul_(data, gains.on_voxels(nodes[sector], seen))
        return x

    def peak(
        self, geometry: VectorBeam, views: int, batch: int, device: torch.device, settings: FBPSettings
    ) -> float:
        step = min(views, _views_at_once(geometry, batch))
        image, data = math.prod(geometry.image_shape), batch * step * geometry.view_size
        copies = (3 if device.type == "cpu" else GPU_FFT_COPIES) + 8 * (not reach.is_aligned(geometry))
        workspace = self.kernels.workspace("backproject", geometry, step, batch)
        return (2 * batch + 1) * image + copies * data + workspace + gains.peak(geometry)


def _views_at_once(geometry: VectorBeam, batch: int) -> int:
    return max(1, RESAMPLED_AT_ONCE // max(1, batch * geometry.view_size))


@lru_cache(maxsize=8)
def _prepared(whole: VectorBeam) -> tuple[VectorBeam, Redundancy]:
    whole = whole if reach.is_aligned(whole) else _aligned(whole)
    return whole, Redundancy(whole)


def _gains(geometry: VectorBeam) -> NDArray[np.float32]:
    return gains.at_nodes(geometry, _prepared(geometry.whole)[1])


def _aligned(geometry: VectorBeam) -> VectorBeam:
    """Another detector about the same middle, whose rows follow the source. If it can, it stands upright."""
    source, middle, column, row = split(geometry.vectors)
    orbit, normal = geometry.orbit, unit(np.cross(column, row))
    across = unit(np.cross(orbit.inwards(geometry.vectors), orbit.axis))
    is_upright = np.abs(normal @ orbit.axis).max() < NEARLY_UPRIGHT
    up = np.broadcast_to(orbit.axis, across.shape) if is_upright else unit(np.cross(across, normal))
    steps, counts = [], []
    for direction in across, up:
        columns, rows = dot(column, direction), dot(row, direction)
        pitch = float(np.median(np.hypot(columns, rows)))
        steps.append(direction * pitch)
        counts.append(round(np.hypot(columns * geometry.detectors, rows * geometry.rows).max() / pitch))
    return geometry.with_views(np.hstack([source, middle, *steps]), counts[1], counts[0])


def _resampled(y: Tensor, given: VectorBeam, wanted: VectorBeam) -> Tensor:
    """Views [..., row, view, column] as another detector sees them. Their edges are continued."""
    if given == wanted:
        return y
    points = tables.ray_table(wanted)[:, 0]
    points = np.concatenate([points, np.broadcast_to([[0], [0], [1]], (len(points), 3, 1))], 2)
    width, height = 2 / given.detectors, 2 / given.rows  # of a pixel, where the detector spans -1 to 1
    to_sides = np.array([[width, 0, width / 2 - 1], [0, height, height / 2 - 1], [0, 0, 1]])
    maps = tensor_like(to_sides @ tables.matrices(given) @ points.swapaxes(1, 2), y)
    rows, columns = torch.arange(wanted.rows).to(y)[:, None], torch.arange(wanted.detectors).to(y)
    u, v, w = (m[:, 0] * columns + m[:, 1] * rows + m[:, 2] for m in maps[..., None, None].unbind(1))
    views = y.reshape(-1, *y.shape[-3:]).permute(2, 0, 1, 3)
    views = grid_sample(views, torch.stack([u / w, v / w], -1), "bicubic", "border", align_corners=False)
    return views.permute(1, 2, 0, 3).reshape(*y.shape[:-3], *wanted.sinogram_shape)


def _filtered(
    y: Tensor,
    geometry: VectorBeam,
    views: NDArray[np.intp],
    redundancy: Redundancy,
    margins: tuple[int, int],
    settings: FBPSettings,
) -> Tensor:
    def apply(lines: Tensor, rows: slice, some: slice) -> Tensor:
        own = geometry[views[some]].cropped(range(geometry.rows)[rows])
        weights = _travel(own, y) * redundancy.rays(views[some], own.window, y)
        return settings.filtered(lines * weights, margins)

    return in_chunks(apply, y)


def _travel(geometry: VectorBeam, like: Tensor) -> Tensor:
    """[row, view, column]: the source's travel per radian across each ray, in columns per squared length."""
    source, middle, column, row = split(geometry.vectors)
    inwards = geometry.orbit.inwards(geometry.vectors)

    def tensor(values: Any) -> Tensor:
        return tensor_like(values, like)[..., None]

    if geometry.parallel:
        return tensor(length(inwards) / length(np.cross(source, column)))
    normal, travel = unit(np.cross(column, row)), unit(np.cross(inwards, geometry.orbit.axis))
    throw = dot(middle - source, normal)
    facing = unit(normal - dot(normal, travel)[:, None] * travel) * np.sign(throw)[:, None]
    scale = length(inwards) * np.abs(throw) * geometry.divergence**2 / length(column)
    # A ray is its row's middle one, and so many column steps.
    rays = middle - source + (np.arange(geometry.rows) - (geometry.rows - 1) / 2)[:, None, None] * row
    offsets = torch.arange(geometry.detectors).to(like) - (geometry.detectors - 1) / 2
    squares = tensor(dot(rays, rays)) + offsets * (
        tensor(2 * dot(rays, column)) + offsets * tensor(dot(column, column))
    )
    return (
        tensor(scale * dot(rays, facing)) + offsets * tensor(scale * dot(column, facing))
    ) * squares.rsqrt()
