"""A detector that is turned in its own plane. The kernels know only upright ones, so views are resampled.

With a and b a pixel's distances from the pivot along the detector's columns and rows, its upright place is
u = a cos(roll) - b sin(roll) across the axis, and v = a sin(roll) + b cos(roll) along it. Upright row k is
where the axis crosses the detector's row k. Interpolation is cubic (Keys, 1981), and never between views.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn.functional import embedding_bag

from n2i.physics.geometry import ConeBeam, Geometry
from n2i.physics.linear import Linear

VIEWS_TOGETHER = 64
MATRIX = 33  # values for each pixel: 16 weights, their places, and where they start
TAPS = np.arange(-1, 3)


class _Resampling(NamedTuple):
    """A pixel (row, column) of the result reads the source at `matrix` @ (row, column, 1)."""

    source: tuple[int, int]
    result: tuple[int, int]
    matrix: tuple[tuple[float, ...], ...]

    def linear(self) -> Linear:
        return Linear(partial(_resample, self, False), partial(_resample, self, True), axes=3)


def upright(y: Tensor, roll: float, pivot: tuple[float, float], aspect: float = 1.0) -> Tensor:
    """Views [..., row, view, column] as an upright detector of that size sees them. Edges are continued.

    Args:
        y: The views.
        roll: In radians, as `ConeBeam` defines it.
        pivot: The row and the column that stay in their place.
        aspect: A row's height over a column's width.
    """
    shape = y.shape[-3], y.shape[-1]
    return _Resampling(shape, shape, _frozen(_to_rolled(roll, pivot, aspect))).linear()(y)


def rolled(geometry: Geometry) -> ConeBeam | None:
    return geometry if isinstance(geometry, ConeBeam) and geometry.roll else None


def pivot_and_aspect(geometry: ConeBeam) -> tuple[tuple[float, float], float]:
    return (geometry.plane_row, geometry.axis_column), geometry.row_height / geometry.detector_spacing


def without_roll(geometry: ConeBeam) -> ConeBeam:
    """The geometry of the `upright` views, which has the same slices."""
    return geometry._unchecked(roll=0.0, row_spacing=geometry.row_height / math.cos(geometry.roll))


def covering(geometry: ConeBeam) -> tuple[ConeBeam, Linear]:
    """An upright detector that covers the rolled one, and the map from its views to that one's."""
    shape = geometry.rows, geometry.detectors
    to_upright = np.linalg.inv(_to_rolled(geometry.roll, *pivot_and_aspect(geometry)))
    corners = (
        to_upright[:2] @ np.array([[row, column, 1] for row in (0, shape[0]) for column in (0, shape[1])]).T
    )
    top, left = (math.floor(place) + int(TAPS[0]) for place in corners.min(1))
    bottom, right = (math.floor(place) + int(TAPS[-1]) + 1 for place in corners.max(1))
    cover = without_roll(geometry).cropped(range(top, bottom))
    cover = cover._unchecked(detectors=right - left, center=geometry.axis_column - left)
    to_upright[:2, 2] -= top, left
    return cover, _Resampling((cover.rows, cover.detectors), shape, _frozen(to_upright)).linear()


def workspace(geometry: Geometry, views: int, transposed: bool = False) -> tuple[float, float]:
    """The float32 values of a resampling's matrices, and those that making or applying them takes besides."""
    meanwhile = max(2 * min(views, VIEWS_TOGETHER), 0 if transposed else MATRIX)
    return (1 + transposed) * MATRIX * geometry.view_size, meanwhile * geometry.view_size


def _to_rolled(roll: float, pivot: tuple[float, float], aspect: float) -> NDArray[np.float64]:
    """From an upright (row, column, 1) to the detector's."""
    turn = np.array([[1, -math.sin(roll) / aspect], [math.tan(roll) * aspect, math.cos(roll)]])
    return np.vstack([np.column_stack([turn, pivot - turn @ pivot]), [0, 0, 1]])


def _frozen(matrix: NDArray[np.floating]) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix[:2].tolist()))


def _resample(resampling: _Resampling, transposed: bool, y: Tensor) -> Tensor:
    """A sparse matrix times the views, which `embedding_bag` is on every kind of device."""
    matrix = _matrix(resampling, transposed, y.dtype == torch.float64)
    places, starts, weights = (
        torch.from_numpy(values).to(y.device) for values in (matrix.indices, matrix.indptr[:-1], matrix.data)
    )
    rows, columns = resampling.source if transposed else resampling.result
    result = y.new_empty(len(y), rows, y.shape[2], columns)
    for given, wanted in zip(y, result, strict=True):
        for views, target in zip(
            given.split(VIEWS_TOGETHER, 1), wanted.split(VIEWS_TOGETHER, 1), strict=True
        ):
            pixels = views.mT.contiguous().flatten(0, 1)
            pixels = embedding_bag(places, pixels, starts, mode="sum", per_sample_weights=weights)
            target.copy_(pixels.view(rows, columns, -1).mT)
    return result


@lru_cache(maxsize=2)
def _matrix(resampling: _Resampling, transposed: bool, double: bool) -> csr_array:
    if transposed:
        return _matrix(resampling, False, double).T.tocsr()
    pixels = np.indices(resampling.result).reshape(2, -1)
    places = np.array(resampling.matrix) @ np.vstack([pixels, np.ones(pixels.shape[1])])
    (rows, down), (columns, across) = (
        _cubic(place, length, np.float64 if double else np.float32)
        for place, length in zip(places, resampling.source, strict=True)
    )
    index = rows[:, :, None] * np.int32(resampling.source[1]) + columns[:, None]
    weights = down[:, :, None] * across[:, None]
    starts = np.arange(0, index.size + 1, len(TAPS) ** 2, dtype=np.int32 if index.size < 2**31 else np.int64)
    return csr_array((weights.ravel(), index.ravel(), starts), (len(index), math.prod(resampling.source)))


def _cubic(
    places: NDArray[np.float64], length: int, dtype: type
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """The four samples about each place, and their weights."""
    samples = np.floor(places)[:, None] + TAPS
    x: NDArray[np.float64] = np.abs(samples - places[:, None]).astype(dtype)
    weights = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    return samples.clip(0, length - 1).astype(np.int32), weights
