"""Cone beams on the CPU: the tensors are turned so that the axis is innermost, for the kernels' lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from n2i.physics.backends.numba import cone_kernels as kernels
from n2i.physics.backends.numba.heights import LANES, margin
from n2i.physics.backends.numba.joseph import BORDER, Array
from n2i.physics.backends.numba.packing import aligned_zeros
from n2i.physics.backends.numba.threads import Kernel
from n2i.physics.geometry import ConeBeam

VIEWS_TOGETHER = 96  # turned at a time: each batch of them costs a pass over the volume
COLUMNS_TOGETHER = 64  # turned at a time, so that the lines being filled stay in the first cache


def project(x: Tensor, geometry: ConeBeam) -> Tensor:
    return _run(kernels.project, x, geometry, 0, geometry.stretches * geometry.pixel_size, to_volume=False)


def transpose(y: Tensor, geometry: ConeBeam) -> Tensor:
    return _run(kernels.transpose, y, geometry, 0, geometry.stretches * geometry.pixel_size, to_volume=True)


def backproject(y: Tensor, geometry: ConeBeam, power: int) -> Tensor:
    return _run(kernels.backproject, y, geometry, power, 1.0, to_volume=True)


def backproject_transpose(x: Tensor, geometry: ConeBeam, power: int) -> Tensor:
    return _run(kernels.backproject_transpose, x, geometry, power, 1.0, to_volume=False)


def workspace(operator: str, geometry: ConeBeam, views: int, batch: int) -> float:
    """The two tables, and the factors while they are worked out in float64."""
    volume = (geometry.image_size + 2 * BORDER) ** 2 * _stride(len(geometry.slices))
    data = min(VIEWS_TOGETHER, views) * (geometry.detectors + 2 * BORDER) * _stride(geometry.rows)
    return LANES * (volume + data) + 8 * geometry.rows * geometry.detectors


def _run(
    kernel: Callable[..., None], source: Tensor, geometry: ConeBeam, power: int, factors: Any, to_volume: bool
) -> Tensor:
    """`factors` [row, column] multiply the data on their way in or out."""
    given, cone, size = source.detach().numpy(), _describe(geometry, power), geometry.image_size
    wanted = np.empty(
        (len(given), *(geometry.image_shape if to_volume else geometry.sinogram_shape)), given.dtype
    )
    factors = np.full((geometry.rows, geometry.detectors), factors, given.dtype)
    ones = np.ones(geometry.image_shape[:2], given.dtype)
    data = _table(min(VIEWS_TOGETHER, geometry.views), cone.detectors, cone.ray_stride, given.dtype)
    for x, y in zip(*((wanted, given) if to_volume else (given, wanted)), strict=True):
        volume = _table(size + 2 * BORDER, size, cone.voxel_stride, given.dtype)
        if not to_volume:
            _turn(x, 0, volume[BORDER:-BORDER], ones, False)
        for first in range(0, geometry.views, VIEWS_TOGETHER):
            angles = geometry.angles[first : first + VIEWS_TOGETHER]
            if to_volume:
                _turn(y, first, data[: len(angles)], factors, False)
            kernel(
                volume.ravel(), data.ravel(), np.cos(angles), np.sin(angles), cone, torch.get_num_threads()
            )
            if not to_volume:
                _turn(y, first, data[: len(angles)], factors, True)
                data.fill(0)
        if to_volume:
            _turn(x, 0, volume[BORDER:-BORDER], ones, True)
    return torch.from_numpy(wanted)


def _describe(geometry: ConeBeam, power: int) -> kernels.Cone:
    return kernels.Cone(
        size=geometry.image_size,
        detectors=geometry.detectors,
        axis=geometry.axis_column,
        spacing=geometry.axis_spacing / geometry.pixel_size,
        divergence=geometry.divergence * geometry.pixel_size,
        source_row=geometry.plane_row,
        source_slice=geometry.plane_row - geometry.slices.start,
        power=power,
        slices=len(geometry.slices),
        rows=geometry.rows,
        margin=margin(geometry.depths),
        voxel_stride=_stride(len(geometry.slices)),
        ray_stride=_stride(geometry.rows),
    )


def _stride(length: int) -> int:
    """In vectors. It is odd, since columns a power of two apart crowd into a few of the cache's sets."""
    return -(-length // LANES) | 1


def _table(lines: int, columns: int, stride: int, dtype: Any) -> Array:
    """[line, column, height], with a border of columns."""
    return aligned_zeros((lines, columns + 2 * BORDER, stride * LANES), dtype)


@Kernel
def _turn(array: Array, first: int, table: Array, factors: Array, back: bool) -> None:
    """Copy an array [height, line, column], from its line `first` on, into a table, or back."""
    heights, _, columns = array.shape
    for line in prange(len(table)):
        for left in range(0, columns, COLUMNS_TOGETHER):
            turned = table[line, BORDER + left : BORDER + min(columns, left + COLUMNS_TOGETHER)]
            for height in range(heights):
                plain, factor = array[height, first + np.int64(line), left:], factors[height, left:]
                if back:
                    for column in range(len(turned)):
                        plain[column] = turned[column, height] * factor[column]
                else:
                    for column in range(len(turned)):
                        turned[column, height] = plain[column] * factor[column]
