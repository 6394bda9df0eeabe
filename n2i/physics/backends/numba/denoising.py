"""The two halves of an iteration of TV denoising, each as one sweep over a volume.

Volumes are [slice, row, column], and dual fields [axis, slice, row, column].
"""

from typing import Any

import numpy as np
from numba import prange

from n2i.physics.backends.numba.threads import Kernel


@Kernel
def primal(f: Any, p: Any, u: Any, axial: Any, floor: Any) -> None:
    """u ← max(floor, f + div p)."""
    depth, height, width = f.shape
    nothing = np.zeros(width, f.dtype)
    for line in prange(depth * height):
        k, i = np.int64(line) // height, np.int64(line) % height
        up, down, right, given, out = p[0, k, i], p[1, k, i], p[2, k, i], f[k, i], u[k, i]
        below, above = p[0, k - 1, i] if k else nothing, p[1, k, i - 1] if i else nothing
        for j in range(width):
            out[j] = given[j] + axial * (up[j] - below[j]) + down[j] - above[j] + right[j]
        out[0] = max(floor, out[0])
        for j in range(width - 1):
            out[j + 1] = max(floor, out[j + 1] - right[j])


@Kernel
def dual(u: Any, p: Any, leading: Any, axial: Any, step: Any, momentum: Any) -> None:
    """p ← leading + step ∇u, cut back to unit length; and leading ← p + momentum · (the change in p)."""
    depth, height, width = u.shape
    for line in prange(depth * height):
        k, i = np.int64(line) // height, np.int64(line) % height
        here, next_slice, next_row = u[k, i], u[min(k + 1, depth - 1), i], u[k, min(i + 1, height - 1)]
        a, b, c, scales = leading[0, k, i], leading[1, k, i], leading[2, k, i], np.empty(width, u.dtype)
        for j in range(width):
            a[j] += step * axial * (next_slice[j] - here[j])
            b[j] += step * (next_row[j] - here[j])
        for j in range(width - 1):
            c[j] += step * (here[j + 1] - here[j])
        for j in range(width):
            square = a[j] * a[j] + b[j] * b[j] + c[j] * c[j]
            scales[j] = np.float32(1) / np.sqrt(square if square > 1 else np.float32(1))
        for axis in range(3):
            ahead, field = leading[axis, k, i], p[axis, k, i]
            for j in range(width):
                new = ahead[j] * scales[j]
                ahead[j], field[j] = new + momentum * (new - field[j]), new
