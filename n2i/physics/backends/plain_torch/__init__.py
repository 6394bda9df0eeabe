"""The back end of plain torch operations, for any device. It works in chunks, so its memory is bounded.

All four operators interpolate linearly along the rows of a table, or are the transpose of doing so.
Positions are worked out in the tensors' own precision: Apple's devices have no float64.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from n2i.physics.geometry import NEAREST_DEPTH, Geometry

BEAMS = {"parallel": __name__, "fan": __name__, "cone": f"{__name__}.cone", "vector": f"{__name__}.vector"}
CHUNK = 2**21  # samples at once
MARGIN = (1, 2)  # zeros before and after each row, so that a clamped position and its neighbour read zero


class Samples(NamedTuple):
    """Places in a flattened table: between `left` and the next entry, `fraction` of the way."""

    left: Tensor
    fraction: Tensor

    @classmethod
    def at(cls, row: Tensor, position: Tensor, length: int) -> "Samples":
        position = position.clamp(-1, length)
        left = position.floor()
        return cls(left.long() + (row * (length + sum(MARGIN)) + MARGIN[0]), position - left)

    def read(self, table: Tensor) -> Tensor:
        return torch.lerp(table[:, self.left], table[:, 1:][:, self.left], self.fraction)

    def add(self, table: Tensor, values: Tensor) -> None:
        right = values * self.fraction
        table.index_add_(1, self.left.flatten(), (values - right).flatten(1))
        table.index_add_(1, self.left.flatten() + 1, right.flatten(1))


Chunks = Iterator[tuple[slice, Samples, Tensor, Tensor]]


def supports(device: torch.device) -> bool:
    return True


def project(x: Tensor, geometry: Geometry) -> Tensor:
    """Line integrals by Joseph's interpolation: [batch, row, column] to [batch, view, detector]."""
    table = pad(torch.cat([x, x.mT], 1), MARGIN).flatten(1)
    y = x.new_empty(len(x), geometry.views * geometry.detectors)
    for rays, samples, step, _ in along_rays(x, geometry):
        y[:, rays] = samples.read(table).sum(-1) * step
    return y.unflatten(1, geometry.sinogram_shape)


def transpose(y: Tensor, geometry: Geometry) -> Tensor:
    """The matrix transpose of `project`."""
    size = geometry.image_size
    table = y.new_zeros(len(y), 2 * size, size + sum(MARGIN))
    for rays, samples, step, _ in along_rays(y, geometry):
        samples.add(table.flatten(1), (y.flatten(1)[:, rays] * step)[..., None])
    rows, columns = unpadded(table).chunk(2, 1)
    return (rows + columns.mT).contiguous()


def backproject(y: Tensor, geometry: Geometry, power: int) -> Tensor:
    """For each pixel, the sum over views of y at its column, times its relative depth to the -`power`."""
    table = pad(y, MARGIN).flatten(1)
    x = y.new_zeros(len(y), *geometry.image_shape)
    for rows, samples, weight, _ in at_pixels(y, geometry, power):
        x[:, rows] += (samples.read(table) * weight).sum(1)
    return x


def backproject_transpose(x: Tensor, geometry: Geometry, power: int) -> Tensor:
    """The matrix transpose of `backproject`."""
    table = x.new_zeros(len(x), geometry.views, geometry.detectors + sum(MARGIN))
    for rows, samples, weight, _ in at_pixels(x, geometry, power):
        samples.add(table.flatten(1), x[:, None, rows] * weight)
    return unpadded(table).contiguous()


def workspace(operator: str, geometry: Geometry, views: int, batch: int) -> float:
    """The padded tables, and the temporaries of a chunk."""
    size, image, data = geometry.image_size, math.prod(geometry.image_shape), views * geometry.view_size
    table, samples = (data, image * views) if "backproject" in operator else (2 * image, data * size)
    # Measured: values for each sample, for each place, which the batch shares, and for each ray of a plane.
    each = 5 + (12 + 40 / size * geometry.separable) / batch
    unpadded = batch * table * (operator == "project")
    return batch * table + max(unpadded, each * min(CHUNK, batch * samples))


def along_rays(like: Tensor, geometry: Geometry, layers: int = 1) -> Chunks:
    """Chunks of rays: samples [ray, step] in the image's rows and then columns, step lengths, and depths."""
    size = geometry.image_size
    middle = (size - 1) / 2
    lines = torch.arange(size, device=like.device)
    from_middle = lines.to(like.dtype) - middle
    offsets = geometry.offsets
    for rays in chunks(geometry.views * geometry.detectors, len(like) * layers * size):
        view, column = np.divmod(np.arange(rays.start, rays.stop), geometry.detectors)
        turn, fan_angle = geometry.angles[view], np.arctan(offsets[column] * geometry.divergence)
        # The ray is the line x cos + y sin = distance, in pixels.
        cos, sin = np.cos(turn - fan_angle), np.sin(turn - fan_angle)
        distance = offsets[column] * np.cos(fan_angle) / geometry.pixel_size
        flat = np.abs(sin) > np.abs(cos)
        major, minor = np.where(flat, sin, cos), np.where(flat, cos, sin)
        crossing = middle + np.where(flat, -distance, distance) / major
        # The depth is linear along the ray, and 1 where it passes the axis's depth.
        rate = -geometry.divergence * geometry.pixel_size * np.cos(fan_angle) / major
        level = offsets[column] * np.where(flat, np.cos(turn), -np.sin(turn)) / geometry.pixel_size
        values = [crossing, minor / major, geometry.pixel_size / np.abs(major), flat * size, rate, level]
        start, slope, step, first_line, deeper, at_axis = tensor_like(np.stack(values), like)[..., None]
        samples = Samples.at(first_line.long() + lines, start + slope * from_middle, size)
        yield rays, samples, step[:, 0], 1 + deeper * (from_middle - at_axis)


def at_pixels(like: Tensor, geometry: Geometry, power: int, layers: int = 1) -> Chunks:
    """Chunks of views and image rows: the pixels' samples [view, row, column], weights and depths."""
    size = geometry.image_size
    x = tensor_like(np.arange(size) - (size - 1) / 2, like)
    cos, sin = tensor_like(np.stack([np.cos(geometry.angles), np.sin(geometry.angles)]), like)[
        ..., None, None
    ]
    view = torch.arange(geometry.views, device=like.device)[:, None, None]
    for rows in chunks(size, len(like) * layers * size):
        y = -x[rows, None]
        for views in chunks(geometry.views, len(like) * layers * size * len(y)):
            depth = 1 + geometry.divergence * geometry.pixel_size * (y * cos[views] - x * sin[views])
            in_front, depth = depth >= NEAREST_DEPTH, depth.clamp(min=NEAREST_DEPTH)
            offset = (x * cos[views] + y * sin[views]) / depth
            column = offset * (geometry.pixel_size / geometry.axis_spacing) + geometry.axis_column
            yield rows, Samples.at(view[views], column, geometry.detectors), depth**-power * in_front, depth


def chunks(count: int, samples_each: int) -> Iterator[slice]:
    length = max(1, CHUNK // max(1, samples_each))
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def tensor_like(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.dtype).to(like.device)  # rounded before it moves


def unpadded(table: Tensor) -> Tensor:
    return table[..., MARGIN[0] : -MARGIN[1]]
