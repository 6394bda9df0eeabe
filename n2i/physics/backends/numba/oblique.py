"""Views that point anywhere, on the CPU."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from n2i.physics.backends.numba import bricks
from n2i.physics.backends.numba.bricks import HALO, SIDE, STEPS
from n2i.physics.backends.numba.joseph import BORDER, Array
from n2i.physics.backends.numba.packing import aligned_zeros
from n2i.physics.backends.numba.voxel_driven import shade
from n2i.physics.geometry import VolumeGeometry, tables

ORDERS = [0, 1, 2], [1, 0, 2], [2, 0, 1]  # of the axes, from the one that some rays step along
VIEWS_TOGETHER = 32  # that get their border at a time


def project(x: Tensor, geometry: VolumeGeometry) -> Tensor:
    y = x.new_zeros(len(x), *geometry.sinogram_shape)
    _cross(x.detach().numpy(), y.numpy(), geometry, back=False)
    return y


def transpose(y: Tensor, geometry: VolumeGeometry) -> Tensor:
    x = y.new_zeros(len(y), *geometry.image_shape)
    _cross(x.numpy(), y.detach().numpy(), geometry, back=True)
    return x


def backproject(y: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    x = y.new_zeros(len(y), *geometry.image_shape)
    for volume, views, matrices in _batches(x, y, geometry):
        data = pad(views, (BORDER,) * 4).contiguous()
        shade(volume, data.numpy(), matrices, power, False, torch.get_num_threads())
    return x


def backproject_transpose(x: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    y = x.new_empty(len(x), *geometry.sinogram_shape)
    for volume, views, matrices in _batches(x, y, geometry):
        data = x.new_zeros(len(views), *(size + 2 * BORDER for size in views.shape[1:]))
        shade(volume, data.numpy(), matrices, power, True, torch.get_num_threads())
        views.copy_(data[:, BORDER:-BORDER, BORDER:-BORDER])
    return y


def workspace(operator: str, geometry: VolumeGeometry, views: int, batch: int) -> float:
    if "backproject" in operator:
        return (
            2 * min(views, VIEWS_TOGETHER) * (geometry.rows + 2 * BORDER) * (geometry.detectors + 2 * BORDER)
        )
    return torch.get_num_threads() * bricks.SCRATCH


def direction_bounds(table: Array, geometry: VolumeGeometry) -> tuple[Array, Array]:
    """[view, axis]: the least and the greatest size that each part of a ray's direction has in a view."""
    pixels = [[column, row, 1] for column in (0, geometry.detectors - 1) for row in (0, geometry.rows - 1)]
    directions = np.array(pixels) @ table[:, 1]
    return np.maximum(directions.min(1), -directions.max(1)).clip(0), np.abs(directions).max(1)


def _cross(x: Array, y: Array, geometry: VolumeGeometry, back: bool) -> None:
    table, matrices, threads = tables.ray_table(geometry), tables.matrices(geometry), torch.get_num_threads()
    least, most = direction_bounds(table, geometry)
    scratch = aligned_zeros((threads, bricks.SCRATCH), x.dtype)
    places = aligned_zeros((threads, bricks.RAYS * STEPS), np.int32)
    _, lines, columns = geometry.image_shape
    for axes in ORDERS:
        if not (views := np.flatnonzero(most[:, axes[0]] >= 0.999 * least.max(1))).size:
            continue
        shape, strides, sizes = (
            [each[axis] for axis in axes]
            for each in (geometry.image_shape, (lines * columns, columns, 1), geometry.grid.voxel_size)
        )
        planes = bricks.Planes._make(
            [*shape, *strides, *sizes, axes[0] > 0, axes[0] == 1, tables.nearest(geometry)]
        )
        turned = table.take(axes, -1), matrices.take([*axes, 3], -1)
        for volume, data in zip(x, y, strict=True):
            for corners in _rounds(shape, back):
                bricks.cross(volume.ravel(), data, *turned, views, planes, corners, scratch, places, back)


def _rounds(shape: Sequence[float], back: bool) -> list[Array]:
    """The first corners [brick, 3] of bricks that may run at once, in one order whatever the threads.

    Those in the same planes share no ray, and those that are no neighbours share no voxel.
    """
    starts = (
        np.arange(0, shape[0], STEPS),
        *(np.arange(-HALO, size + HALO, SIDE) for size in shape[1:]),
    )
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), -1)
    rounds = [corners[:, i::2, j::2] for i in (0, 1) for j in (0, 1)] if back else corners
    return [np.ascontiguousarray(each).reshape(-1, 3) for each in rounds if each.size]


def _batches(x: Tensor, y: Tensor, geometry: VolumeGeometry) -> Iterator[tuple[Array, Tensor, Array]]:
    """Each volume with some of its views [view, row, column], and their matrices."""
    matrices = tables.matrices(geometry)
    for volume, data in zip(x, y, strict=True):
        for first in range(0, geometry.views, VIEWS_TOGETHER):
            some = slice(first, first + VIEWS_TOGETHER)
            yield volume.numpy(), data[:, some].transpose(0, 1), matrices[some]
