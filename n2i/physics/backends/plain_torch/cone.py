"""Cone beams in plain torch: the reference for the fast back ends.

In the source's plane each sample is the fan beam's. Along the axis it is interpolated once more, at a height
that grows with the distance from the source.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from n2i.physics.backends import plain_torch
from n2i.physics.backends.plain_torch import MARGIN, Samples, along_rays, at_pixels, tensor_like, unpadded
from n2i.physics.geometry import NEAREST_DEPTH, ConeBeam

workspace = plain_torch.workspace


class _Heights(NamedTuple):
    """Samples [height, ...] in a flattened table of layers, with a weight for each of two layers."""

    lower: Samples
    upper: Samples
    lower_weight: Tensor
    upper_weight: Tensor

    @classmethod
    def at(cls, samples: Samples, height: Tensor, weight: Tensor, table: Tensor) -> "_Heights":
        """The table is [batch, layer, ...], with a margin of layers."""
        height = height.clamp(-1, table.shape[1] - sum(MARGIN))
        layer, size = height.floor(), table.shape[2:].numel()
        left, share = samples.left + (layer.long() + MARGIN[0]) * size, (height - layer) * weight
        return cls(samples._replace(left=left), samples._replace(left=left + size), weight - share, share)

    def read(self, table: Tensor) -> Tensor:
        flat = table.flatten(1)
        return self.lower.read(flat) * self.lower_weight + self.upper.read(flat) * self.upper_weight

    def add(self, table: Tensor, values: Tensor) -> None:
        self.lower.add(table.flatten(1), values * self.lower_weight)
        self.upper.add(table.flatten(1), values * self.upper_weight)


def project(x: Tensor, geometry: ConeBeam) -> Tensor:
    table = pad(torch.cat([x, x.mT], 2), (*MARGIN, 0, 0, *MARGIN))
    y = x.new_empty(len(x), geometry.rows, geometry.views * geometry.detectors)
    for rays, samples in _along_rays(table, geometry):
        y[..., rays] = samples.read(table).sum(-1)
    return y.unflatten(2, (geometry.views, geometry.detectors)) * _lengths(x, geometry)


def transpose(y: Tensor, geometry: ConeBeam) -> Tensor:
    size, y = geometry.image_size, (y * _lengths(y, geometry)).flatten(2)
    table = y.new_zeros(len(y), len(geometry.slices) + sum(MARGIN), 2 * size, size + sum(MARGIN))
    for rays, samples in _along_rays(table, geometry):
        samples.add(table, y[..., rays, None])
    rows, columns = _inner(table).chunk(2, 2)
    return (rows + columns.mT).contiguous()


def backproject(y: Tensor, geometry: ConeBeam, power: int) -> Tensor:
    table = pad(y, (*MARGIN, 0, 0, *MARGIN))
    x = y.new_zeros(len(y), *geometry.image_shape)
    for rows, samples in _at_voxels(table, geometry, power):
        x[:, :, rows] += samples.read(table).sum(2)
    return x


def backproject_transpose(x: Tensor, geometry: ConeBeam, power: int) -> Tensor:
    table = x.new_zeros(len(x), geometry.rows + sum(MARGIN), geometry.views, geometry.detectors + sum(MARGIN))
    for rows, samples in _at_voxels(table, geometry, power):
        samples.add(table, x[:, :, None, rows])
    return _inner(table).contiguous()


def _along_rays(table: Tensor, geometry: ConeBeam) -> Iterator[tuple[slice, _Heights]]:
    rows = tensor_like(np.arange(geometry.rows) - geometry.plane_row, table)[:, None, None]
    for rays, samples, step, depth in along_rays(table, geometry, geometry.rows):
        height = rows * depth + (geometry.plane_row - geometry.slices.start)
        yield rays, _Heights.at(samples, height, step[:, None] * (depth >= NEAREST_DEPTH), table)


def _at_voxels(table: Tensor, geometry: ConeBeam, power: int) -> Iterator[tuple[slice, _Heights]]:
    slices = tensor_like(np.array(geometry.slices) - geometry.plane_row, table)[:, None, None, None]
    for rows, samples, weight, depth in at_pixels(table, geometry, power, len(slices)):
        yield rows, _Heights.at(samples, slices / depth + geometry.plane_row, weight, table)


def _lengths(like: Tensor, geometry: ConeBeam) -> Tensor:
    return tensor_like(geometry.stretches, like)[:, None]


def _inner(table: Tensor) -> Tensor:
    return unpadded(table[:, MARGIN[0] : -MARGIN[1]])
