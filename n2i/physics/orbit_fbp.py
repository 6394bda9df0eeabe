"""FBP for views that turn about an axis: circles, helices and laminography.

It is the formula of Feldkamp, Davis and Kress, which holds for any detector whose rows follow the source's
travel: each view counts by that travel, across its rays. With parallel rays that lean by a tilt, the ramp
filter is thereby scaled by cos(tilt), which is laminography's (Lauritsch and Härer, Proc. SPIE 3338, 1998).

Redundancy weights are right for voxels on the axis. Any other is nearer to some sources and further from
others, and so seen by other rows. Each sector of directions is therefore backprojected by itself, and each
voxel is then scaled by what its views in that sector should weigh over what they do.
"""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from n2i.physics import backends
from n2i.physics.backends.plain_torch import tensor_like
from n2i.physics.coverage import unpaired_columns
from n2i.physics.fbp import GPU_FFT_COPIES, FBPSettings, ramp_filter
from n2i.physics.geometry import Grid, VectorBeam, reach, tables
from n2i.physics.geometry.orbit import dot, length, split, unit
from n2i.physics.linear import Linear
from n2i.physics.redundancy import Redundancy
from n2i.physics.resident import resident

Array = NDArray[np.float64]
Index = NDArray[np.intp]

FILTERED_AT_ONCE = 2**24  # values
CHUNK = 2**17  # values that are weighted and filtered at once on a CPU, which then stay in its cache
NODES = 16  # along the scanned radius, at which the voxels' gains are worked out
MOST_GAIN, MOST_TOTAL_GAIN = 4.0, 2.0  # of a sector, and of all, which make up for those that miss a voxel
NEARLY_UPRIGHT = math.sin(math.radians(15))


class OrbitFBP(NamedTuple):
    """It has `RampFBP`'s functions. The weighting is always exact, and `tall` has no effect."""

    kernels: backends.Kernels

    def share(self, y: Tensor, geometry: VectorBeam, views: range, settings: FBPSettings) -> Tensor:
        whole, redundancy = _prepared(geometry.whole)
        seen = whole.part(geometry.slices, range(whole.rows))
        gains, index = resident(_gains, seen, like=y), np.array(views)
        seen = whole.part(geometry.slices, geometry.window if reach.is_aligned(geometry) else _rows(seen))
        wide, meeting = _widened(seen, redundancy), tables.meeting(seen)[index]
        step, x = _views_at_once(seen, y.shape[:-3].numel()), y.new_zeros(*y.shape[:-3], *seen.image_shape)
        for sector, gain in enumerate(gains):
            places = np.flatnonzero((redundancy.sectors[index] == sector) & meeting)
            for first in range(0, len(places), step):
                some = places[first : first + step]
                data = y.index_select(-2, torch.from_numpy(some).to(y.device))
                data = _resampled(data, geometry[index[some]], seen[index[some]])
                data = _filtered(data, seen, wide, index[some], redundancy, settings)
                pair = self.kernels.backproject, self.kernels.backproject_transpose
                forth, back = (partial(f, geometry=wide[index[some]], power=2) for f in pair)
                x.addcmul_(Linear(forth, back, 3)(data), _on_voxels(gain, seen))
        return x

    def peak(
        self, geometry: VectorBeam, views: int, batch: int, device: torch.device, settings: FBPSettings
    ) -> float:
        step = min(views, _views_at_once(geometry, batch))
        image, data = math.prod(geometry.image_shape), batch * step * geometry.view_size
        copies = (3 if device.type == "cpu" else GPU_FFT_COPIES) + 8 * (not reach.is_aligned(geometry))
        return (
            (2 * batch + 1) * image
            + copies * data
            + self.kernels.workspace("backproject", geometry, step, batch)
        )


