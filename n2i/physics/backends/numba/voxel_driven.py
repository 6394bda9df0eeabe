"""FBP's backprojection for views that point anywhere, and its transpose: interpolation at each voxel.

The data are [view, row, column], with a border. Each value is summed in one order, whatever the threads.
"""

from typing import Any

import numpy as np
from numba import prange

from n2i.physics.backends.numba.joseph import BORDER, Array
from n2i.physics.backends.numba.lanes import inner
from n2i.physics.backends.numba.threads import Kernel
from n2i.physics.geometry import NEAREST_DEPTH

PIXEL_VIEWS = 4  # that are added to a line of voxels at a time


@Kernel
def shade(volume: Array, data: Array, matrices: Array, power: int, back: bool, threads: int) -> None:
    """Add the data to the volume, whose lines the threads share; or `back`, where they share the views."""
    count = len(data) if back else volume.shape[1]
    for thread in prange(threads):
        own = np.int64(thread) * count // threads, (np.int64(thread) + 1) * count // threads
        views, lines = (own, (0, volume.shape[1])) if back else ((0, len(data)), own)
        _shade(volume, data, matrices, power, views, lines, back)


@inner
def _shade(
    volume: Array, data: Array, matrices: Array, power: int, views: Any, lines: Any, back: bool
) -> None:
    """The places and weights of a line of voxels are worked out first, in a loop that LLVM vectorises."""
    size, (_, rows, columns) = volume.shape[2], data.shape
    places, shares = np.empty(size, np.uint32), np.empty((3, size), data.dtype)
    lower, right, weight = shares[0], shares[1], shares[2]
    for first in range(views[0], views[1], PIXEL_VIEWS):
        for k in range(len(volume)):
            for i in range(lines[0], lines[1]):
                voxels = volume[k, i]
                for view in range(first, min(views[1], first + PIXEL_VIEWS)):
                    m, pixels = matrices[view], data[view].ravel()
                    u = m[0, 0] * k + m[0, 1] * i + m[0, 3]
                    v = m[1, 0] * k + m[1, 1] * i + m[1, 3]
                    w = m[2, 0] * k + m[2, 1] * i + m[2, 3]
                    du, dv, dw = m[0, 2], m[1, 2], m[2, 2]
                    for j in range(size):
                        x = np.float64(np.int32(j))
                        scale = 1 / max(w + x * dw, NEAREST_DEPTH)
                        column = min(max((u + x * du) * scale + BORDER, 0.0), columns - BORDER)
                        row = min(max((v + x * dv) * scale + BORDER, 0.0), rows - BORDER)
                        above, before = np.floor(row), np.floor(column)
                        places[j] = np.int32(above * columns + before)
                        lower[j], right[j] = row - above, column - before
                        strength = scale * scale if power == 2 else scale if power else 1.0
                        weight[j] = strength if w + x * dw >= NEAREST_DEPTH else 0.0
                    for j in range(size):
                        a, one = np.uint64(places[j]), np.uint64(1)
                        b = a + np.uint64(columns)
                        if not back:
                            upper = pixels[a] + right[j] * (pixels[a + one] - pixels[a])
                            under = pixels[b] + right[j] * (pixels[b + one] - pixels[b])
                            voxels[j] += weight[j] * (upper + lower[j] * (under - upper))
                        else:
                            under = voxels[j] * weight[j] * lower[j]
                            upper = voxels[j] * weight[j] - under
                            pixels[a] += upper - upper * right[j]
                            pixels[a + one] += upper * right[j]
                            pixels[b] += under - under * right[j]
                            pixels[b + one] += under * right[j]
