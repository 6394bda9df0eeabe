"""Upright views on the CPU: the tensors are turned so that the axis is innermost, for the kernels' lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from n2i.physics.backends.numba import cone_kernels as kernels
from n2i.physics.backends.numba.heights import LANES, margin
from n2i.physics.backends.numba.joseph import BORDER, Array
from n2i.physics.backends.numba.packing import aligned_zeros
from n2i.physics.backends.numba.threads import Kernel
from n2i.physics.geometry import NEAREST_DEPTH, VolumeGeometry, tables

VIEWS_TOGETHER = 96  # turned at a time: each batch of them costs a pass over the volume
COLUMNS_TOGETHER = 64  # turned at a time, so that the lines being filled stay in the first cache


def project(x: Tensor, geometry: VolumeGeometry) -> Tensor:
    return _run(kernels.project, x, geometry, None, to_volume=False)


def transpose(y: Tensor, geometry: VolumeGeometry) -> Tensor:
    return _run(kernels.transpose, y, geometry, None, to_volume=True)


def backproject(y: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    return _run(kernels.backproject, y, geometry, power, to_volume=True)


def backproject_box(y: Tensor, geometry: VolumeGeometry, power: int, box: tuple[range, ...]) -> Tensor:
    (rows, columns), (_, height, width) = box, geometry.image_shape
    x = _run(kernels.backproject, y, geometry, power, to_volume=True, box=box)
    return pad(x, (columns.start, width - columns.stop, rows.start, height - rows.stop))


def backproject_transpose(x: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    return _run(kernels.backproject_transpose, x, geometry, power, to_volume=False)


def workspace(operator: str, geometry: VolumeGeometry, views: int, batch: int) -> float:
    """The two tables."""
    slices, lines, columns = geometry.image_shape
    volume = (lines + 2 * BORDER) * (columns + 2 * BORDER) * _stride(slices)
    data = min(VIEWS_TOGETHER, views) * (geometry.detectors + 2 * BORDER) * _stride(geometry.rows)
    return LANES * (volume + data)


def _run(
    kernel: Callable[..., None],
    source: Tensor,
    geometry: VolumeGeometry,
    power: int | None,
    to_volume: bool,
    box: tuple[range, ...] = (),
) -> Tensor:
    """Without a `power`, the kernel steps along rays."""
    given, matrices = source.detach().numpy(), tables.matrices(geometry)
    cone, sizes = _describe(geometry, matrices, power or 0), np.array(geometry.grid.voxel_size)
    if box:
        matrices[..., 3] += matrices[..., 1:3] @ [span.start for span in box]
        cone = cone._replace(lines=len(box[0]), columns=len(box[1]))
    views = tables.ray_table(geometry) if power is None else matrices
    shape = (cone.slices, cone.lines, cone.columns) if to_volume else geometry.sinogram_shape
    wanted = np.empty((len(given), *shape), given.dtype)
    data = _table(min(VIEWS_TOGETHER, geometry.views), cone.detectors, cone.ray_stride, given.dtype)
    for x, y in zip(*((wanted, given) if to_volume else (given, wanted)), strict=True):
        volume = _table(cone.lines + 2 * BORDER, cone.columns, cone.voxel_stride, given.dtype)
        if not to_volume:
            _turn(x, 0, volume[BORDER:-BORDER], False)
        for first in range(0, geometry.views, VIEWS_TOGETHER):
            some = views[first : first + VIEWS_TOGETHER]
            if to_volume:
                _turn(y, first, data[: len(some)], False)
            if to_volume and power is None:
                kernels.stretch(data, some, sizes, cone.detectors)
            kernel(volume.ravel(), data.ravel(), some, cone, torch.get_num_threads())
            if not to_volume and power is None:
                kernels.stretch(data, some, sizes, cone.detectors)
            if not to_volume:
                _turn(y, first, data[: len(some)], True)
                data.fill(0)
        if to_volume:
            _turn(x, 0, volume[BORDER:-BORDER], True)
    return torch.from_numpy(wanted)


def _describe(geometry: VolumeGeometry, matrices: Array, power: int) -> kernels.Cone:
    slices, lines, columns = geometry.image_shape
    depths = (matrices[:, 2] @ tables.corners(geometry.image_shape)).clip(NEAREST_DEPTH)
    steps = depths / matrices[:, 1, :1]  # slices for each row
    return kernels.Cone(
        lines=lines,
        columns=columns,
        detectors=geometry.detectors,
        nearest=tables.nearest(geometry),
        power=power,
        slices=slices,
        rows=geometry.rows,
        margin=margin((steps.min(), steps.max())),
        voxel_stride=_stride(slices),
        ray_stride=_stride(geometry.rows),
    )


def _stride(length: int) -> int:
    """In vectors. It is odd, since columns a power of two apart crowd into a few of the cache's sets."""
    return -(-length // LANES) | 1


def _table(lines: int, columns: int, stride: int, dtype: Any) -> Array:
    """[line, column, height], with a border of columns."""
    return aligned_zeros((lines, columns + 2 * BORDER, stride * LANES), dtype)


@Kernel
def _turn(array: Array, first: int, table: Array, back: bool) -> None:
    """Copy an array [height, line, column], from its line `first` on, into a table, or back."""
    heights, _, columns = array.shape
    for line in prange(len(table)):
        for left in range(0, columns, COLUMNS_TOGETHER):
            turned = table[line, BORDER + left : BORDER + min(columns, left + COLUMNS_TOGETHER)]
            for height in range(heights):
                plain = array[height, first + np.int64(line), left:]
                if back:
                    for column in range(len(turned)):
                        plain[column] = turned[column, height]
                else:
                    for column in range(len(turned)):
                        turned[column, height] = plain[column]