def _views_at_once(geometry: VectorBeam, batch: int) -> int:
    return max(1, FILTERED_AT_ONCE // max(1, batch * geometry.view_size))


def _rows(geometry: VectorBeam) -> range:
    return geometry.rays(geometry.slices).rows


@lru_cache(maxsize=8)
def _prepared(whole: VectorBeam) -> tuple[VectorBeam, Redundancy]:
    whole = whole if reach.is_aligned(whole) else _aligned(whole)
    return whole, Redundancy(whole)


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


def _widened(geometry: VectorBeam, redundancy: Redundancy) -> VectorBeam:
    """The ramp spreads a view past an offset detector's short side, where the other half turn needs it."""
    unpaired = unpaired_columns(redundancy.plane)
    more = math.ceil(abs(unpaired))
    return geometry.replace(
        detectors=geometry.detectors + more, center=geometry.axis_column + more * (unpaired > 0)
    )


def _filtered(
    y: Tensor,
    geometry: VectorBeam,
    wide: VectorBeam,
    views: Index,
    redundancy: Redundancy,
    settings: FBPSettings,
) -> Tensor:
    """Weighted and ramp-filtered, on the columns of `wide`."""
    before = round(wide.axis_column - geometry.axis_column)
    margins = before, wide.detectors - geometry.detectors - before
    is_small = y.device.type != "cpu" or y.requires_grad
    step = len(views) if is_small else max(1, CHUNK * len(views) // max(1, y.numel()))
    parts = []
    for first in range(0, len(views), step):
        some = views[first : first + step]
        weights = _travel(geometry[some], y) * redundancy.rays(some, geometry.window, y)
        lines = pad(y[..., first : first + step, :] * weights, margins)
        parts.append(ramp_filter(lines, settings.filter, settings.cutoff, settings.extend))
    return torch.cat(parts, -2)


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


def _nodes(geometry: VectorBeam) -> tuple[list[Array], list[Array], list[float]]:
    """Along z, y and x: the voxels' places, the nodes', and the nodes' spacing. y counts downwards.

    Across the axis the gains are smooth. There the nodes are on a coarse lattice, the same for any part.
    """
    grid, wide = geometry.grid, geometry.scanned_radius / NODES
    voxels, nodes, spacings = [], [], []
    middles = np.multiply(grid.middle, [1, -1, 1])
    for count, size, middle, share in zip(
        grid.shape, grid.voxel_size, middles, geometry.orbit.axis[::-1], strict=True
    ):
        places = middle + (np.arange(count) - (count - 1) / 2) * size
        is_coarse = abs(share) < 0.05 and wide > size
        voxels.append(places)
        nodes.append(wide * np.arange(places[0] // wide, places[-1] // wide + 2) if is_coarse else places)
        spacings.append(wide if is_coarse else size)
    return voxels, nodes, spacings


def _on_voxels(gain: Tensor, geometry: VectorBeam) -> Tensor:
    for axis, (voxels, nodes, spacing) in enumerate(zip(*_nodes(geometry), strict=True)):
        if nodes is not voxels:
            tents = tensor_like(np.maximum(0, 1 - np.abs(voxels - nodes[:, None]) / spacing), gain)
            with torch.autocast(gain.device.type, enabled=False):
                gain = (gain.movedim(axis, -1) @ tents).movedim(-1, axis)
    return gain


def _gains(geometry: VectorBeam) -> Array:
    """[sector, slice, row, column] at the nodes, for a geometry with all its rows."""
    redundancy, rows, orbit = _prepared(geometry.whole)[1], _rows(geometry), geometry.orbit
    _, nodes, spacings = _nodes(geometry)
    middle = np.multiply([each.mean() for each in nodes], [1, -1, 1])
    broad = geometry.cropped(rows).vectors * np.repeat([1, 1, 4 * geometry.detectors, 1], 3)
    coarse = geometry.with_views(broad, len(rows), 2).with_grid(Grid(list(map(len, nodes)), spacings, middle))
    z, y, x = np.ix_(*nodes)
    places = np.stack(np.broadcast_arrays(x, -y, z), -1) - orbit.point
    heights, meeting = places @ orbit.axis, tables.meeting(coarse)
    kernels, inwards = backends.select("auto", torch.device("cpu"), geometry.beam), orbit.inwards(broad)
    deeper = inwards / dot(inwards, inwards)[:, None] * (not geometry.parallel)
    gains, due, met = np.zeros((redundancy.sectors.max() + 1, *heights.shape), np.float32), 0.0, 0.0
    for sector, gain in enumerate(gains):
        if (views := np.flatnonzero((redundancy.sectors == sector) & meeting)).size:
            data = torch.from_numpy(redundancy.central_rays(views, rows)[None, ..., None].repeat(2, 3))
            found = kernels.backproject(data.float(), coarse[views], 0)[0].numpy()
            wanted = redundancy.on_axis(views, heights)
            gain[:] = wanted / np.maximum(found, np.maximum(wanted / MOST_GAIN, 1e-12))
            # Of an object about the axis, a near source's views carry more.
            nearness = np.maximum(1 + places @ deeper[views].mean(0), 0.3) ** -2
            due, met = due + wanted * nearness, met + gain * found * nearness
    return gains * (due / np.maximum(met, np.maximum(due / MOST_TOTAL_GAIN, 1e-12)))
