"""Views that point anywhere, on the CPU: the volume is turned for each axis that some rays step along."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from n2i.physics.backends.numba import oblique_kernels as kernels
from n2i.physics.backends.numba.joseph import BORDER, Array
from n2i.physics.geometry import VolumeGeometry, tables

ORDERS = (0, 1, 2), (1, 0, 2), (2, 0, 1)
VIEWS_TOGETHER = 32  # that get their border at a time


def project(x: Tensor, geometry: VolumeGeometry) -> Tensor:
    y = x.new_zeros(len(x), *geometry.sinogram_shape)
    for volume, data in zip(x, y, strict=True):
        for turned, run in _passes(kernels.project, volume, data, geometry):
            turned.copy_(volume)
            run()
    return y


def transpose(y: Tensor, geometry: VolumeGeometry) -> Tensor:
    x = y.new_zeros(len(y), *geometry.image_shape)
    for volume, data in zip(x, y, strict=True):
        for turned, run in _passes(kernels.transpose, volume, data, geometry):
            run()
            volume += turned
    return x


def backproject(y: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    x = y.new_zeros(len(y), *geometry.image_shape)
    for volume, views, matrices in _batches(x, y, geometry):
        data = pad(views, (BORDER,) * 4).contiguous()
        kernels.backproject(volume, data.numpy(), matrices, power, torch.get_num_threads())
    return x


def backproject_transpose(x: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    y = x.new_empty(len(x), *geometry.sinogram_shape)
    for volume, views, matrices in _batches(x, y, geometry):
        data = x.new_zeros(len(views), *(size + 2 * BORDER for size in views.shape[1:]))
        kernels.backproject_transpose(volume, data.numpy(), matrices, power, torch.get_num_threads())
        views.copy_(data[:, BORDER:-BORDER, BORDER:-BORDER])
    return y


def workspace(operator: str, geometry: VolumeGeometry, views: int, batch: int) -> float:
    if "backproject" in operator:
        return (
            2 * min(views, VIEWS_TOGETHER) * (geometry.rows + 2 * BORDER) * (geometry.detectors + 2 * BORDER)
        )
    return math.prod(size + 2 * BORDER + 1 for size in geometry.image_shape)


def direction_bounds(table: Array, geometry: VolumeGeometry) -> tuple[Array, Array]:
    """[view, axis]: the least and the greatest size that each part of a ray's direction has in a view."""
    pixels = [[column, row, 1] for column in (0, geometry.detectors - 1) for row in (0, geometry.rows - 1)]
    directions = np.array(pixels) @ table[:, 1]
    return np.maximum(directions.min(1), -directions.max(1)).clip(0), np.abs(directions).max(1)


def _passes(
    kernel: Callable[..., None], volume: Tensor, data: Tensor, geometry: VolumeGeometry
) -> Iterator[tuple[Tensor, Callable[[], None]]]:
    """Zeros in the volume's shape and in the kernel's order of memory, and the call of the kernel on them."""
    table, threads = tables.ray_table(geometry), torch.get_num_threads()
    least, most = direction_bounds(table, geometry)
    # NumPy asks for huge pages. Each step of a ray is on another small one.
    memory = torch.from_numpy(np.empty(int(workspace("project", geometry, 1, 1)), data.numpy().dtype))
    for axes in ORDERS:
        if not (views := np.flatnonzero(most[:, axes[0]] >= 0.999 * least.max(1))).size:
            continue
        count, lines, columns = (volume.shape[axis] for axis in axes)
        # Odd, since lines or planes a power of two apart crowd into a few of the cache's sets.
        line = columns + 2 * BORDER | 1
        plane = line * (lines + 2 * BORDER | 1)
        shape, sizes = (count, lines, columns), geometry.grid.voxel_size
        planes = kernels.Planes._make([*axes, *shape, line, plane, *sizes, tables.nearest(geometry)])
        turned = memory.zero_().as_strided(shape, (plane, line, 1), BORDER * (line + 1))
        arguments = memory.numpy(), data.numpy(), table, views, planes, threads
        yield turned.permute(*np.argsort(axes)), partial(kernel, *arguments)


def _batches(x: Tensor, y: Tensor, geometry: VolumeGeometry) -> Iterator[tuple[Array, Tensor, Array]]:
    """Each volume with some of its views [view, row, column], and their matrices."""
    matrices = tables.matrices(geometry)
    for volume, data in zip(x, y, strict=True):
        for first in range(0, geometry.views, VIEWS_TOGETHER):
            some = slice(first, first + VIEWS_TOGETHER)
            yield volume.numpy(), data[:, some].transpose(0, 1), matrices[some]
