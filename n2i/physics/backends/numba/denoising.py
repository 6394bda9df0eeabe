"""All the iterations of TV denoising in one sweep over a volume.

An iteration by itself would wait for memory. So a tile of lines gets every iteration while it is in the
cache, and moves back by a slice and a row with each, to where its neighbours' values are known: time
skewing. The tiles of one diagonal are independent. Neither tiles nor threads affect the result.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from n2i.physics.backends.numba.joseph import Array, Width
from n2i.physics.backends.numba.lanes import (
    NATIVE,
    greater,
    inlined,
    inner,
    load_from,
    root,
    spread,
    store_at,
)
from n2i.physics.backends.numba.threads import Kernel

TILE_VOXELS = 3 * 2**13  # with eight values each, they fill most of a megabyte
SINGLE = (0,)


class Problem(NamedTuple):
    """The arrays are flat."""

    f: Array
    u: Array
    leading: Array
    last: Array  # the field before the momentum, [axis, slice, row, column]
    axis: int  # this and the next are the strides of `leading`
    plane: int
    depth: int
    height: int
    width: int
    axial: float
    step: float
    floor: float


@Kernel
def denoise(problem: Problem, momenta: Array) -> None:
    """For each momentum, u ← max(floor, f + div leading), and a step of the field; and then u once more."""
    depth, height, width = problem.depth, problem.height, problem.width
    lines = max(4, TILE_VOXELS // width)
    deep = int(math.sqrt(lines))
    high = lines // min(deep, depth)
    layers, strips = (depth + len(momenta)) // deep + 1, (height + len(momenta)) // high + 1
    for diagonal in range(layers + strips - 1):
        for layer in prange(max(0, diagonal - strips + 1), min(layers, diagonal + 1)):
            _tile(problem, momenta, np.int64(layer) * deep, deep, (diagonal - np.int64(layer)) * high, high)


@inner
def _tile(problem: Problem, momenta: Array, first: int, deep: int, top: int, high: int) -> None:
    depth, height, width = problem.depth, problem.height, problem.width
    bulk = (width - 1) // len(NATIVE) * len(NATIVE)
    for turn in range(len(momenta) + 1):
        for k in range(max(0, first - turn), min(depth + 1, first + deep - turn)):
            for i in range(max(0, top - turn), min(height + 1, top + high - turn)):
                if k < depth and i < height:
                    _primal(problem, k, i, 0, bulk, 1, NATIVE)
                    _primal(problem, k, i, bulk, width, 1, SINGLE)
                    _primal(problem, k, i, 0, 1, 0, SINGLE)  # again, since it has no neighbour to the left
                if k and i and turn < len(momenta):
                    _dual(problem, k - 1, i - 1, 0, bulk, momenta[turn], NATIVE)
                    _dual(problem, k - 1, i - 1, bulk, width - 1, momenta[turn], SINGLE)
                    _dual(problem, k - 1, i - 1, width - 1, width, momenta[turn], SINGLE)


@inlined
def _primal(problem: Problem, k: int, i: int, start: int, stop: int, left: int, lanes: Width) -> None:
    f, u, p, _, axis, plane, _, height, width, axial, _, floor = problem
    voxel, at = (k * height + i) * width, k * plane + i * width
    below, above = plane * (k > 0), width * (i > 0)  # zero where there is no neighbour
    for j in range(start, stop, len(lanes)):
        up = _difference(p, at + j, below, lanes)
        within = _difference(p, at + axis + j, above, lanes) + _difference(p, at + 2 * axis + j, left, lanes)
        value = load_from(f, voxel + j, lanes) + spread(axial, f, lanes) * up + within
        store_at(u, voxel + j, greater(spread(floor, f, lanes), value))


@inlined
def _difference(p: Array, at: int, back: int, lanes: Width) -> Any:
    return load_from(p, at, lanes) - spread(back > 0, p, lanes) * load_from(p, at - back, lanes)


@inlined
def _dual(problem: Problem, k: int, i: int, start: int, stop: int, momentum: float, lanes: Width) -> None:
    """The field goes along ∇u, is cut back to unit length, and goes on by the momentum."""
    _, u, p, last, axis, plane, depth, height, width, axial, step, _ = problem
    voxel, at, size = (k * height + i) * width, k * plane + i * width, depth * height * width
    up, down, right = height * width * (k + 1 < depth), width * (i + 1 < height), int(stop < width)
    one, rate, axial_rate = spread(1, u, lanes), spread(step, u, lanes), spread(step * axial, u, lanes)
    for j in range(start, stop, len(lanes)):
        here = load_from(u, voxel + j, lanes)
        a = load_from(p, at + j, lanes) + axial_rate * (load_from(u, voxel + j + up, lanes) - here)
        b = load_from(p, at + axis + j, lanes) + rate * (load_from(u, voxel + j + down, lanes) - here)
        c = load_from(p, at + 2 * axis + j, lanes) + rate * (load_from(u, voxel + j + right, lanes) - here)
        scale = one / root(greater(a * a + b * b + c * c, one))
        _advance(p, at + j, last, voxel + j, a * scale, momentum, lanes)
        _advance(p, at + axis + j, last, size + voxel + j, b * scale, momentum, lanes)
        _advance(p, at + 2 * axis + j, last, 2 * size + voxel + j, c * scale, momentum, lanes)


@inlined
def _advance(p: Array, at: int, last: Array, voxel: int, new: Any, momentum: float, lanes: Width) -> None:
    before = load_from(last, voxel, lanes) if momentum else new  # at first it holds nothing
    store_at(p, at, new + spread(momentum, p, lanes) * (new - before))
    store_at(last, voxel, new)
