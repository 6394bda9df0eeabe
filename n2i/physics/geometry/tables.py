"""Any volume's views in the coordinates of its array, (slice, row, column), as the kernels take them.

A point's depth is its distance from the source, square to the detector, over that of the object.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache, wraps

import numpy as np
from numpy.typing import NDArray

from n2i.physics.geometry.base import NEAREST_DEPTH
from n2i.physics.geometry.orbit import dot, split
from n2i.physics.geometry.volume import VolumeGeometry

Array = NDArray[np.float64]


def _kept(table: Callable[[VolumeGeometry], Array]) -> Callable[[VolumeGeometry], Array]:
    """An iterative method asks for the same table at each step. Each caller gets its own copy."""
    cached = lru_cache(maxsize=16)(table)
    return wraps(table)(lambda geometry: cached(geometry).copy())


@_kept
def ray_table(geometry: VolumeGeometry) -> Array:
    """[view, 2, 3, axis]: a point on each ray, and its direction. Both are [3] @ (column, row, 1).

    A cone's point is at depth 1, and one length of the direction further at depth 2.
    """
    grid = geometry.grid
    source, middle, column, row = split(geometry.vectors)
    corner = middle - (geometry.detectors - 1) / 2 * column - (geometry.rows - 1) / 2 * row
    centre, pixels = np.array(grid.middle[::-1]), np.stack([column, row, corner], 1)
    if geometry.divergence:
        normal = np.cross(column, row)
        pixels[:, 2] -= source
        scale = np.sqrt(dot(normal, normal)) / np.abs(dot(pixels[:, 2], normal)) / geometry.divergence
        directions = pixels * scale[:, None, None]
        points = directions.copy()
        points[:, 2] += source - centre
    else:  # each point slides along its ray to a plane through the grid's middle: an upright one, if it can
        is_level = source[:, 2] ** 2 < dot(source, source) / 2
        normal = (source * np.where(is_level[:, None], [1, 1, 0], 1))[:, None]
        pixels[:, 2] -= centre
        points = pixels - source[:, None] * (dot(pixels, normal) / dot(source[:, None], normal))[..., None]
        directions = source[:, None] * np.array([0, 0, 1])[:, None]
    table = np.stack([points, directions], 1)[..., ::-1] / np.multiply(grid.voxel_size, [1, -1, 1])
    table[:, 0, 2] += (np.array(grid.shape) - 1) / 2
    return np.ascontiguousarray(table)


def nearest(geometry: VolumeGeometry) -> float:
    """Where a ray begins, in lengths of its direction from its point."""
    return NEAREST_DEPTH - 1 if geometry.divergence else -math.inf


@_kept
def matrices(geometry: VolumeGeometry) -> Array:
    """[view, 3, 4]: from a voxel's (slice, row, column, 1) to its pixel's (column, row, 1) · depth."""
    points, directions = ray_table(geometry).swapaxes(0, 1)
    origin = points[:, 2] - directions[:, 2] * bool(geometry.divergence)
    inverse = np.linalg.inv(np.stack([points[:, 0], points[:, 1], directions[:, 2]], 2))
    matrix = np.concatenate([inverse, -inverse @ origin[..., None]], 2)
    if not geometry.divergence:
        matrix[:, 2] = 0, 0, 0, 1
    return matrix


def corners(shape: tuple[int, ...]) -> Array:
    """[4, corner]: (slice, row, column, 1) of a volume's corners, as far out as its voxels are felt."""
    return np.array(list(itertools.product(*((-1, size) for size in shape), [1])), float).T


def shadows(geometry: VolumeGeometry) -> tuple[Array, Array]:
    """The least and the greatest (column, row) that the volume projects on, as [view, 2] each."""
    seen = matrices(geometry) @ corners(geometry.image_shape)
    places, depths = seen[:, :2] / np.maximum(seen[:, 2:], NEAREST_DEPTH), seen[:, 2:]
    behind, around = depths.max(2) < NEAREST_DEPTH, depths.min(2) < NEAREST_DEPTH
    endless = np.where(behind, -math.inf, math.inf)
    return np.where(around, -endless, places.min(2)), np.where(around, endless, places.max(2))


def meeting(geometry: VolumeGeometry) -> NDArray[np.bool_]:
    """The views in which some ray may meet the volume."""
    low, high = shadows(geometry)
    return np.asarray(((high > -1) & (low < [geometry.detectors, geometry.rows])).all(1))


def slices_on(geometry: VolumeGeometry, rows: NDArray[np.number], pixels: NDArray[np.number]) -> Array:
    """[view, row, pixel]: the slice in which each pixel (row, column) projects on each detector row."""
    matrix = matrices(geometry)
    planes = matrix[:, None, 1] - rows[:, None] * matrix[:, None, 2]
    with np.errstate(divide="ignore", invalid="ignore"):
        return -(planes[..., 1:3] @ pixels.T + planes[..., 3:]) / planes[..., :1]
