"""Any trajectory on the CPU. Each view goes to the fastest kernels that can take it. All agree."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from n2i.physics.backends.numba import cone, oblique
from n2i.physics.geometry import VectorBeam, tables

UPRIGHT = 1e-4  # voxels, by which the rays to one column may leave their plane
SLICES_PER_ROW = (0.4, 2.5)  # further from 1, the upright kernels need too many loads


def project(x: Tensor, geometry: VectorBeam) -> Tensor:
    return _to_data("project", x, geometry)


def transpose(y: Tensor, geometry: VectorBeam) -> Tensor:
    return _to_volume("transpose", y, geometry)


def backproject(y: Tensor, geometry: VectorBeam, power: int) -> Tensor:
    return _to_volume("backproject", y, geometry, power)


def backproject_transpose(x: Tensor, geometry: VectorBeam, power: int) -> Tensor:
    return _to_data("backproject_transpose", x, geometry, power)


def workspace(operator: str, geometry: VectorBeam, views: int, batch: int) -> float:
    """Beside the kernels' own: a copy of a group's views, and another group's volume."""
    own = max(kernels.workspace(operator, geometry, views, batch) for kernels in (cone, oblique))
    return own + batch * (2 * views * geometry.view_size + math.prod(geometry.image_shape))


def _to_data(operator: str, x: Tensor, geometry: VectorBeam, *power: int) -> Tensor:
    y = None
    for kernels, views, some, flipped in _groups(geometry):
        part = getattr(kernels, operator)(x, some, *power)
        part = part.flip(1) if flipped else part
        if len(views) == geometry.views:
            return part
        y = x.new_zeros(len(x), *geometry.sinogram_shape) if y is None else y
        y.index_copy_(2, views, part)
    return x.new_zeros(len(x), *geometry.sinogram_shape) if y is None else y


def _to_volume(operator: str, y: Tensor, geometry: VectorBeam, *power: int) -> Tensor:
    x = None
    for kernels, views, some, flipped in _groups(geometry):
        data = y if len(views) == geometry.views else y.index_select(2, views)
        part = getattr(kernels, operator)(data.flip(1) if flipped else data, some, *power)
        x = part if x is None else x.add_(part)
    return y.new_zeros(len(y), *geometry.image_shape) if x is None else x


def _groups(geometry: VectorBeam) -> Iterator[tuple[Any, Tensor, VectorBeam, bool]]:
    """Kernels, their views and the geometry of those, and whether its rows are reversed.

    Views that miss the volume, as most of a helix's miss a slab, are in no group.
    """
    table, meeting = tables.ray_table(geometry), tables.meeting(geometry)
    steps = table[:, 0, 1]  # from one row's ray to the next
    least, most = oblique.direction_bounds(table, geometry)
    upright = np.abs(steps[:, 1:]).max(1) * geometry.rows < UPRIGHT
    upright &= (SLICES_PER_ROW[0] < np.abs(steps[:, 0])) & (np.abs(steps[:, 0]) < SLICES_PER_ROW[1])
    upright &= most[:, 0] <= np.maximum(least[:, 1:].max(1), _least_level(table) / math.sqrt(2))
    for kernels, chosen, flipped in (
        (cone, upright & (steps[:, 0] > 0), False),
        (cone, upright & (steps[:, 0] < 0), True),
        (oblique, ~upright, False),
    ):
        if (views := np.flatnonzero(chosen & meeting)).size:
            some = geometry[views]
            if flipped:
                some = some.with_views(some.vectors * np.repeat([1, 1, 1, -1], 3), some.rows)
            yield kernels, torch.from_numpy(views), some, flipped


def _least_level(table: Any) -> Any:
    """The least length that a ray's direction has within a slice, for any column of an upright view."""
    step, first = table[:, 1, 0, 1:], table[:, 1, 2, 1:]
    width = np.linalg.norm(step, axis=1)
    area = np.abs(step[:, 0] * first[:, 1] - step[:, 1] * first[:, 0])
    return np.where(width > 0, area / np.maximum(width, 1e-300), np.linalg.norm(first, axis=1))
