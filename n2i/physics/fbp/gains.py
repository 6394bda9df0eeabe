"""Scaling each voxel of an orbit's FBP by what its views should weigh, over what they do.

Redundancy weights are right for voxels on the axis. Any other is nearer to some sources and further from
others, and so seen by other rows. Each sector of directions therefore has its own gains.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.physics import backends
from n2i.physics.backends.plain_torch import tensor_like
from n2i.physics.fbp.redundancy import MOST_SECTORS, Redundancy
from n2i.physics.geometry import Grid, VectorBeam, tables
from n2i.physics.geometry.orbit import dot

Array = NDArray[np.float64]

NODES = 16  # along the scanned radius, at which the voxels' gains are worked out
NODE_COPIES = 24  # temporaries for each node: a dozen in float64
MOST_GAIN, MOST_TOTAL_GAIN = 4.0, 2.0  # of a sector, and of all, which make up for those that miss a voxel


def at_nodes(geometry: VectorBeam, redundancy: Redundancy) -> NDArray[np.float32]:
    """[sector, slice, row, column], for a geometry with all its rows."""
    rows, orbit = geometry.rays(geometry.slices).rows, geometry.orbit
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
    gains *= due / np.maximum(met, np.maximum(due / MOST_TOTAL_GAIN, 1e-12))
    return gains


def peak(geometry: VectorBeam) -> float:
    """The most float32 values that `at_nodes` holds."""
    return (2 * MOST_SECTORS + NODE_COPIES) * math.prod(map(len, _nodes(geometry)[1]))


def on_voxels(gain: Tensor, geometry: VectorBeam) -> Tensor:
    for axis, (voxels, nodes, spacing) in enumerate(zip(*_nodes(geometry), strict=True)):
        if nodes is not voxels:
            tents = tensor_like(np.maximum(0, 1 - np.abs(voxels - nodes[:, None]) / spacing), gain)
            with torch.autocast(gain.device.type, enabled=False):
                gain = (gain.movedim(axis, -1) @ tents).movedim(-1, axis)
    return gain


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
