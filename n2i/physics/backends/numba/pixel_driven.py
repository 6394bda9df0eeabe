"""FBP's backprojection, with its distance weight, and the exact transpose of that.

Images are [size + 2 BORDER, size + 2 BORDER, lane] and sinograms [view, detector + 2 BORDER, lane].
Lengths are in pixels.
"""

import numpy as np
from numba import njit, prange

from n2i.physics.backends.numba.joseph import BORDER, Array, Width
from n2i.physics.backends.numba.lanes import accumulate, load, spread
from n2i.physics.backends.numba.threads import Kernel
from n2i.physics.geometry import NEAREST_DEPTH

ROWS_TOGETHER = 8  # rows that share one pass over the sinogram, and views that share one over the image
STRIDE = 4  # neighbouring pixels add to the same column, and each would wait for the last one's store


@njit(error_model="numpy", fastmath={"contract"})
def _locate(
    row: int,
    cos: float,
    sin: float,
    beam: tuple[float, float, float, int],
    last: int,
    columns: Array,
    weights: Array,
) -> None:
    """For each pixel of a row: the column left of its shadow, and the weights of that and the next."""
    divergence, per_column, axis, power = beam
    real = weights.dtype.type
    half = (len(columns) - 1) / 2
    y = half - row
    offset, offset_step = real(y * sin * per_column), real(cos * per_column)
    depth, depth_step = real(1 + y * cos * divergence), real(-sin * divergence)
    near, far = weights[0], weights[1]
    for pixel in range(len(columns)):
        x = real(np.int32(pixel)) - real(half)
        distance = depth + x * depth_step
        scale = real(1) / distance if distance >= real(NEAREST_DEPTH) else real(0)
        position = min(max((offset + x * offset_step) * scale + real(axis + BORDER), real(0)), real(last))
        weight = scale * scale if power == 2 else scale
        columns[pixel] = np.int32(position)
        far[pixel] = weight * (position - real(np.int32(position)))
        near[pixel] = weight - far[pixel]


@Kernel
def backproject(
    image: Array, sinogram: Array, cos: Array, sin: Array, beam: tuple[float, float, float, int], width: Width
) -> None:
    side, length = image.shape[0], sinogram.shape[1]
    size = side - 2 * BORDER
    for group in prange(-(-size // ROWS_TOGETHER)):
        columns, weights = np.empty(size, np.int32), np.empty((2, size), image.dtype)
        for view in range(len(cos)):
            for row in range(group * ROWS_TOGETHER, min(size, (group + 1) * ROWS_TOGETHER)):
                _locate(row, cos[view], sin[view], beam, length - 2, columns, weights)
                for pixel in range(size):
                    column = view * length + columns[pixel]
                    near = spread(weights[0, pixel], image, width) * load(sinogram, column, width)
                    far = spread(weights[1, pixel], image, width) * load(sinogram, column + 1, width)
                    accumulate(image, (row + BORDER) * side + BORDER + pixel, near + far)


@Kernel
def transpose(
    image: Array, sinogram: Array, cos: Array, sin: Array, beam: tuple[float, float, float, int], width: Width
) -> None:
    side, length = image.shape[0], sinogram.shape[1]
    size = side - 2 * BORDER
    for group in prange(-(-len(cos) // ROWS_TOGETHER)):
        columns, weights = np.empty(size, np.int32), np.empty((2, size), image.dtype)
        for row in range(size):
            for view in range(group * ROWS_TOGETHER, min(len(cos), (group + 1) * ROWS_TOGETHER)):
                _locate(row, cos[view], sin[view], beam, length - 2, columns, weights)
                for phase in range(STRIDE):
                    for index in range((size - phase + STRIDE - 1) // STRIDE):
                        pixel = np.uint64(phase + STRIDE * index)
                        column = view * length + columns[pixel]
                        value = load(image, (row + BORDER) * side + BORDER + np.int64(pixel), width)
                        accumulate(sinogram, column, spread(weights[0, pixel], image, width) * value)
                        accumulate(sinogram, column + 1, spread(weights[1, pixel], image, width) * value)
