"""Any trajectory in plain torch: the reference for the fast back ends.

Each sample is interpolated from four values. The operators read those, or add to them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from n2i.physics.backends.plain_torch import CHUNK, chunks, tensor_like
from n2i.physics.geometry import NEAREST_DEPTH, VolumeGeometry, tables

Samples = Iterator[tuple[slice, Tensor, Tensor]]
"""Some of the flattened result, and [value, sample] of their places in the flattened source and weights."""


def project(x: Tensor, geometry: VolumeGeometry) -> Tensor:
    return _read(x, _along_rays(x, geometry), geometry.sinogram_shape)


def transpose(y: Tensor, geometry: VolumeGeometry) -> Tensor:
    return _added(y, _along_rays(y, geometry), geometry.image_shape)


def backproject(y: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    return _read(y, _at_voxels(y, geometry, power), geometry.image_shape)


def backproject_transpose(x: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    return _added(x, _at_voxels(x, geometry, power), geometry.sinogram_shape)


def workspace(operator: str, geometry: VolumeGeometry, views: int, batch: int) -> float:
    """The temporaries of a chunk."""
    voxels, rays = math.prod(geometry.image_shape), views * geometry.view_size
    return 30 * min(
        CHUNK, batch * (voxels * views if "backproject" in operator else rays * geometry.image_size)
    )


def _read(source: Tensor, samples: Samples, shape: tuple[int, ...]) -> Tensor:
    result = source.new_zeros(len(source), math.prod(shape))
    for some, places, weights in samples:
        result[:, some] += (source.flatten(1)[:, places] * weights).sum(-1)
    return result.unflatten(1, shape)


def _added(source: Tensor, samples: Samples, shape: tuple[int, ...]) -> Tensor:
    result = source.new_zeros(len(source), math.prod(shape))
    for some, places, weights in samples:
        result.index_add_(1, places.flatten(), (source.flatten(1)[:, some, None] * weights).flatten(1))
    return result.unflatten(1, shape)


def _along_rays(like: Tensor, geometry: VolumeGeometry) -> Samples:
    """Each ray steps along the axis that it runs most along. A tie goes to the rows, and then the columns."""
    table, shape = tables.ray_table(geometry), np.array(geometry.image_shape)
    strides, steps = (
        np.array([shape[1] * shape[2], shape[2], 1]),
        torch.arange(max(shape), device=like.device),
    )
    for rays in chunks(math.prod(geometry.sinogram_shape), len(like) * len(steps)):
        row, view, column = np.unravel_index(np.arange(rays.start, rays.stop), geometry.sinogram_shape)
        points, directions = np.einsum("rk,rpka->pra", np.stack([column, row, 0 * row + 1], 1), table[view])
        axes = (np.abs(directions)[:, [1, 2, 0]].argmax(1)[:, None] + [1, 2, 0]) % 3
        major = np.take_along_axis(directions, axes[:, :1], 1)
        lengths = np.linalg.norm(directions * geometry.grid.voxel_size, axis=1, keepdims=True) / np.abs(major)
        point, direction = (
            tensor_like(np.take_along_axis(each, axes, 1).T[..., None], like) for each in (points, directions)
        )
        size, stride = (
            torch.from_numpy(each[axes].T[..., None]).to(like.device) for each in (shape, strides)
        )
        distance = (steps - point[0]) / direction[0]
        weight = tensor_like(lengths, like) * ((distance >= tables.nearest(geometry)) & (steps < size[0]))
        start = steps.minimum(size[0] - 1) * stride[0]
        for places, shares in _around(point[1:] + distance * direction[1:], size[1:], stride[1:]):
            yield rays, start + places, weight * shares


def _at_voxels(like: Tensor, geometry: VolumeGeometry, power: int) -> Samples:
    matrices, columns = tensor_like(tables.matrices(geometry), like), geometry.detectors
    start = torch.arange(geometry.views, device=like.device) * columns
    for some in chunks(math.prod(geometry.image_shape), len(like) * geometry.views):
        voxels = np.unravel_index(np.arange(some.start, some.stop), geometry.image_shape)
        seen = torch.einsum(
            "vpk,kn->pnv", matrices, tensor_like(np.stack([*voxels, 0 * voxels[0] + 1]), like)
        )
        depth = seen[2].clamp(min=NEAREST_DEPTH)
        weight = depth**-power * (seen[2] >= NEAREST_DEPTH)
        for places, shares in _around(
            seen[:2] / depth, (columns, geometry.rows), (1, geometry.views * columns)
        ):
            yield some, start + places, weight * shares


def _around(
    positions: Tensor, sizes: Tensor | Sequence[int], strides: Tensor | Sequence[int]
) -> Iterator[tuple[Tensor, Tensor]]:
    """The places and the weights of the four values about positions along two axes. Outside they weigh 0."""

    def neighbours(position: Tensor, size: Tensor | int, stride: Tensor | int) -> list[tuple[Tensor, Tensor]]:
        left = position.floor()
        found = [(index, (index >= 0) & (index < size)) for index in (left, left + 1)]
        return [
            (at.where(exists, 0).long() * stride, (1 - (position - at).abs()) * exists)
            for at, exists in found
        ]

    for (a, first), (b, second) in itertools.product(*map(neighbours, positions, sizes, strides)):
        yield a + b, first * second
