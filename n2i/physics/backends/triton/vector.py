"""Any trajectory on a GPU. The transposes add with atomics, so they repeat only to rounding."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.physics.backends.triton import is_interpreted
from n2i.physics.geometry import NEAREST_DEPTH, VolumeGeometry, tables
from n2i.physics.resident import resident

POINTS, INTERPRETED_POINTS = 128, 2**14  # rays or voxels of a program


def project(x: Tensor, geometry: VolumeGeometry) -> Tensor:
    return _launch(x, geometry, None, to_volume=False)


def transpose(y: Tensor, geometry: VolumeGeometry) -> Tensor:
    return _launch(y, geometry, None, to_volume=True)


def backproject(y: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    return _launch(y, geometry, power, to_volume=True)


def backproject_transpose(x: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    return _launch(x, geometry, power, to_volume=False)


def workspace(operator: str, geometry: VolumeGeometry, views: int, batch: int) -> float:
    return 0


def _launch(source: Tensor, geometry: VolumeGeometry, power: int | None, to_volume: bool) -> Tensor:
    """Without a `power`, each thread has a ray. With one, it has a voxel."""
    from n2i.physics.backends.triton import vector_kernels as kernels

    shapes, by_voxels = (geometry.image_shape, geometry.sinogram_shape), power is not None
    result = source.new_zeros(len(source), *shapes[not to_volume])
    kernel, table = (kernels.at_voxels, _matrices) if by_voxels else (kernels.along_rays, _rays)
    count = math.prod(shapes[not by_voxels])
    points = min(1 << (count - 1).bit_length(), INTERPRETED_POINTS) if is_interpreted() else POINTS
    arguments = resident(table, geometry, like=source), *shapes[0], *shapes[1], power or 0
    with torch.cuda.device_of(source):  # Triton launches on the current device, whichever holds the tensors
        for given, wanted in zip(source.contiguous(), result, strict=True):
            volume, data = (wanted, given) if to_volume else (given, wanted)
            kernel[(-(-count // points),)](volume, data, *arguments, to_volume != by_voxels, points)
    return result


def _rays(geometry: VolumeGeometry) -> NDArray[np.float64]:
    return np.concatenate(
        [[tables.nearest(geometry)], geometry.grid.voxel_size, tables.ray_table(geometry).ravel()]
    )


def _matrices(geometry: VolumeGeometry) -> NDArray[np.float64]:
    return np.append(NEAREST_DEPTH, tables.matrices(geometry))
